"""A matrix that exists only a block of rows at a time."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._runtime import Array


class LazyMatrix:
    """Pieces side by side: arrays, or functions from rows to arrays.

    Passes slice it like an array.
    """

    dtype, ndim = np.dtype(np.float64), 2

    def __init__(self, pieces: list[Any], shape: tuple[int, int]) -> None:
        self.shape = shape
        self.pieces: list[Any] = []
        for piece in pieces:
            joined = _joined(self.pieces[-1], piece) if self.pieces else None
            if joined is None:
                self.pieces.append(piece)
            else:
                self.pieces[-1] = joined

    @property
    def is_in_place(self) -> bool:
        """Whether all pieces are arrays."""
        return not any(map(callable, self.pieces))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> Array:
        blocks = [piece(rows) if callable(piece) else piece[rows] for piece in self.pieces]
        if not blocks:
            return np.empty((self.shape[0], 0))[rows]
        if len(blocks) == 1:
            return blocks[0].astype(np.float64, copy=False)
        return np.concatenate(blocks, axis=1, dtype=np.float64)


def _joined(left: Any, right: Any) -> Array | None:
    """One view of both, if `right` is the next column of the array that `left` is a part of."""
    if callable(left) or callable(right) or right.shape[1] != 1 or not len(left):
        return None
    same = left.dtype == right.dtype and left.strides[0] == right.strides[0]
    if not same or _owner(left) is not _owner(right):
        return None
    distance, count = right.ctypes.data - left.ctypes.data, left.shape[1]
    step = left.strides[1] if count > 1 else distance
    if distance != count * step or step not in (left.itemsize, len(left) * left.itemsize):
        return None
    return as_strided(left, (len(left), count + 1), (left.strides[0], step), writeable=False)


def _owner(array: Any) -> Any:
    while getattr(array, "base", None) is not None:
        array = array.base
    return array
