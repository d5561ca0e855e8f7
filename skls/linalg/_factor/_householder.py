"""Householder reflections: backward stable for any conditioning."""

import numpy as np
from scipy.linalg import lapack

from ..._runtime import Array, fold_rows
from ._reducer import Reducer

_UPPER = np.tri(64, dtype=bool).T  # making a small mask takes as long as the factorization


def upper_triangle(matrix: Array) -> Array:
    """R of the QR factorization of `matrix`, with `min(matrix.shape)` rows."""
    n, k = matrix.shape
    if n == 0 or k == 0:
        return np.zeros((0, k))
    factored = lapack.dgeqrf(matrix, lwork=32 * k)[0][:k]
    mask = _UPPER[: len(factored), :k] if k <= len(_UPPER) else np.tri(k, len(factored), 0, bool).T
    return np.where(mask, factored, 0.0)


def merge_triangles(first: Array, second: Array) -> Array:
    """R of two upper trapezoids stacked. Both may be overwritten."""
    if len(first) < len(second):
        first, second = second, first
    if len(first) < first.shape[1]:
        return upper_triangle(np.vstack([first, second]))
    merged = np.asfortranarray(first)
    fold_rows(merged, np.asfortranarray(second), triangular=True)
    return merged


class Householder(Reducer):
    """Reflects each block into the running triangle. Wide data never gets a square one."""

    by_row = False

    def __init__(self, n_columns: int) -> None:
        super().__init__(n_columns)
        self._triangle = np.zeros((0, n_columns), order="F")

    def add(self, block: Array, weights: Array) -> None:
        missing = self.n_columns - len(self._triangle)
        if len(block) < missing:
            self._triangle = upper_triangle(np.vstack([self._triangle, block]))
            return
        if missing:
            square = np.zeros((self.n_columns, self.n_columns), order="F")
            square[: len(self._triangle)] = self._triangle
            self._triangle = square
        fold_rows(self._triangle, block)

    def triangle(self) -> Array:
        return self._triangle
