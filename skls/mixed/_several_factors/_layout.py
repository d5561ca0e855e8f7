"""Where each factor's effects lie: in a row's entries, in the sparse matrix, and among the
parameters.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from ..._runtime import Array
from ...linalg._internal import SparsePattern
from .._levels import parents_of
from .._terms import GroupingFactor

_LEAST_SD = 1e-10  # of a root's column; as good as zero, but it leaves the root invertible


class EffectLayout:
    """A row has `width` entries in Z, and all factors' covariances form one matrix G of that order.

    The factor with the most levels is eliminated first. `own[k]` are factor k's entries of a row,
    and `spans[k]` its columns of Z, level by level.
    """

    def __init__(self, factors: list[GroupingFactor], codes: list[Array]) -> None:
        self.codes, self.counts = codes, [int(own.max()) + 1 for own in codes]
        widths = [factor.width for factor in factors]
        order = sorted(range(len(factors)), key=lambda k: (-self.counts[k], -widths[k]))
        self.width = sum(widths)
        self.own, self.spans = [slice(0)] * len(factors), [slice(0)] * len(factors)
        self.blocks: list[slice] = []  # of G
        slots, entry, column = np.empty((len(codes[0]), self.width), dtype=np.int32), 0, 0
        for k in order:
            self.own[k] = slice(entry, entry + widths[k])
            self.spans[k] = slice(column, column + widths[k] * self.counts[k])
            slots[:, self.own[k]] = (column + codes[k] * widths[k])[:, None] + np.arange(widths[k])
            self.blocks += [
                slice(*ends) for ends in pairwise(np.cumsum([entry, *factors[k].blocks]).tolist())
            ]
            entry, column = self.own[k].stop, self.spans[k].stop
        #: Which of the standardised columns of Z each entry is.
        self.sources = np.concatenate([sum(widths[:k]) + np.arange(widths[k]) for k in order])
        self.mask = block_diag(*(np.ones((b.stop - b.start,) * 2) for b in self.blocks)) > 0
        self.lower = np.nonzero(np.tril(self.mask))
        self.levels = np.repeat([self.counts[k] for k in order], [widths[k] for k in order])
        crossed = ", ".join(f"{factors[k].name!r} ({self.counts[k]} levels)" for k in order[1:])
        remedy = (
            f"Crossed with {factors[order[0]].name!r} are {crossed}. Merge levels, or drop a "
            "factor."
        )
        self.pattern = SparsePattern(slots, column, self.spans[order[0]].stop, remedy)

    def matrix(self, entries: Array) -> Array:
        """The symmetric G with these free entries."""
        matrix = np.zeros(self.mask.shape)
        matrix[self.lower] = matrix[self.lower[::-1]] = entries
        return matrix

    def gradient(self, slope: Array) -> Array:
        """By the free entries, from the symmetric derivative by G."""
        return slope[self.lower] * np.where(self.lower[0] == self.lower[1], 1, 2)

    def root(self, covariance: Array, least: float = _LEAST_SD) -> tuple[Array, Array]:
        """A root of G along its eigenvectors, and the root's inverse."""
        vectors, values = np.eye(self.width), covariance.diagonal().copy()
        for block in self.blocks:
            if block.stop - block.start > 1:
                values[block], vectors[block, block] = np.linalg.eigh(covariance[block, block])
        sd = np.sqrt(np.maximum(values, least**2))
        return vectors * sd, (vectors / sd).T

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
