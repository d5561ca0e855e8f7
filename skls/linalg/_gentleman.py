"""Gentleman's square-root-free Givens rotations (1973), one row at a time."""

import numpy as np

from ._arrays import Array
from ._jit import kernel
from ._reducer import Reducer


class Gentleman(Reducer):
    """Keeps A'WA = U'DU with U unit upper triangular, and rotates each new row into U."""

    by_row = True
    root_free = True

    def __init__(self, n_columns: int) -> None:
        super().__init__(n_columns)
        self._unit = np.eye(n_columns)
        self._diagonal = np.zeros(n_columns)

    def add(self, block: Array, weights: Array) -> None:
        _rotate(self._unit, self._diagonal, block, weights)

    def triangle(self) -> Array:
        return np.sqrt(self._diagonal)[:, None] * self._unit


@kernel()
def _rotate(unit: Array, diagonal: Array, rows: Array, weights: Array) -> None:
    """Four rows meet each row of U in turn: the arithmetic of row by row, with fewer loads."""
    n, k = rows.shape
    tile = np.zeros((64, k))
    tile_weights, cosines, sines = np.zeros(64), np.empty(64), np.empty(64)
    for top in range(0, n, 64):
        for i in range(64):
            tile_weights[i] = weights[top + i] if top + i < n else 0.0
            for m in range(k):
                tile[i, m] = rows[top + i, m] if top + i < n else 0.0
        for j in range(k):
            length = diagonal[j]
            for i in range(64):
                weighted = tile_weights[i] * tile[i, j]
                grown = length + weighted * tile[i, j]
                cosines[i], sines[i] = 1.0, 0.0
                if grown > 1e-300:
                    cosines[i], sines[i] = length / grown, weighted / grown
                    length = grown
                tile_weights[i] *= cosines[i]
            diagonal[j] = length
            for i in range(0, 64, 4):
                xa, xb, xc, xd = tile[i, j], tile[i + 1, j], tile[i + 2, j], tile[i + 3, j]
                ca, cb, cc, cd = cosines[i], cosines[i + 1], cosines[i + 2], cosines[i + 3]
                sa, sb, sc, sd = sines[i], sines[i + 1], sines[i + 2], sines[i + 3]
                for step in range(k - j - 1):
                    at = np.uint64(j + 1 + step)
                    u = unit[j, at]
                    a, b, c, d = tile[i, at], tile[i + 1, at], tile[i + 2, at], tile[i + 3, at]
                    tile[i, at], u = a - xa * u, ca * u + sa * a
                    tile[i + 1, at], u = b - xb * u, cb * u + sb * b
                    tile[i + 2, at], u = c - xc * u, cc * u + sc * c
                    tile[i + 3, at], u = d - xd * u, cd * u + sd * d
                    unit[j, at] = u
