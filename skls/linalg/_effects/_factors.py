"""The factors of some rows, the effects that they give columns, and their part in the leverage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ..._runtime import (
    EPS,
    SMALL,
    Array,
    map_threads,
    nonzero,
    require_memory,
    row_blocks,
    split_range,
)
from .._factor import column_noise
from ._graph import components, is_nested
from ._kernels import subtract_levels
from ._schur import TOLERANCE, BestIterate, SchurComplement
from ._tallies import LevelSums, dense_table, level_weights, sparse_table

_BLOCK = 2**16  # rows, whose codes stay in the cache from column to column
_FEW_LEVELS = 64  # whose table with another factor is dense, if the rows fill a quarter of it


@dataclass(frozen=True)
class LevelEffects:
    """Each column is its `centre`, plus its row's `values` for all factors, plus a residual."""

    centre: Array
    values: list[Array]  # for each factor, levels by columns, with weighted means of zero
    norms: Array  # of the weighted columns less their centres
    noise: Array  # what the weighted residuals' length may be wrong by
    converged: bool
    left: float  # the largest residual of the normal equations, relative to its column
    n_steps: int
    n_rows: int  # that were fitted. They choose between numpy and a kernel, for any block.

    def residuals(
        self, codes: Sequence[Array], columns: Sequence[Array], out: Array | None = None
    ) -> Array:
        """Of any rows, unweighted. `out` may hold the columns themselves."""
        n_rows = len(codes[0])
        result = np.empty((n_rows, len(columns)), order="F") if out is None else out

        def subtract(rows: slice) -> None:
            # The arrays in a kernel's tuple must be of one type.
            levels = tuple(np.require(own[rows], np.intp, ["C", "W"]) for own in codes)
            for j, column in enumerate(columns):
                source = np.asarray(column[rows], dtype=np.float64)
                effects = tuple(np.ascontiguousarray(values[:, j]) for values in self.values)
                if max(n_rows, self.n_rows) > SMALL:
                    subtract_levels(levels, effects, source, self.centre[j], result[rows, j])
                    continue
                result[rows, j] = source - self.centre[j]
                for own, values in zip(levels, effects):
                    result[rows, j] -= values[own]

        map_threads(subtract, split_range(0, n_rows, _BLOCK))
        return result


@dataclass(frozen=True)
class EffectsBasis:
    """Columns that span the dummies and are orthonormal under the weights.

    The largest factor's are its dummies over the roots of their `weights`. The others' are dense.
    """

    largest: int
    weights: Array
    terms: list[Array]  # for each factor, what each level adds to a row of the dense columns

    @property
    def width(self) -> int:
        """The number of dense columns."""
        return self.terms[0].shape[1]

    def dense_rows(self, codes: Sequence[Array]) -> Array:
        """The dense columns at these rows."""
        rows = self.terms[0][codes[0]]
        for term, own in zip(self.terms[1:], codes[1:]):
            rows += term[own]
        return rows

    def leverage(self, codes: Sequence[Array]) -> Array:
        """The effects' part of each row's leverage, over the row's weight."""
        leverage = 1 / self.weights[codes[self.largest]]
        for at in row_blocks(len(leverage), self.width):
            rows = self.dense_rows([own[at] for own in codes])
            leverage[at] += np.einsum("ij,ij->i", rows, rows)
        return leverage


class Factors:
    """The dummies of some factors, in rows of positive weight, or in the cells of a `CellTally`."""

    def __init__(
        self, codes: Sequence[Array], sizes: Sequence[int], weights: Array | None = None
    ) -> None:
        self.codes = [np.ascontiguousarray(own, dtype=np.intp) for own in codes]
        self.sizes = [int(size) for size in sizes]
        self.weights = None if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
        self._map: Any = map_threads if len(self.codes[0]) > SMALL else map
        self.level_weights: list[Array] = list(
            self._map(
                lambda f: level_weights(self.codes[f], sizes[f], self.weights), range(len(sizes))
            )
        )
        self.n_levels = [int(np.count_nonzero(own)) for own in self.level_weights]
        self.order = sorted(range(len(sizes)), key=lambda f: -self.n_levels[f])

    @cached_property
    def _needed(self) -> list[int]:
        """The factors in which no other is nested, largest first. They span the others' dummies."""
        needed: list[int] = []
        for f in self.order:
            if not any(is_nested(self.codes[inner], self.codes[f]) for inner in needed):
                needed.append(f)
        return needed

    @cached_property
    def components(self) -> dict[int, Array]:
        """The connected component of each level of the two largest factors that are needed."""
        if len(self._needed) < 2:
            return {}
        a, b = self._needed[:2]
        labels = components(self.codes[a], self.codes[b], self.sizes[a], self.sizes[b])
        return dict(zip((a, b), labels))

    @property
    def rank(self) -> int:
        """That of all dummies: exact for two factors, and for more an upper bound."""
        redundant = len(self._needed) - 1
        if self.components:
            redundant += int(self.components[self._needed[1]].max())
        return sum(self.n_levels[f] for f in self._needed) - redundant

    def absorb(self, columns: Sequence[Array]) -> LevelEffects:
        """The effects in columns of these rows."""
        return self.solve(LevelSums.of(self.codes, self.sizes, columns, self.weights))

    def solve(self, sums: LevelSums) -> LevelEffects:
        """The effects in the columns that have these sums."""
        values, end = self.solve_normal_equations(sums.sums, sums.norms)
        total, shift = self.level_weights[0].sum(), np.zeros(len(sums.centre))
        for own, weights in zip(values, self.level_weights):
            mean = weights / total @ own
            np.subtract(own, mean, out=own, where=weights[:, None] > 0)
            shift += mean
        root = np.sqrt(total)
        norms = sums.norms * np.sqrt(np.maximum(1 - (root * shift / nonzero(sums.norms)) ** 2, 0))
        noise = column_noise(self._error(end) * sums.norms, root * sums.centre, 1.0)
        left = float(end.left.max(initial=0))
        ending = end.converged, left, end.n_steps
        return LevelEffects(sums.centre + shift, values, norms, noise, *ending, len(self.codes[0]))

    def _error(self, end: BestIterate) -> Array | float:
        """An estimate from above of the error in each column's residuals, over the column's length.

        It is at most the equations' residual r over the root of the least eigenvalue. That root is
        about one over the number of steps, or 1e-3 if one row in a million links two sets of
        levels, and less if that row is light. Whatever it is, the squared error is r times the
        error of the effects, which is of order one at most.
        """
        if not self._others:
            return 4 * EPS * (100 + np.sqrt(len(self.codes[0])))
        lightest = 1.0 if self.weights is None else self.weights.min() / self.weights.mean()
        left = np.maximum(end.left, TOLERANCE)
        root = np.sqrt(lightest) / max(1e3, 10 * end.n_steps)
        # A failure to converge is reported, and is no reason to alias every column.
        return np.minimum(left / np.maximum(root, np.sqrt(left) / 3), 1e-3)

    def solve_normal_equations(
        self, sums: Sequence[Array], norms: Array, diagonal: Sequence[Array | float] | None = None
    ) -> tuple[list[Array], BestIterate]:
        """Solve (Z'WZ + diag(diagonal)) effects = sums, for the dummies Z, factor by factor.

        Each column is solved to a fixed share of its entry in `norms`.
        """
        largest, scale = self.order[0], nonzero(norms)
        pivots = self.level_weights[largest] + (0 if diagonal is None else diagonal[largest])
        roots = np.sqrt(nonzero(pivots))[:, None]
        own, effects = sums[largest] / roots, {}
        end = BestIterate(np.zeros((0, len(norms))), np.zeros(len(norms)))
        if self._others:
            schur = self._plain if diagonal is None else self._eliminate(roots, diagonal)
            sides = np.vstack([sums[f] for f in self._others]) - schur.gather(own)
            end = schur.solve(np.ascontiguousarray(sides / scale))
            schur.subtract_from(own, end.solution * scale)
            effects = self._split(end.solution * scale)
        effects[largest] = np.divide(own, roots, out=own)
        return [np.asfortranarray(effects[f]) for f in range(len(sums))], end

    def basis(self) -> EffectsBasis:
        """It takes memory for all levels times those outside the largest factor."""
        largest = self.order[0]
        weights = nonzero(self.level_weights[largest])
        if not self._others:
            return EffectsBasis(largest, weights, [np.zeros((len(weights), 0))])
        width = sum(self.sizes[f] for f in self._others)
        remedy = "It is for the effects' leverage, which cov_type='HC1' and 'cluster' do not need."
        require_memory((sum(self.sizes) + 2 * width, width), remedy, copies=3)
        root = self._plain.inverse_root()
        terms = self._split(root) | {largest: np.zeros((len(weights), root.shape[1]))}
        self._plain.subtract_from(terms[largest], root)
        terms[largest] /= np.sqrt(weights)[:, None]
        return EffectsBasis(largest, weights, [terms[f] for f in range(len(terms))])

    @cached_property
    def _others(self) -> list[int]:
        """The factors of the Schur complement. Those with dense tables are the last."""
        return sorted(self.order[1:], key=lambda f: -self.sizes[f])

    def _split(self, stacked: Array) -> dict[int, Array]:
        ends = np.cumsum([self.sizes[f] for f in self._others])
        return dict(zip(self._others, np.vsplit(stacked, ends[:-1])))

    @cached_property
    def _tables(self) -> dict[tuple[int, int], Any]:
        """The weights of the cells, for each pair of factors."""

        def table(pair: tuple[int, int]) -> Any:
            a, b = pair
            shape = self.sizes[a], self.sizes[b]
            is_dense = shape[1] <= _FEW_LEVELS and shape[0] * shape[1] <= 4 * len(self.codes[a])
            build = dense_table if is_dense else sparse_table
            return build(self.codes[a], self.codes[b], shape, self.weights)

        pairs = list(combinations([self.order[0], *self._others], 2))
        return dict(zip(pairs, self._map(table, pairs)))

    @cached_property
    def _plain(self) -> SchurComplement:
        roots = np.sqrt(nonzero(self.level_weights[self.order[0]]))[:, None]
        return self._eliminate(roots, [0.0] * len(self.order))

    def _eliminate(self, roots: Array, diagonal: Sequence[Array | float]) -> SchurComplement:
        """The largest factor, whose pivots have these roots."""
        others, tables = self._others, self._tables

        def block(a: int, b: int) -> Any:
            if a == b:
                return sparse.diags_array(self.level_weights[a] + diagonal[a])
            return sparse.coo_array(tables[a, b] if (a, b) in tables else tables[b, a].T)

        gram = sparse.block_array([[block(a, b) for b in others] for a in others], format="csr")
        counts = self.level_weights
        if self.weights is not None:
            counts = [np.bincount(own, minlength=size) for own, size in zip(self.codes, self.sizes)]
        stacked = np.concatenate([counts[f] for f in others])
        return SchurComplement(gram, roots, [tables[self.order[0], f] for f in others], stacked)
