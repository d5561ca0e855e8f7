"""Derivatives of the errors' covariance, as operators on whitened rows.

The covariance is R = D C D, with deviations D and correlation C. Whitening applies W = V D^-1,
where V C V' = I. The slope of R in a parameter is S = W dR W'. For the correlation's parameters
that is V dC V'. For the variance function's it is A + A', with A = V diag(d log D) V^-1.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from .._runtime import Array


def row_dots(left: Array, right: Array) -> Array:
    """The inner product of each pair of rows."""
    return np.einsum("nk,nk->n", left, right)


def diagonal_form(columns: sparse.csr_array, diagonal: Array) -> Array:
    """columns' diag(diagonal) columns."""
    return (columns.T @ (sparse.diags_array(diagonal) @ columns)).toarray()


class CorrelationSlopes(ABC):
    """The operators T_j = V dC_j V' of a correlation, and what a variance function needs of V.

    The abstract methods suffice. The others go through `apply`, which holds m copies of the rows,
    or take passes for each stratum, so a subclass overrides them where those may be many.
    """

    #: tr T_j, of shape (m,).
    traces: Array

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """T_j rows, of shape (m, n, k)."""

    def forms(self, left: Array, right: Array) -> Array:
        """tr(left' T_j right), of shape (m,)."""
        return np.einsum("nk,mnk->m", left, self.apply(right))

    def products(self, rows: Array) -> Array:
        """rows' T_j rows, of shape (m, k, k)."""
        return rows.T @ self.apply(rows)

    def along(self, weights: Array, rows: Array) -> Array:
        """The sum of weights_j T_j rows."""
        return np.tensordot(weights, self.apply(rows), 1)

    def gram(self, rows: Array) -> Array:
        """tr(rows' T_i T_j rows), of shape (m, m)."""
        flat = self.apply(rows).reshape(len(self.traces), rows.size)
        return flat @ flat.T

    def cross_gram(self, rows: Array, solved: Array, coloured: Array) -> Array:
        """Row by row, (V' T_j rows) . coloured + (V^-1 T_j rows) . solved, of shape (m, n)."""
        result = np.empty((len(self.traces), len(rows)))
        for by_row, applied in zip(result, self.apply(rows)):
            by_row[:] = row_dots(self.whiten(applied, transpose=True), coloured)
            by_row += row_dots(self.colour(applied), solved)
        return result

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        """columns' (C * solved solved' + C^-1 * coloured coloured') columns, a column at a time."""
        result = np.empty((columns.shape[1],) * 2)
        for j in range(len(result)):
            column = columns[:, [j]].toarray()
            by_matrix = self.colour(self.colour(column * solved, transpose=True))
            by_inverse = self.whiten(self.whiten(column * coloured), transpose=True)
            result[j] = columns.T @ (row_dots(by_matrix, solved) + row_dots(by_inverse, coloured))
        return result

    @abstractmethod
    def information(self) -> Array:
        """tr(T_i T_j), of shape (m, m)."""

    @abstractmethod
    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        """V rows, or V' rows."""

    @abstractmethod
    def colour(self, rows: Array, transpose: bool = False) -> Array:
        """V^-1 rows, or its transpose times the rows."""

    @abstractmethod
    def diagonals(self) -> Array:
        """The diagonal of dC_j C^-1, of shape (m, n)."""

    @abstractmethod
    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        """columns' (C * C^-1) columns, where * multiplies entry by entry."""


class Uncorrelated(CorrelationSlopes):
    """C = I, without parameters."""

    def __init__(self, n_rows: int) -> None:
        self.traces, self._n_rows = np.zeros(0), n_rows

    def apply(self, rows: Array) -> Array:
        return np.zeros((0, *rows.shape))

    def information(self) -> Array:
        return np.zeros((0, 0))

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        return rows

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        return rows

    def diagonals(self) -> Array:
        return np.zeros((0, self._n_rows))

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        return (columns.T @ columns).toarray()

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        return diagonal_form(columns, 2 * row_dots(solved, solved))


class Slopes:
    """The symmetric operators S_j = W (dR / dtheta_j) W', which act on sorted, whitened rows.

    The slope of the log deviations in a variance parameter is a column of `log_sd` less its entry
    of `centre`. Kept apart, the columns of strata stay sparse, and centring adds -2 centre_j I.
    """

    def __init__(
        self, correlation: CorrelationSlopes, log_sd: sparse.csr_array, centre: Array
    ) -> None:
        self._correlation, self._log_sd, self._centre = correlation, log_sd, centre
        uncentred = 2 * log_sd.sum(axis=0) if centre.size else centre
        #: tr S_j, the slope of the log-determinant, of shape (m,).
        self.traces = np.r_[correlation.traces, uncentred - 2 * log_sd.shape[0] * centre]

    def apply(self, rows: Array) -> Array:
        """S_j rows, of shape (m, n, k)."""
        correlation = self._correlation
        if not self._centre.size:
            return correlation.apply(rows)
        applied = np.empty((len(self.traces), *rows.shape))
        first = len(correlation.traces)
        applied[:first] = correlation.apply(rows)
        solved, coloured = self._sides(rows)
        for j, centre in enumerate(self._centre):
            slope = self._log_sd[:, [j]].toarray() - centre
            applied[first + j] = correlation.whiten(slope * coloured)
            applied[first + j] += correlation.colour(slope * solved, transpose=True)
        return applied

    def forms(self, left: Array, right: Array) -> Array:
        """tr(left' S_j right), of shape (m,)."""
        forms = self._correlation.forms(left, right)
        if not self._centre.size:
            return forms
        left_solved, left_coloured = self._sides(left)
        solved, coloured = (left_solved, left_coloured) if right is left else self._sides(right)
        by_row = np.einsum("nk,nk->n", left_solved, coloured)
        by_row += np.einsum("nk,nk->n", left_coloured, solved)
        return np.r_[forms, self._weighted_sums(by_row)]

    def products(self, rows: Array) -> Array:
        """rows' S_j rows, of shape (m, k, k)."""
        products = self._correlation.products(rows)
        if not self._centre.size:
            return products
        solved, coloured = self._sides(rows)
        half = np.empty((len(self._centre), rows.shape[1], rows.shape[1]))
        by_parameter = self._log_sd.tocsc()
        for j in range(len(half)):
            entries = slice(*by_parameter.indptr[j : j + 2])
            members = by_parameter.indices[entries]
            half[j] = (solved[members].T * by_parameter.data[entries]) @ coloured[members]
        half -= self._centre[:, None, None] * (rows.T @ rows)
        return np.concatenate([products, half + half.transpose(0, 2, 1)])

    def information(self) -> Array:
        """tr(S_i S_j), of shape (m, m).

        With slopes g of the log deviations, two variance parameters give 2 g_i' (I + C * C^-1) g_j,
        and one of each kind 2 diag(dC_i C^-1)' g_j. The rows of C * C^-1 sum to one.
        """
        correlation, log_sd, centre = self._correlation, self._log_sd, self._centre
        if not centre.size:
            return correlation.information()
        cross = 2 * self._weighted_sums(correlation.diagonals().T)
        own = 2 * ((log_sd.T @ log_sd).toarray() + correlation.hadamard_form(log_sd))
        shift = np.outer(centre, log_sd.sum(axis=0) - log_sd.shape[0] * centre / 2)
        own -= 4 * (shift + shift.T)
        return np.block([[correlation.information(), cross.T], [cross, own]])

    def along(self, weights: Array, rows: Array) -> Array:
        """The sum of weights_j S_j rows."""
        correlation = self._correlation
        own, rest = np.split(weights, [len(correlation.traces)])
        applied = correlation.along(own, rows)
        if rest.size:
            slope = (self._log_sd @ rest - self._centre @ rest)[:, None]
            solved, coloured = self._sides(rows)
            applied += correlation.whiten(slope * coloured)
            applied += correlation.colour(slope * solved, transpose=True)
        return applied

    def gram(self, rows: Array) -> Array:
        """tr(rows' S_i S_j rows), of shape (m, m), without every S_j rows at once.

        A variance parameter has S rows = V (g * V^-1 rows) + V^-T (g * V' rows).
        """
        correlation, log_sd, centre = self._correlation, self._log_sd, self._centre
        if not centre.size:
            return correlation.gram(rows)
        solved, coloured = self._sides(rows)
        leverage = row_dots(solved, coloured)
        cross = self._weighted_sums(correlation.cross_gram(rows, solved, coloured).T)
        own = correlation.variance_gram(log_sd, solved, coloured)
        own += 2 * diagonal_form(log_sd, leverage)
        shift = np.outer(centre, log_sd.T @ leverage - leverage.sum() * centre / 2)
        own -= 4 * (shift + shift.T)
        return np.block([[correlation.gram(rows), cross.T], [cross, own]])

    def _sides(self, rows: Array) -> tuple[Array, Array]:
        """V' rows and V^-1 rows."""
        return self._correlation.whiten(rows, transpose=True), self._correlation.colour(rows)

    def _weighted_sums(self, values: Array) -> Array:
        """Sums over the rows, weighted by each centred slope of the log deviations."""
        return self._log_sd.T @ values - np.multiply.outer(self._centre, values.sum(axis=0))
