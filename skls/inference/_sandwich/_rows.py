"""Sandwiches from the scores of single rows, by one pass over them.

The rows are independent (HC0 to HC3), or fall in clusters, or follow each other in time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data import (
    Absorption,
    Column,
    Rows,
    Source,
    Table,
    WithinTable,
    check_labels,
    encode,
    join_labels,
    times_in,
)
from ..._runtime import (
    SMALL,
    Array,
    column_norms,
    kernel,
    map_into,
    map_reduce,
    nonzero,
    require_memory,
)
from ...linalg._internal import EffectsBasis, semidefinite_root
from .._estimates import Estimates
from ._assembly import MOST_OF_ONE, Bread, Sandwich, assemble
from ._cr2 import absorbed_cr2, weighted_cr2
from ._meat import Meat, cluster_meat, squared_influence, sum_by, two_way_meat
from ._serial import driscoll_kraay_meat, panel_meat, series_meat

#: Each residual is divided by this power of one less its leverage.
_LEVERAGE_POWER = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}


@dataclass(frozen=True)
class SandwichOptions:
    """Which sandwich the user asked for."""

    cov_type: str
    cluster_columns: Sequence[Column] = ()
    time_column: Column | None = None
    max_lag: int | None = None
    group_column: Column | None = None

    def cluster_names(self, table: Table) -> list[str]:
        """The cluster columns' names."""
        return [table.names[table.locate(c, "cluster_column")] for c in self.cluster_columns]


class ScoreBlock(NamedTuple):
    """Some rows. Each one's score is its weight times its residual times its regressors."""

    positions: Array
    regressors: Array
    residuals: Array  # a column for each equation
    weights: Array | None

    def observed(self) -> "ScoreBlock":
        """A row of weight zero is no observation: it makes no cluster, and is no lag."""
        if self.weights is None or self.weights.all():
            return self
        kept = self.weights > 0
        return ScoreBlock(
            self.positions[kept], self.regressors[kept], self.residuals[kept], self.weights[kept]
        )

    def weighted(self, values: Array) -> Array:
        """Each row of `values` times its weight."""
        return values if self.weights is None else values * self.weights[:, None]


@dataclass(frozen=True)
class RowScores:
    """How to compute the scores of any part of the data."""

    #: A function for each block of some rows, so that blocks can be computed on several threads.
    readers: Callable[[Rows], list[Callable[[], ScoreBlock]]]
    width: int  # of a row's score
    #: Each regressor's equation. None if all equations have all regressors, which must then be
    #: orthonormal under the weights. Only then do rows have a leverage, for HC2, HC3 and CR2.
    owner: Array | None = None
    frequency: bool = False  # whether a row of weight w stands for w equal rows
    #: Of absorbed effects that count in the leverage. The rows then have a `WithinTable`.
    effects: EffectsBasis | None = None
    with_doubts: bool = True  # if not, the search for dominant clusters is spared

    def products(self, regressors: Array, residuals: Array) -> Array:
        """Each regressor times its equation's residual, equation after equation."""
        if self.owner is not None:
            return regressors * residuals[:, self.owner]
        return (residuals[:, :, None] * regressors[:, None, :]).reshape(len(residuals), self.width)

    def of_block(self, block: ScoreBlock) -> Array:
        """The rows' scores."""
        return self.products(block.regressors, block.weighted(block.residuals))

    def variance_parts(self, block: ScoreBlock, bread: Bread) -> Array:
        """What each row adds to the parameters' variances, if all errors are independent.

        Equations with the same regressors share their columns of the result.
        """
        if self.owner is None:
            return block.weighted(squared_influence(block.regressors, bread.blocks[0]))
        whole = np.vstack(bread.blocks)
        whole /= nonzero(column_norms(whole.T))[:, None]
        parts = np.zeros((len(block.positions), len(whole)))
        for equation in np.flatnonzero(block.residuals.any(axis=0)):  # those that were observed
            own = self.owner == equation
            parts += (block.regressors[:, own] @ whole[:, own].T) ** 2
        return block.weighted(parts)

    def blocks(self, rows: Rows) -> Iterator[ScoreBlock]:
        """The observations."""
        return (read().observed() for read in self.readers(rows))


def row_sandwich(
    classical: Estimates, options: SandwichOptions, bread: Bread, scores: RowScores, source: Source
) -> Sandwich:
    """For any `cov_type`. "CR2" and "HAC" need all rows in memory."""
    return assemble(classical, options.cov_type, bread, row_meat(options, bread, scores, source))


def row_meat(options: SandwichOptions, bread: Bread, scores: RowScores, source: Source) -> Meat:
    """The covariance of the scores' total."""
    if options.cov_type == "cluster":
        meat = _clustered(source, scores, options.cluster_columns, bread)
    elif options.cov_type == "CR2":
        meat = _bias_reduced(source.example, scores, options.cluster_columns[0], bread)
    elif options.cov_type == "HAC":
        meat = _newey_west(source.example, scores, options)
    elif options.cov_type == "driscoll-kraay":
        meat = _driscoll_kraay(source, scores, options, bread)
    else:
        meat = _independent(source, scores, _LEVERAGE_POWER[options.cov_type])
    return meat


def absorbed_part(absorption: Absorption | None, cov_type: str) -> tuple[int, EffectsBasis | None]:
    """What absorbed effects add to `Bread.n_parameters`, and `RowScores.effects`."""
    if absorption is None:
        return 0, None
    graph = absorption.graph
    count = graph.rank_in_clusters if cov_type == "cluster" else graph.factors.rank
    return count, graph.factors.basis() if cov_type in ("HC2", "HC3", "CR2") else None


class _Products(NamedTuple):
    """The cross-products of some rows' scores, and the regressors of those with leverage one."""

    total: Array
    exact_rows: list[Array]

    def merge(self, other: "_Products") -> "_Products":
        return _Products(self.total + other.total, self.exact_rows + other.exact_rows)


def _independent(source: Source, scores: RowScores, power: float) -> Meat:
    """sum_i s_i s_i' / (1 - h_i)^(2 power), for the rows' leverages h."""
    shape = scores.width, scores.width
    require_memory(shape, "Use cov_type='classical'.", copies=6)

    def of_block(read: Callable[[], ScoreBlock], table: Table) -> _Products:
        positions, regressors, residuals, weights = read()
        if weights is not None:
            roots = np.sqrt(weights)[:, None]
            regressors = regressors * roots
            residuals = residuals if scores.frequency else residuals * roots
        exact_rows = []
        if scores.owner is None:
            leverage = np.einsum("ij,ij->i", regressors, regressors)
            if scores.effects is not None:
                absorbed = scores.effects.leverage(_levels(table, positions))
                leverage += absorbed if weights is None else absorbed * weights
            if scores.frequency and weights is not None:  # the w equal rows share it
                leverage /= nonzero(weights)
            # A row of leverage one is fitted exactly, and says nothing about the variance.
            exact = leverage >= 1 - 1e-10
            if scores.effects is None and isinstance(table, WithinTable):
                # The effects' part of the leverage is costly, and a zero residual shows as much.
                exact = leverage > 0.2
                exact[exact] = (np.abs(residuals[exact]) < 1e-9).all(axis=1)
            exact_rows = [regressors[exact]] if exact.any() else []
            residuals = residuals / (np.where(exact, 1.0, 1 - leverage) ** power)[:, None]
        block = scores.products(regressors, residuals)
        return _Products(block.T @ block, exact_rows)

    def of_part(rows: Rows) -> _Products:
        readers = scores.readers(rows)
        if not readers:
            return _Products(np.zeros(shape), [])
        return map_reduce(partial(of_block, table=rows.table), readers, _Products.merge)

    total, exact_rows = source.reduce(of_part, _Products.merge)
    return Meat(semidefinite_root(total), exact_rows=np.vstack(exact_rows) if exact_rows else None)


def _levels(table: Table, positions: Array) -> list[Array]:
    assert isinstance(table, WithinTable)
    return [codes[positions] for codes in table.levels]


class _Cells(NamedTuple):
    """The sums of some values for each combination of cluster labels."""

    labels: list[Array]
    sums: Array

    def merge(self, other: "_Cells") -> "_Cells":
        codes, labels = _cells([join_labels(pair) for pair in zip(self.labels, other.labels)])
        return _Cells(labels, sum_by(codes, np.vstack([self.sums, other.sums])))

    def by_column(self) -> tuple[Array, ...]:
        """The sums over each column's clusters."""
        if len(self.labels) == 1:
            return (self.sums,)
        return tuple(sum_by(encode(labels)[0], self.sums) for labels in self.labels)


def _clustered(source: Source, scores: RowScores, columns: Sequence[Column], bread: Bread) -> Meat:
    """The scores' meat, and the clusters' parts in the variances.

    No cluster's share in a variance exceeds the total of its leverages, which is cheaper. So with
    many clusters the parts take a second pass, and only if that bound is high.
    """
    require_memory((scores.width, scores.width), "Use cov_type='classical'.", copies=6)

    def summed(*functions: tuple[Callable[[ScoreBlock], Array], int]) -> _Cells:
        return source.reduce(lambda rows: _summed(rows, scores, columns, functions), _Cells.merge)

    n_parts = sum(map(len, bread.blocks[:1] if scores.owner is None else bread.blocks))
    by_bound = (
        scores.with_doubts
        and scores.owner is None
        and isinstance(source, Rows)
        and all(len(encode(_cluster_labels(source.table, c))[1]) > 5 * n_parts for c in columns)
    )
    parts = partial(scores.variance_parts, bread=bread), n_parts
    beside = [(_leverage, 1) if by_bound else parts] if scores.with_doubts else []
    cells = summed((scores.of_block, scores.width), *beside)
    sums, rest = np.hsplit(cells.sums, [scores.width])
    if len(columns) == 1:
        meat = cluster_meat(sums)
    else:
        meat = two_way_meat(sums, *(encode(labels)[0] for labels in cells.labels))
    if not scores.with_doubts:
        return meat
    by_cluster = _Cells(cells.labels, rest).by_column()
    if by_bound:
        if all(np.sort(own[:, 0])[-2:].sum() < MOST_OF_ONE for own in by_cluster):
            return meat
        by_cluster = summed(parts).by_column()
    return replace(meat, variance_parts=by_cluster)


def _leverage(block: ScoreBlock) -> Array:
    return block.weighted(np.einsum("ij,ij->i", block.regressors, block.regressors)[:, None])


def _summed(
    rows: Rows,
    scores: RowScores,
    columns: Sequence[Column],
    functions: Sequence[tuple[Callable[[ScoreBlock], Array], int]],
    role: str = "cluster_column",
) -> _Cells:
    """The sums of these functions of the rows, each given with its width, side by side."""
    codes, labels = _cells([_cluster_labels(rows.table, column, role) for column in columns])
    count, width = len(labels[0]), sum(width for _, width in functions)
    sums, observed = np.zeros((count, width)), np.zeros(count, dtype=bool)
    add = _add_rows if len(codes) > SMALL else np.add.at

    def of_block(read: Callable[[], ScoreBlock]) -> tuple[Array, list[Array]]:
        block = read().observed()
        return codes[block.positions], [function(block) for function, _ in functions]

    def add_block(computed: tuple[Array, list[Array]]) -> None:
        (own, parts), first = computed, 0
        for values in parts:
            add(sums[:, first : first + values.shape[1]], own, values)
            first += values.shape[1]
        observed[own] = True

    map_into(of_block, scores.readers(rows), add_block)
    if observed.all():
        return _Cells(labels, sums)
    return _Cells([own[observed] for own in labels], sums[observed])


@kernel()
def _add_rows(sums: Array, codes: Array, values: Array) -> None:
    for i in range(len(codes)):
        for j in range(values.shape[1]):
            sums[codes[i], j] += values[i, j]


def _cells(columns: list[Any]) -> tuple[Array, list[Array]]:
    """Each row's combination of labels as a code, and each column's label for every code."""
    codes, first = encode(columns[0])
    if len(columns) == 1:
        return codes, [first]
    others, second = encode(columns[1])
    codes, pairs = pd.factorize(codes.astype(np.int64) * len(second) + others)
    return codes, [first[pairs // len(second)], second[pairs % len(second)]]


def _cluster_labels(table: Table, column: Column, role: str = "cluster_column") -> Any:
    j = table.locate(column, role)
    what = f"The {role.replace('_', ' ')} {table.names[j]!r}"
    return check_labels(table.column(j), table.n_rows, what)


def _bias_reduced(rows: Rows, scores: RowScores, column: Column, bread: Bread) -> Meat:
    parameters = bread.blocks[0]
    require_memory((rows.table.n_rows, parameters.shape[1]), "Use cov_type='cluster'.", copies=8)
    blocks = (block[:3] for block in scores.blocks(rows))
    positions, regressors, residuals = map(np.concatenate, zip(*blocks))
    codes = encode(_cluster_labels(rows.table, column)[positions])[0]
    weights = None if rows.weights is None else rows.weights[positions]
    whole = ScoreBlock(positions, regressors, residuals, weights)
    parts = sum_by(codes, scores.variance_parts(whole, bread))
    if scores.effects is not None:
        effects = scores.effects, _levels(rows.table, positions), scores.frequency
        meat = absorbed_cr2(regressors, residuals, weights, codes, parameters, *effects)
        return replace(meat, variance_parts=(parts,))
    if scores.frequency and weights is not None:  # one row times sqrt(w) replaces w equal rows
        roots = np.sqrt(weights)[:, None]
        regressors, residuals, weights = regressors * roots, residuals * roots, None
    meat = weighted_cr2(regressors, residuals, weights, codes, parameters)
    return replace(meat, variance_parts=(parts,))


def _newey_west(rows: Rows, scores: RowScores, options: SandwichOptions) -> Meat:
    """Of one series, or of one for each unit."""
    table, width = rows.table, scores.width
    advice = "Use cov_type='cluster' by periods."
    require_memory((max(table.n_rows, width), width), advice, copies=4)
    series, observed = np.zeros((table.n_rows, width)), np.zeros(table.n_rows, dtype=bool)
    for block in scores.blocks(rows):
        series[block.positions], observed[block.positions] = scores.of_block(block), True
    series = series if observed.all() else series[observed]
    times, name = None, ""
    if options.time_column is not None:
        j = table.locate(options.time_column, "time_column")
        times, name = times_in(table, j)[observed], table.names[j]
    if options.group_column is None:
        return series_meat(series, times, options.max_lag, name)
    if times is not None and not observed.all():  # a weightless row must not set the step of dates
        times = _times_of(table, j, table.column(j)[observed])
    units = encode(_cluster_labels(table, options.group_column, "group_column")[observed])[0]
    return panel_meat(series, times, units, options.max_lag, name)


def _driscoll_kraay(
    source: Source, scores: RowScores, options: SandwichOptions, bread: Bread
) -> Meat:
    """The scores are summed at each time as in a cluster, so partitions can be read apart."""
    require_memory((scores.width, scores.width), "Use cov_type='classical'.", copies=6)
    table, column = source.example.table, options.time_column
    assert column is not None
    j, n_parts = table.locate(column, "time_column"), len(bread.blocks[0])
    functions = (
        (scores.of_block, scores.width),
        (partial(scores.variance_parts, bread=bread), n_parts),
    )
    cells = source.reduce(
        lambda rows: _summed(rows, scores, [column], functions, "time_column"), _Cells.merge
    )
    sums, parts = np.hsplit(cells.sums, [scores.width])
    times = _times_of(table, j, cells.labels[0])
    meat = driscoll_kraay_meat(sums, times, options.max_lag, table.names[j])
    return replace(meat, variance_parts=(parts,))


def _times_of(table: Table, j: int, values: Any) -> Array:
    """Some values of the time column, in steps. Only its type knows the order of categories."""
    kind = table.column(j).dtype
    column = pd.Series(values, dtype=kind if getattr(kind, "ordered", False) else None)
    return times_in(Table(column.infer_objects().to_frame(table.names[j])), 0)
