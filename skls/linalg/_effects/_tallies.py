"""All that the effects need of the rows: the weights of cells, and the columns' sums by level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._runtime import SMALL, Array, map_threads, norm, split_range
from ._kernels import add_by_level, tabulate

_ONES = np.zeros(0)  # to a kernel


@dataclass(frozen=True)
class CellTally:
    """The distinct combinations of levels in some rows. They can stand in for those rows."""

    codes: list[Array]
    weights: Array
    counts: Array  # of the rows, each with its frequency but at least once

    @classmethod
    def of(
        cls, codes: Sequence[Array], weights: Array | None = None, counts: Array | None = None
    ) -> "CellTally":
        """From rows of positive weight."""
        cells, firsts = np.zeros((2, len(codes[0])), dtype=np.int64)
        for own in codes:  # numbered afresh for each factor, so that nothing overflows
            keys = cells * (int(own.max(initial=0)) + 1) + own
            _, firsts, cells = np.unique(keys, return_index=True, return_inverse=True)
        counts = None if counts is None else np.maximum(counts, 1)
        totals = (np.bincount(cells, own).astype(np.float64) for own in (weights, counts))
        return cls([own[firsts] for own in codes], *totals)

    def merge(self, other: "CellTally") -> "CellTally":
        """The cells of both."""
        return CellTally.of(
            [np.concatenate(pair) for pair in zip(self.codes, other.codes)],
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.counts, other.counts]),
        )


@dataclass(frozen=True)
class LevelSums:
    """Weighted sums of some columns less a centre, which keeps an offset from costing digits."""

    centre: Array
    sums: list[Array]  # for each factor, levels by columns
    norms: Array  # of the weighted columns less the centre

    @classmethod
    def of(
        cls,
        codes: Sequence[Array],
        sizes: Sequence[int],
        columns: Sequence[Array],
        weights: Array | None = None,
        centre: Array | None = None,
    ) -> "LevelSums":
        """The default centre is the columns' means. Parts that will merge need the same one."""
        sums = [np.zeros((size, len(columns)), order="F") for size in sizes]
        total = len(codes[0]) if weights is None else weights.sum()

        def add(j: int) -> tuple[float, float]:
            column = np.ascontiguousarray(columns[j], dtype=np.float64)
            if centre is not None:
                middle = centre[j]
            else:
                middle = (column.sum() if weights is None else weights @ column) / total
            for own, out in zip(codes, sums):
                squares = _add(own, column, middle, weights, out[:, j])
            if 1e-280 < squares < 1e280:
                return middle, squares**0.5
            return middle, norm((column - middle) * (1 if weights is None else np.sqrt(weights)))

        run = map_threads if len(codes[0]) > SMALL else map
        middles, norms = np.reshape(list(run(add, range(len(columns)))), (-1, 2)).T
        return cls(middles, sums, norms)

    def merge(self, other: "LevelSums") -> "LevelSums":
        """The sums over both parts' rows."""
        sums = [a + b for a, b in zip(self.sums, other.sums)]
        return LevelSums(self.centre, sums, np.hypot(self.norms, other.norms))


def level_weights(codes: Array, size: int, weights: Array | None) -> Array:
    """The total weight of each level."""
    if weights is None:
        return np.bincount(codes, minlength=size).astype(np.float64)
    totals = np.zeros(size)
    _add(codes, weights, 0.0, None, totals)
    return totals


def dense_table(
    first: Array, second: Array, shape: tuple[int, int], weights: Array | None
) -> Array:
    """The weight of each pair of levels."""
    table, ones = np.zeros(shape), np.ones(min(len(first), 2 * SMALL))
    for at in split_range(0, len(first), 2 * SMALL):
        cells = first[at] * shape[1] + second[at]
        _add(
            cells, ones[: len(cells)] if weights is None else weights[at], 0.0, None, table.ravel()
        )
    return table


def sparse_table(
    first: Array, second: Array, shape: tuple[int, int], weights: Array | None
) -> sparse.csr_array:
    """The weight of each pair of levels that has rows."""
    n = len(first)
    if n <= SMALL:
        return sparse.csr_array(
            (np.ones(n) if weights is None else weights, (first, second)), shape
        )
    index = np.int32 if max(n, *shape) < 2**31 else np.int64
    starts, columns = np.zeros(shape[0] + 1, dtype=index), np.zeros(n, dtype=index)
    cells = tabulate(
        first, second, _ONES if weights is None else weights, shape[1], starts, columns
    )
    return sparse.csr_array((cells, columns[: len(cells)], starts), shape)


def _add(codes: Array, values: Array, centre: float, weights: Array | None, sums: Array) -> float:
    if len(codes) > SMALL:
        return add_by_level(codes, values, centre, _ONES if weights is None else weights, sums)
    values = values - centre
    weighted = values if weights is None else values * weights
    sums += np.bincount(codes, weighted, len(sums))
    return np.einsum("i,i", weighted, values)
