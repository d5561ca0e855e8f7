"""Slopes of AR1 and Exchangeable, in time and memory linear in the rows."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._runtime import Array
from ._layout import Layout
from ._slopes import CorrelationSlopes, diagonal_form, row_dots


class MarkovSlopes(CorrelationSlopes):
    """For errors x_t = carried_t x_(t-1) + fresh_t e_t of unit variance, so that V is bidiagonal.

    T = 2 diag(d log fresh) + N + N', where (N e)_t = (d carried_t / fresh_t) x_(t-1). `slopes`
    holds d carried, of shape (m, n). It and `carried` are zero at each group's first row.
    """

    def __init__(self, carried: Array, fresh: Array, slopes: Array) -> None:
        self._fresh, self._ratio, self._lagged = fresh, carried / fresh, slopes / fresh
        self._log_fresh = -self._ratio * self._lagged
        self._band = np.asfortranarray([1 / fresh, np.r_[-self._ratio[1:], 0]])
        self.traces = 2 * self._log_fresh.sum(axis=1)

    def apply(self, rows: Array) -> Array:
        applied = 2 * self._log_fresh[:, :, None] * rows
        for result, lagged in zip(applied, self._lagged[:, 1:, None]):
            result[1:] += lagged * self.colour(rows)[:-1]
            following = np.zeros(rows.shape)
            following[:-1] = lagged * rows[1:]
            result += self.colour(following, transpose=True)
        return applied

    def information(self) -> Array:
        return 4 * self._log_fresh @ self._log_fresh.T + 2 * self._lagged @ self._lagged.T

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        white = rows / self._fresh[:, None]
        if transpose:
            white[:-1] -= self._ratio[1:, None] * rows[1:]
        else:
            white[1:] -= self._ratio[1:, None] * rows[:-1]
        return white

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        if not rows.size:
            return np.zeros(rows.shape)
        return lapack.dtbtrs(self._band, rows, uplo="L", trans="T" if transpose else "N")[0]

    def diagonals(self) -> Array:
        return self._log_fresh + np.roll(self._log_fresh, -1, axis=1)

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        """g' (C * C^-1) g = g'g + the sum of ((g_t - g_(t-1)) carried_t / fresh_t)^2."""
        steps = sparse.diags_array(self._ratio[1:]) @ (columns[1:] - columns[:-1])
        return (columns.T @ columns + steps.T @ steps).toarray()

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        """C^-1 is tridiagonal. C is summed lag by lag, if it fades within few lags a column."""
        carried = self._ratio * self._fresh
        inverse = 1 / self._fresh**2 + np.r_[self._ratio[1:] ** 2, 0]
        diagonal = row_dots(solved, solved) + inverse * row_dots(coloured, coloured)
        beside = -(self._ratio / self._fresh)[1:] * row_dots(coloured[1:], coloured[:-1])
        half = columns[1:].T @ (sparse.diags_array(beside) @ columns[:-1])
        correlations, most_lags = carried[1:], 2 * columns.shape[1]
        for lag in range(1, most_lags):
            if np.abs(correlations).max(initial=0) < 1e-12:
                return diagonal_form(columns, diagonal) + (half + half.T).toarray()
            entries = correlations * row_dots(solved[lag:], solved[:-lag])
            half += columns[lag:].T @ (sparse.diags_array(entries) @ columns[:-lag])
            correlations = correlations[:-1] * carried[lag + 1 :]
        return super().variance_gram(columns, solved, coloured)


class ExchangeableSlopes(CorrelationSlopes):
    """C, V and T each scale a group's mean by one number, and the deviations from it by another.

    For C these are 1 + (size - 1) rho and 1 - rho. `slopes` holds d rho, of shape (m,).
    """

    def __init__(self, rho: float, slopes: Array, layout: Layout) -> None:
        self._rho, self._slopes, self._layout = rho, slopes, layout
        self._within, self._between = 1 - rho, 1 + (layout.sizes - 1) * rho
        self._others = layout.sizes - 1.0
        self._group_traces = -rho * layout.sizes * self._others / (self._within * self._between)
        self.traces = slopes * self._group_traces.sum()

    def apply(self, rows: Array) -> Array:
        in_rho = self._scale(rows, -1 / self._within, self._others / self._between)
        return self._slopes[:, None, None] * in_rho

    def information(self) -> Array:
        in_rho = self._others / self._within**2 + (self._others / self._between) ** 2
        return np.outer(self._slopes, self._slopes) * in_rho.sum()

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        return self._scale(rows, self._within**-0.5, self._between**-0.5)

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        return self._scale(rows, self._within**0.5, self._between**0.5)

    def diagonals(self) -> Array:
        sizes = self._layout.sizes
        return np.outer(self._slopes, np.repeat(self._group_traces / sizes, sizes))

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        """A group's C * C^-1 is (1 + size a) I - a 11', with a = rho^2 / (within between)."""
        sizes, n = self._layout.sizes, self._layout.n_rows
        a = self._rho**2 / (self._within * self._between)
        members = sparse.csr_array((np.ones(n), np.arange(n), np.r_[self._layout.starts, n]))
        sums = members @ columns
        scaled = sparse.diags_array(np.repeat(1 + sizes * a, sizes)) @ columns
        return (columns.T @ scaled - sums.T @ (sparse.diags_array(a) @ sums)).toarray()

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        """A group's C is within I + rho 11', and C^-1 is (I - rho 11' / between) / within."""
        n, within = self._layout.n_rows, self._within
        diagonal = within * row_dots(solved, solved) + row_dots(coloured, coloured) / within
        result, edges = diagonal_form(columns, diagonal), np.r_[self._layout.starts, n]
        of_matrix = np.full(len(self._between), self._rho)
        for side, factors in ((solved, of_matrix), (coloured, -of_matrix / within / self._between)):
            for values in side.T:
                sums = sparse.csr_array((values, np.arange(n), edges)) @ columns
                result += diagonal_form(sums, factors)
        return result

    def _scale(self, rows: Array, deviations: float, means: Array) -> Array:
        sizes = self._layout.sizes
        added = np.add.reduceat(rows, self._layout.starts) * ((means - deviations) / sizes)[:, None]
        return deviations * rows + np.repeat(added, sizes, axis=0)
