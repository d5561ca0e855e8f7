"""Where each factor's effects lie: among a row's entries, and in the sparse matrix Z."""

import numpy as np

from ..._runtime import Array
from ...linalg._internal import SparsePattern
from .._levels import parents_of
from .._search import CovarianceLayout
from .._terms import GroupingFactor


class EffectLayout(CovarianceLayout):
    """A row has an entry in Z for each row of G. `spans[k]` are factor k's columns, by level.

    The first factor, with the most levels, is eliminated first.
    """

    def __init__(self, factors: list[GroupingFactor], codes: list[Array]) -> None:
        super().__init__(factors, [int(own.max()) + 1 for own in codes])
        self.codes, self.spans = codes, [slice(0)] * len(factors)
        order, widths = self.order, [factor.width for factor in factors]
        slots, column = np.empty((len(codes[0]), self.width), dtype=np.int32), 0
        for k in order:
            self.spans[k] = slice(column, column + widths[k] * self.counts[k])
            slots[:, self.own[k]] = (column + codes[k] * widths[k])[:, None] + np.arange(widths[k])
            column = self.spans[k].stop
        #: Which of the standardised columns of Z each entry is.
        self.sources = np.concatenate([sum(widths[:k]) + np.arange(widths[k]) for k in order])
        crossed = ", ".join(f"{factors[k].name!r} ({self.counts[k]} levels)" for k in order[1:])
        remedy = (
            f"Crossed with {factors[order[0]].name!r} are {crossed}. Merge levels, or drop a "
            "factor."
        )
        self.pattern = SparsePattern(slots, column, self.spans[order[0]].stop, remedy)

    def by_level(self, columns: Array, k: int) -> Array:
        """Factor k's part of an array with a row for each column of Z, by level and effect."""
        width = self.own[k].stop - self.own[k].start
        return columns[self.spans[k]].reshape(self.counts[k], width, *columns.shape[1:])

    def sum_of_squares(self, columns: Array) -> Array:
        """The sum of `v v'` over the levels and the columns, for each factor's block of G."""
        squares = np.zeros(self.mask.shape)
        for k, own in enumerate(self.own):
            vectors = self.by_level(columns, k).swapaxes(0, 1).reshape(own.stop - own.start, -1)
            squares[own, own] = vectors @ vectors.T
        return squares

    def each_level(self, matrix: Array, columns: Array) -> Array:
        """A block-diagonal matrix of G's order, applied to every level's rows of `columns`."""
        result = np.empty(columns.shape)
        for k, own in enumerate(self.own):
            product = np.tensordot(matrix[own, own], self.by_level(columns, k), (1, 1))
            self.by_level(result, k)[:] = product.swapaxes(0, 1)
        return result

    def owners(self, outer: int) -> Array:
        """For each column of Z, its level of the factor that all are nested in."""
        owners = np.empty(self.pattern.size, dtype=np.intp)
        for k, codes in enumerate(self.codes):
            self.by_level(owners, k)[:] = parents_of(codes, self.codes[outer])[:, None]
        return owners
