"""Gentleman's square-root-free Givens rotations (1973), one row at a time."""

import numpy as np

from ..._runtime import Array, kernel
from ._reducer import Reducer

# Rows are rotated in square tiles. With the side known, the compiler sees that they never overlap.
_SIDE = 64
_VECTOR = 4  # rows of U are padded to a multiple of this, so that no loop has a remainder
_TOGETHER = 8  # rows that meet an entry of U while it is in a register


class Gentleman(Reducer):
    """Keeps A'WA = U'DU with U unit upper triangular, and rotates each new row into U."""

    by_row = True
    root_free = True

    def __init__(self, n_columns: int) -> None:
        super().__init__(n_columns)
        self._above = np.zeros((n_columns, -(-n_columns // _VECTOR) * _VECTOR))  # U - I
        self._diagonal = np.zeros(n_columns)

    def add(self, block: Array, weights: Array) -> None:
        _rotate(self._above, self._diagonal, block, weights)

    def triangle(self) -> Array:
        unit = self._above[:, : self.n_columns] + np.eye(self.n_columns)
        return np.sqrt(self._diagonal)[:, None] * unit


@kernel(reorder_sums=True)
def _rotate(above: Array, diagonal: Array, rows: Array, weights: Array) -> None:
    """The arithmetic of row by row, ordered so that many rows meet each row of U in turn."""
    k, width = above.shape
    tiles = np.zeros((-(-width // _SIDE), _SIDE * _SIDE))
    shares, heads, lengths = np.empty(_SIDE), np.empty(_SIDE), np.empty(_SIDE + 1)
    cosines, sines = np.empty(_SIDE), np.empty(_SIDE)
    for top in range(0, len(rows), _SIDE):
        count = min(_SIDE, len(rows) - top)
        shares[count:] = 0.0
        for i in range(count):
            shares[i] = weights[top + i]
            for t in range(len(tiles)):
                row, copy = rows[top + i, t * _SIDE :], tiles[t, i * _SIDE :]
                for m in range(min(_SIDE, len(row))):
                    copy[m] = row[m]
        for j in range(k):
            length = lengths[0] = diagonal[j]
            column = tiles[j // _SIDE, j % _SIDE :]
            for i in range(_SIDE):
                heads[i], column[i * _SIDE] = column[i * _SIDE], 0.0
                length = lengths[i + 1] = length + shares[i] * heads[i] * heads[i]
            diagonal[j] = length
            for i in range(_SIDE):
                grown = lengths[i + 1]
                cosines[i] = lengths[i] / grown if grown > 1e-300 else 1.0
                sines[i] = shares[i] * heads[i] / grown if grown > 1e-300 else 0.0
                shares[i] *= cosines[i]
            first = (j + 1) // _VECTOR * _VECTOR  # up to column j there are only zeros
            for t in range(first // _SIDE, len(tiles)):
                start = max(first, t * _SIDE)
                unit = above[j, start : (t + 1) * _SIDE]
                for i in range(0, _SIDE, _TOGETHER):
                    rest = tiles[t, i * _SIDE + start % _SIDE :]
                    for m in range(len(unit)):
                        u = unit[m]
                        for r in range(_TOGETHER):
                            entry = rest[r * _SIDE + m]
                            rest[r * _SIDE + m] = entry - heads[i + r] * u
                            u = cosines[i + r] * u + sines[i + r] * entry
                        unit[m] = u
