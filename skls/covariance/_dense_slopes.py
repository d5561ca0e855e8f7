"""Slopes of any correlation, from one dense block for each pattern of times."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .._runtime import Array
from ._slopes import CorrelationSlopes


def invert_lower(lower: Array) -> Array:
    """The inverses of many small lower triangles, by forward substitution in all at once."""
    inverse = np.zeros(lower.shape)
    for i in range(lower.shape[1]):
        inverse[:, i, :i] = -(lower[:, i, None, :i] @ inverse[:, :i, :i])[:, 0]
        inverse[:, i, i] = 1
        inverse[:, i, : i + 1] /= lower[:, i, i, None]
    return inverse


class PatternBlock:
    """Groups that share V, from its inverse `factor` and the slopes of C, of shape (m, s, s).

    `members` holds their rows, a group a line.
    """

    def __init__(self, members: Array, whitener: Array, factor: Array, slopes: Array) -> None:
        self.members, self.whitener, self.factor = members, whitener, factor
        self.operators = whitener @ slopes @ whitener.T

    def gather(self, rows: Array) -> Array:
        """The groups' rows side by side, of shape (s, groups * k)."""
        return rows[self.members.T].reshape(len(self.factor), -1)

    def products(self, rows: Array) -> Array:
        """The sum of rows' T_j rows over the groups, by the cheaper order of the two sums."""
        (groups, size), m, k = self.members.shape, len(self.operators), rows.shape[1]
        if (groups + m) * size * k < m * groups * (size + k):
            flat = rows[self.members].reshape(groups, size * k)
            moments = (flat.T @ flat).reshape(size, k, size, k)
            return np.tensordot(self.operators, moments, axes=([1, 2], [0, 2]))
        stacked = self.gather(rows)
        applied = (self.operators @ stacked).reshape(m, size * groups, k)
        return stacked.reshape(size * groups, k).T @ applied


class DenseSlopes(CorrelationSlopes):
    """PatternBlock-diagonal operators. All groups of a block are treated at once."""

    def __init__(self, blocks: Iterable[PatternBlock]) -> None:
        self._blocks = list(blocks)
        self._n_rows = sum(block.members.size for block in self._blocks)
        self.traces = np.sum(
            [len(block.members) * np.einsum("mss->m", block.operators) for block in self._blocks],
            axis=0,
        )

    def apply(self, rows: Array) -> Array:
        applied = np.empty((len(self.traces), *rows.shape))
        for block in self._blocks:
            shape = (len(applied), *block.members.T.shape, rows.shape[1])
            applied[:, block.members.T] = (block.operators @ block.gather(rows)).reshape(shape)
        return applied

    def forms(self, left: Array, right: Array) -> Array:
        forms = np.zeros(len(self.traces))
        for block in self._blocks:
            forms += np.tensordot(block.operators, block.gather(left) @ block.gather(right).T)
        return forms

    def products(self, rows: Array) -> Array:
        products = np.zeros((len(self.traces), rows.shape[1], rows.shape[1]))
        for block in self._blocks:
            products += block.products(rows)
        return products

    def information(self) -> Array:
        information = np.zeros((len(self.traces),) * 2)
        for block in self._blocks:
            flat = block.operators.reshape(len(information), block.factor.size)
            information += len(block.members) * (flat @ flat.T)
        return information

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        return self._multiply([block.whitener for block in self._blocks], rows, transpose)

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        return self._multiply([block.factor for block in self._blocks], rows, transpose)

    def diagonals(self) -> Array:
        diagonals = np.empty((len(self.traces), self._n_rows))
        for block in self._blocks:  # dC C^-1 = V^-1 T V
            diagonal = np.einsum("mst,ts->ms", block.factor @ block.operators, block.whitener)
            diagonals[:, block.members] = diagonal[:, None]
        return diagonals

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        products = [
            (block.factor @ block.factor.T) * (block.whitener.T @ block.whitener)
            for block in self._blocks
        ]
        return self._block_form(columns, products)

    def along(self, weights: Array, rows: Array) -> Array:
        sums = [np.tensordot(weights, block.operators, 1) for block in self._blocks]
        return self._multiply(sums, rows, transpose=False)

    def gram(self, rows: Array) -> Array:
        gram = np.zeros((len(self.traces),) * 2)
        for block in self._blocks:
            stacked, shape = block.gather(rows), (len(gram), block.factor.size)
            weighted = block.operators @ (stacked @ stacked.T)
            gram += weighted.reshape(shape) @ block.operators.reshape(shape).T
        return gram

    def cross_gram(self, rows: Array, solved: Array, coloured: Array) -> Array:
        result = np.zeros((len(self.traces), self._n_rows))
        for block in self._blocks:
            own, total = rows[block.members].transpose(0, 2, 1), 0.0
            for matrix, side in ((block.whitener.T, coloured), (block.factor, solved)):
                pairs = (side[block.members] @ own).transpose(1, 2, 0)
                total = total + (matrix @ block.operators).transpose(1, 0, 2) @ pairs
            result[:, block.members] = np.transpose(total, (1, 2, 0))
        return result

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        matrices = []
        for block in self._blocks:
            left, right = solved[block.members], coloured[block.members]
            matrices.append(
                (block.factor @ block.factor.T) * (left @ left.transpose(0, 2, 1))
                + (block.whitener.T @ block.whitener) * (right @ right.transpose(0, 2, 1))
            )
        return self._block_form(columns, matrices)

    def _block_form(self, columns: sparse.csr_array, matrices: list[Array]) -> Array:
        """columns' M columns, from M's part in each block: for each group, or one for all."""
        entries, positions = [], []
        for block, part in zip(self._blocks, matrices):
            groups, size = block.members.shape
            entries.append(np.broadcast_to(part, (groups, size, size)).ravel())
            positions.append([np.repeat(block.members, size), np.tile(block.members, size).ravel()])
        where = tuple(np.concatenate(positions, axis=1))
        matrix = sparse.csr_array((np.concatenate(entries), where), shape=(self._n_rows,) * 2)
        return (columns.T @ (matrix @ columns)).toarray()

    def _multiply(self, matrices: list[Array], rows: Array, transpose: bool) -> Array:
        result = np.empty(rows.shape)
        for block, matrix in zip(self._blocks, matrices):
            product = (matrix.T if transpose else matrix) @ block.gather(rows)
            result[block.members.T] = product.reshape(*block.members.T.shape, rows.shape[1])
        return result
