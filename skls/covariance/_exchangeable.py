"""Equal correlation between all rows of a group."""

from typing import Self

import numpy as np
from scipy import sparse

from .._runtime import Array
from ._base import check_number
from ._correlation import Correlation
from ._layout import Layout
from ._slopes import CorrelationSlopes, diagonal_form, row_dots

_EQUAL_MEANS = 1e-3  # the bound's eigenvalue under a negative rho: few means can agree by chance


class Exchangeable(Correlation):
    """Correlation `rho` between any two rows of a group: compound symmetry.

    Parameters
    ----------
    rho : float, optional
        Between ``-1 / (m - 1)`` and 1, for a largest group of m rows; None estimates it.

    Examples
    --------
    >>> from skls.covariance import Exchangeable
    >>> Exchangeable(0.3).matrix([8, 10, 12])[0]
    array([1. , 0.3, 0.3])
    """

    allows_ties = True
    contains_constant = True
    _ignores_order = True

    def __init__(self, rho: float | None = None) -> None:
        self.rho = rho

    def starts(self, layout: Layout) -> list[Array]:
        largest = layout.sizes.max()
        if self.rho is not None:
            check_number(self, "rho", -1 / max(largest - 1, 1), 1)
            return [np.zeros(0)]
        if largest < 2 or len(layout.sizes) < 2:
            raise ValueError(
                "Exchangeable cannot be estimated without several groups, some of more than one "
                "row. Give group_column or groups."
            )
        return [np.log1p([largest * odds]) for odds in (0.0, 0.3, 3.0)]

    def at(self, theta: Array, layout: Layout) -> Self:
        if self.rho is not None:
            return self._with()
        ratio = np.exp(np.clip(theta[0], -20, 30))  # of the largest group's two eigenvalues
        return self._with(rho=float((ratio - 1) / (ratio + layout.sizes.max() - 1)))

    def matrix(self, times: Array) -> Array:
        return np.where(np.eye(len(times), dtype=bool), 1.0, self._rho())

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        sizes = layout.sizes
        within, between = 1 - self._rho(), 1 + (sizes - 1) * self._rho()
        shrink = (1 - np.sqrt(within / between)) / sizes
        taken = np.add.reduceat(rows, layout.starts) * shrink[:, None]
        log_det = (layout.n_rows - len(sizes)) * np.log(within) + np.log(between).sum()
        return (rows - np.repeat(taken, sizes, axis=0)) / np.sqrt(within), float(log_det)

    def _is_identity_plus_constant(self) -> bool:
        return self._is_unmodified()

    def _has_cheap_slopes(self) -> bool:
        return self._is_unmodified()

    def _slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes:
        rho, largest = self.at(theta, layout)._rho(), layout.sizes.max()
        slope = (1 - rho) * (1 + (largest - 1) * rho) / largest
        return ExchangeableSlopes(rho, np.where((theta < -20) | (theta > 30), 0.0, slope), layout)

    def _least_eigenvalue(self, layout: Layout) -> float:
        return min(1 - self._rho(), 1 + (layout.sizes.max() - 1) * self._rho())

    def _singular_eigenvalue(self) -> float:
        return _EQUAL_MEANS if (self.rho or 0) < 0 else super()._singular_eigenvalue()

    def _condition_directly(
        self, layout: Layout, columns: Array, groups: Array, places: Array
    ) -> tuple[Array, Array] | None:
        """Each entry of C^-1 c is rho / (1 + (size - 1) rho)."""
        if not self._has_own_slopes():
            return None
        rho, sizes = self._rho(), layout.sizes[groups]
        weights = rho / (1 + (sizes - 1) * rho)
        sums = np.add.reduceat(columns, layout.starts)[groups]
        return weights[:, None] * sums, 1 - sizes * rho * weights

    def _rho(self) -> float:
        if self.rho is None:
            raise ValueError("rho is None; use the fitted copy, the model's correlation_.")
        return self.rho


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
