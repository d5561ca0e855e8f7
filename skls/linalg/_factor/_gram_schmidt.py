"""Modified Gram-Schmidt in the weighted inner product, without square roots."""

import numpy as np

from ..._runtime import Array, kernel
from ._reducer import Reducer


class GramSchmidt(Reducer):
    """Keeps A'WA = U'DU with U unit upper triangular.

    The rows of U, weighted by D, stand in for all earlier rows when the next block arrives.
    """

    by_row = False
    root_free = True

    def __init__(self, n_columns: int) -> None:
        super().__init__(n_columns)
        self._unit = np.eye(n_columns)
        self._diagonal = np.zeros(n_columns)

    def add(self, block: Array, weights: Array) -> None:
        _orthogonalize(self._unit, self._diagonal, block.T, weights)

    def triangle(self) -> Array:
        return np.sqrt(self._diagonal)[:, None] * self._unit


@kernel(reorder_sums=True)
def _orthogonalize(unit: Array, diagonal: Array, columns: Array, weights: Array) -> None:
    k, n = columns.shape
    # The old rows, column by column. Column j is zero below entry j, and stays so until its turn.
    old, old_weights = np.empty((k, k)), np.empty(k)
    for j in range(k):
        old_weights[j] = diagonal[j]
        for i in range(k):
            old[j, i] = unit[i, j]
    weighted, old_weighted = np.empty(n), np.empty(k)
    for j in range(k):
        length = 0.0
        for i in range(n):
            weighted[i] = weights[i] * columns[j, i]
            length += weighted[i] * columns[j, i]
        for i in range(j + 1):
            old_weighted[i] = old_weights[i] * old[j, i]
            length += old_weighted[i] * old[j, i]
        diagonal[j] = length
        pivot, old_pivot = columns[j], old[j]
        for m in range(j + 1, k):
            column, old_column = columns[m], old[m]
            product = 0.0
            for i in range(n):
                product += weighted[i] * column[i]
            for i in range(j + 1):
                product += old_weighted[i] * old_column[i]
            share = product / length if length > 1e-300 else 0.0
            unit[j, m] = share
            for i in range(n):
                column[i] -= share * pivot[i]
            for i in range(j + 1):
                old_column[i] -= share * old_pivot[i]
