"""Copy blocks of rows into a cache-sized buffer: shifted, scaled, weighted and checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._runtime import SMALL, Array, NonFiniteError, inverse_power_of_two, kernel

_PILOT_ROWS = 256
_LARGEST = 1e145  # after scaling; sums of squares of larger entries could overflow
_COMPILED_TYPES = (np.dtype(np.float64), np.dtype(np.float32))


class Packer:
    """Reads `[1 parts...]` block by block.

    A sample of rows gives each column a shift near its mean, which removes offsets before they
    cost digits, and a power of two that keeps its squares within the floating-point range.
    """

    def __init__(self, parts: Sequence[Array], weights: Array | None, intercept: bool) -> None:
        self.parts, self.weights, self.intercept = parts, weights, intercept
        self.n_rows = len(parts[0])
        rows: Any = slice(0, self.n_rows, max(1, self.n_rows // _PILOT_ROWS))
        self.weight_scale = 1.0
        if weights is not None:
            heaviest = weights.argmax()
            self.weight_scale = float(inverse_power_of_two(weights[heaviest] ** 0.5)) ** 2
            rows = np.append(weights[rows].nonzero()[0] * rows.step, heaviest)
        pilot = np.concatenate([part[rows] for part in parts], axis=1, dtype=np.float64)
        peak = np.maximum(pilot.max(axis=0), -pilot.min(axis=0))
        if not np.isfinite(peak).all():
            raise NonFiniteError("The rows contain NaN or infinity.")
        self.scale = inverse_power_of_two(peak)
        self.shift = np.zeros(pilot.shape[1])
        if intercept:
            shares = np.ones(len(pilot)) if weights is None else weights[rows] * self.weight_scale
            # Measured from one row, the shift of a constant column is that constant exactly.
            origin = pilot[-1].copy()
            pilot -= origin
            self.shift = origin + (shares / shares.sum()) @ pilot
        self.n_columns = intercept + len(self.shift)

    @property
    def is_row_major(self) -> bool:
        """Whether the widest part is. One that is no array makes its rows when it is sliced."""
        widest = max(self.parts, key=lambda part: part.shape[1])
        return widest[:8].strides[1] <= widest[:8].strides[0] if widest.shape[1] > 1 else True

    def block_weights(self, rows: slice) -> Array:
        """The weights of `rows`, scaled so that the largest of all is near one."""
        if self.weights is None:
            return np.ones(rows.stop - rows.start)
        return self.weights[rows] * self.weight_scale

    def pack(self, rows: slice, factors: Array, buffer: Array, by_row: bool) -> Array:
        """Return `rows`, each times its factor, in `buffer`, whose spare columns hold zeros."""
        block = buffer[: len(factors)]
        if not by_row:
            block = block.reshape(block.shape[::-1]).T
            block[:, self.n_columns :] = 0
        if self.intercept:
            block[:, 0] = factors
        first = 0
        for part in self.parts:
            columns, start = slice(first, first + part.shape[1]), rows.start
            if not isinstance(part, np.ndarray) or part.dtype not in _COMPILED_TYPES:
                part, start = part[rows].astype(np.float64, copy=False), 0
            copy, out = (_copy_by_row, block) if by_row else (_copy_by_column, block.T)
            if self.n_rows * self.n_columns <= SMALL:
                copy, out = _copy_small, block
            shift, scale = self.shift[columns], self.scale[columns]
            if not copy(part, start, shift, scale, factors, out, first + self.intercept):
                raise NonFiniteError(
                    "The rows contain NaN or infinity, or a column spans too many orders of "
                    "magnitude for float64."
                )
            first = columns.stop
        return block

    def unscale(self, triangle: Array, scale: Array | None = None) -> Array:
        """Bring a triangle of packed rows back to the units of the data and the weights, in place.

        A triangle that has further columns comes with the `scale` of all but the ones.
        """
        with np.errstate(over="ignore"):
            triangle /= self.weight_scale**0.5
            triangle[:, int(self.intercept) :] /= self.scale if scale is None else scale
        if not np.isfinite(triangle).all():
            raise NonFiniteError(
                "The weighted columns overflow float64; rescale them or the weights."
            )
        return triangle


def _copy_small(
    source: Array, start: int, shift: Array, scale: Array, factors: Array, out: Array, first: int
) -> bool:
    """What the kernels do, to the last bit."""
    with np.errstate(all="ignore"):
        values = source[start : start + len(factors)] - shift
        values *= scale
        values *= factors[:, None]
    out[:, first : first + len(shift)] = values
    return bool(np.abs(values).max(initial=0) < _LARGEST)


# Unsigned indices spare numba the test for negative ones, which would prevent vectorisation.


@kernel()
def _copy_by_row(
    source: Array, start: int, shift: Array, scale: Array, factors: Array, out: Array, first: int
) -> bool:
    finite = True
    for i in range(len(factors)):
        row, factor = np.uint64(start + i), factors[i]
        for j in range(len(shift)):
            value = (source[row, j] - shift[j]) * scale[j] * factor
            out[i, np.uint64(first + j)] = value
            finite &= abs(value) < _LARGEST
    return finite


@kernel()
def _copy_by_column(
    source: Array, start: int, shift: Array, scale: Array, factors: Array, out: Array, first: int
) -> bool:
    finite = True
    for top in range(0, len(factors), 128):  # tiles keep a row-major source in cache
        count = min(128, len(factors) - top)
        for j in range(len(shift)):
            column, centre, unit = np.uint64(first + j), shift[j], scale[j]
            for step in range(count):
                i = np.uint64(top + step)
                value = (source[np.uint64(start) + i, j] - centre) * unit * factors[i]
                out[column, i] = value
                finite &= abs(value) < _LARGEST
    return finite
