"""The normal equations: fastest, but they square the condition number."""

from typing import Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._runtime import Array, add_cross_products, factor_by_panels, nonzero, rounding_level
from ._condition import is_conditioned_within
from ._householder import upper_triangle
from ._reducer import Reducer

#: Up to this condition number the normal equations keep ten digits.
_SAFE_CONDITION = 1e3
_CLEAR_PIVOT = 1e-5


def pivoted_cholesky(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Upper trapezoid U and order with U'U = matrix[order][:, order], cut at small pivots.

    Only the upper triangle of `matrix` is read.
    """
    if matrix.diagonal().max(initial=0.0) <= tolerance:  # LAPACK always takes the first pivot
        return np.zeros((0, len(matrix))), np.arange(len(matrix))
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance)
    return np.triu(factor[:rank]), pivots - 1


def semidefinite_root(gram: Array) -> Array:
    """A matrix F with FF' = `gram`, which is positive semi-definite up to rounding."""
    scale = nonzero(np.sqrt(np.maximum(gram.diagonal(), 0)))
    factor, order = pivoted_cholesky(gram / scale / scale[:, None], rounding_level(1, len(gram)))
    return (factor[:, np.argsort(order)] * scale).T


def safe_small_triangle(rows: Array) -> Array | None:
    """`Cholesky.safe_triangle` of few unscaled columns; None too if their squares are extreme."""
    gram = rows.T @ rows
    if not all(1e-200 < square < 1e200 for square in gram.diagonal().tolist()):
        return None
    factor, failed = lapack.dpotrf(gram)
    if failed or not is_conditioned_within(factor / np.sqrt(gram.diagonal()), _SAFE_CONDITION):
        return None
    return np.ascontiguousarray(factor)


class Cholesky(Reducer):
    """Sums cross-products, and factors them with pivoting.

    The last `n_targets` columns are pivoted apart from the others, so that a dependency among the
    regressors stays exact and no target leaks into it.
    """

    def __init__(self, n_columns: int, n_targets: int = 0) -> None:
        super().__init__(n_columns)
        self.width += -n_columns % 4  # BLAS takes half as long again for 23 columns as for 24
        self._gram = np.zeros((self.width, self.width))
        self._n_rows = 0
        self._n_targets = n_targets

    @classmethod
    def of(cls, gram: Array, n_rows: int, n_targets: int) -> Self:
        """From the upper triangle of cross-products that were summed elsewhere."""
        cholesky = cls(0, n_targets)
        cholesky.n_columns = cholesky.width = len(gram)
        cholesky._gram, cholesky._n_rows = gram, n_rows
        return cholesky

    def add(self, block: Array, weights: Array) -> None:
        add_cross_products(self._gram, block)
        self._n_rows += len(block)

    def absorb(self, other: Self) -> Self:
        self._gram += other._gram
        self._n_rows += other._n_rows
        return self

    def triangle(self) -> Array:
        gram, scale = self._equilibrated()
        tolerance = rounding_level(self._n_rows, self.n_columns)
        p = self.n_columns - self._n_targets
        factor, order = pivoted_cholesky(gram[:p, :p], tolerance)
        rank = len(factor)
        rows = np.zeros((self.n_columns, self.n_columns), order="F")
        rows[:rank, order] = factor
        if rank and self._n_targets:
            rows[:rank, p:] = solve_triangular(factor[:, :rank], gram[order[:rank], p:], trans="T")
        rest, order = pivoted_cholesky(gram[p:, p:] - rows[:, p:].T @ rows[:, p:], tolerance)
        rows[p : p + len(rest), p + order] = rest
        return upper_triangle(rows) * scale  # undoes the pivoting, so that triangles can merge

    def safe_triangle(self) -> Array | None:
        """R if the normal equations are accurate, and otherwise None."""
        factor = self._unpivoted()
        if factor is None:
            return None
        return factor if is_conditioned_within(factor / self._norms(), _SAFE_CONDITION) else None

    def quick_triangle(self) -> Array:
        """`triangle`, without pivoting unless a pivot comes near rounding level."""
        factor = self._unpivoted()
        if factor is not None and (factor.diagonal() > _CLEAR_PIVOT * self._norms()).all():
            return factor
        return self.triangle()

    def _unpivoted(self) -> Array | None:
        factor = self._gram[: self.n_columns, : self.n_columns].copy()
        return factor if factor_by_panels(factor) else None

    def _norms(self) -> Array:
        return nonzero(np.sqrt(self._gram.diagonal()[: self.n_columns]))

    def _equilibrated(self) -> tuple[Array, Array]:
        scale = self._norms()
        gram = self._gram[: self.n_columns, : self.n_columns] / scale
        gram /= scale[:, None]
        return gram, scale
