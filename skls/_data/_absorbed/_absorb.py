"""The absorbing step: rows in; their within parts, and each column's effects, out."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._runtime import Array, Held
from ...linalg import RowSummary
from ...linalg._internal import CellTally, LevelEffects, LevelSums, with_noise
from .._labels import LabelIndex, check_labels, encode, join_labels
from .._mapped import mapped
from .._rows import Rows, Source, require_rows, summarize
from .._table import Table
from ._effects import AbsorbedEffects, labels_of
from ._graph import Graph
from ._within import Observations, take


class _Request(NamedTuple):
    """Positions in the table that the fit sees."""

    factors: list[list[int]]
    columns: list[int]
    clusters: list[int]
    frequencies: bool


@dataclass(frozen=True)
class Absorption:
    """By Frisch, Waugh and Lovell, a fit to `source` has the slopes and residuals of one with
    dummies. It takes no intercept.
    """

    given: Source
    request: _Request
    source: Source  # without singletons and rows of weight zero; X is a `WithinTable`
    labels: list[Array]
    graph: Graph
    fitted: LevelEffects  # of the columns and then the targets
    at_singletons: Array  # their values of the same

    @property
    def names(self) -> list[str]:
        """Of the factors."""
        names = self.given.example.table.names
        return ["^".join(names[j] for j in factor) for factor in self.request.factors]

    @property
    def rank(self) -> int:
        """The degrees of freedom that the effects take, with the constant."""
        return self.graph.factors.rank

    def summary(self, method: str) -> RowSummary:
        """Of the within parts, with their errors for the rank rule to judge by."""
        summary = summarize(self.source, False, method, self.request.columns)
        return with_noise(summary, self.fitted.noise)

    def effects(self, slopes: Array) -> AbsorbedEffects:
        """Of the targets less the columns times `slopes`, which has a column for each target."""
        graph, combination = self.graph, np.vstack([-slopes, np.eye(slopes.shape[1])])
        values = [own @ combination for own in self.fitted.values]
        left = (self.at_singletons - self.fitted.centre) @ combination
        graph.singletons.fill(values, graph.singleton_codes, left)
        graph.settle(values)
        counted = [weights > 0 for weights in graph.factors.level_weights]
        columns, constant = self.request.factors, self.fitted.centre @ combination
        return AbsorbedEffects(
            self.names, columns, self.labels, values, counted, constant, graph.components
        )

    def stats(self) -> dict[str, object]:
        """For the summary."""
        levels = dict(zip(self.names, map(int, self.graph.factors.n_levels)))
        return {"n_levels": levels, "n_singletons": len(self.graph.singletons.rows)}

    def warnings(self) -> Held:
        """For the fit to raise."""
        if self.fitted.converged:
            return []
        message = (
            f"The absorbed effects did not converge in {self.fitted.n_steps} steps: a relative "
            f"residual of {self.fitted.left:.1e} is left in their normal equations, so the "
            "estimates may be inexact. Few rows connect the levels, or the weights differ by many "
            "orders of magnitude. Absorb fewer or coarser factors."
        )
        return [(message, ConvergenceWarning)]

    def with_response(self, y: Array) -> "Absorption":
        """The same rows, which must be in memory, with other targets."""
        assert isinstance(self.given, Rows)
        return _of_rows(self.given.with_response(y), self.request, self.labels, self.graph)


def absorb(
    source: Source,
    factors: list[list[int]],
    columns: list[int],
    clusters: list[int],
    frequencies: bool,
) -> Absorption:
    """Take the effects of some factors out of these columns of X and out of the targets.

    A factor combines one or more columns. The `clusters` serve to tell which are nested in them.
    """
    request = _Request(factors, columns, clusters, frequencies)
    if not isinstance(source, Rows):
        return _of_partitions(source, request)
    require_rows(source.n_observations)
    observed = _observed(source)
    encoded = [encode(own) for own in _labels(source.table, request, observed)]
    codes, labels = map(list, zip(*encoded))
    weights = None if source.weights is None else take(source.weights, observed)
    graph = _graph(request, codes, labels, weights, weights if frequencies else None)
    return _of_rows(source, request, labels[: len(factors)], graph)


def _observed(rows: Rows) -> Array | None:
    """The positions of the rows of positive weight; None if that is all of them."""
    return None if rows.weights is None or rows.weights.all() else np.flatnonzero(rows.weights)


def _further_clusters(request: _Request) -> list[int]:
    return [j for j in request.clusters if [j] not in request.factors]


def _labels(table: Table, request: _Request, rows: Array | None) -> list[Array]:
    """Of the factors, and then of the clusters that are none of them."""
    labels = [labels_of(table, factor, rows) for factor in request.factors]
    for j in _further_clusters(request):
        own = check_labels(table.column(j), table.n_rows, f"The cluster column {table.names[j]!r}")
        labels.append(take(own, rows))
    return labels


def _graph(
    request: _Request,
    codes: list[Array],
    labels: list[Array],
    weights: Array | None,
    counts: Array | None,
) -> Graph:
    """From the codes of what `_labels` gives."""
    coded, count = request.factors + [[j] for j in _further_clusters(request)], len(request.factors)
    clusters = [codes[coded.index([j])] for j in request.clusters]
    return Graph.of(codes[:count], list(map(len, labels[:count])), weights, counts, clusters)


def _of_rows(given: Rows, request: _Request, labels: list[Array], graph: Graph) -> Absorption:
    rows = Observations.of(given, request.columns, _observed(given), [])
    at_singletons = np.column_stack(rows.at(graph.singletons.rows).numbers)
    rows = replace(rows.at(graph.kept), levels=graph.codes)
    fitted = graph.factors.absorb(rows.numbers)
    source = rows.within(request.columns, fitted)
    return Absorption(given, request, source, labels, graph, fitted, at_singletons)


def _of_partitions(given: Source, request: _Request) -> Absorption:
    """Three passes: for the levels, for their combinations, and for their sums of the columns.

    Of the numbers, only those sums and the singletons' rows reach the client.
    """
    count = len(request.factors)
    labels, centre = given.reduce(partial(_survey, request=request), _merge_surveys)
    require_rows(len(labels[0]))
    passes = _Passes(request, [LabelIndex(own) for own in labels])
    cells = given.reduce(passes.cells, CellTally.merge)
    graph = _graph(request, list(cells.codes), labels, cells.weights, cells.counts)
    passes = replace(passes, counted=[own > 0 for own in graph.factors.level_weights])
    sums = given.reduce(partial(passes.sums, centre=centre[1:] / centre[0]), _Sums.merge)
    fitted = graph.factors.solve(sums.levels)
    # The partitions give the singletons in another order than the graph has them.
    at_singletons = np.empty_like(sums.singleton_values)
    found = sums.singleton_values[np.lexsort(sums.singleton_codes.T)]
    at_singletons[np.lexsort(graph.singleton_codes)] = found
    source = mapped(given, partial(passes.within, fitted=fitted))
    return Absorption(given, request, source, labels[:count], graph, fitted, at_singletons)


def _survey(rows: Rows, request: _Request) -> tuple[list[Array], Array]:
    """The distinct labels; and the sum of the weights, before the columns' weighted sums."""
    labels = [encode(own)[1] for own in _labels(rows.table, request, _observed(rows))]
    weights = np.ones(rows.table.n_rows) if rows.weights is None else rows.weights
    numbers = Observations.of(rows, request.columns, None, []).numbers
    return labels, np.r_[weights.sum(), [weights @ own for own in numbers]]


def _merge_surveys(
    first: tuple[list[Array], Array], second: tuple[list[Array], Array]
) -> tuple[list[Array], Array]:
    labels = [encode(join_labels(pair))[1] for pair in zip(first[0], second[0])]
    return labels, first[1] + second[1]


class _Sums(NamedTuple):
    """The levels' sums of the rows that count, and the other rows themselves."""

    levels: LevelSums
    singleton_codes: Array  # a column for each factor
    singleton_values: Array

    def merge(self, other: "_Sums") -> "_Sums":
        codes = np.vstack([self.singleton_codes, other.singleton_codes])
        values = np.vstack([self.singleton_values, other.singleton_values])
        return _Sums(self.levels.merge(other.levels), codes, values)


@dataclass(frozen=True)
class _Passes:
    """The passes over one partition, once the levels of all are known."""

    request: _Request
    indexes: list[LabelIndex]
    counted: list[Array] | None = None  # whether each level has rows that are no singletons

    def cells(self, rows: Rows) -> CellTally:
        observed = _observed(rows)
        weights = None if rows.weights is None else take(rows.weights, observed)
        counts = weights if self.request.frequencies else None
        return CellTally.of(self._codes(rows, observed), weights, counts)

    def sums(self, rows: Rows, centre: Array) -> _Sums:
        kept, single = self._split(rows)
        sizes = [len(index.known) for index in self.indexes[: len(kept.levels)]]
        levels = LevelSums.of(kept.levels, sizes, kept.numbers, kept.weights, centre)
        return _Sums(levels, np.column_stack(single.levels), np.column_stack(single.numbers))

    def within(self, rows: Rows, fitted: LevelEffects) -> Rows:
        return self._split(rows)[0].within(self.request.columns, fitted)

    def _codes(self, rows: Rows, observed: Array | None) -> list[Array]:
        labels = _labels(rows.table, self.request, observed)
        return [index.positions(own) for index, own in zip(self.indexes, labels)]

    def _split(self, rows: Rows) -> tuple[Observations, Observations]:
        """The observations that count, and the singletons."""
        assert self.counted is not None
        observed = _observed(rows)
        codes = self._codes(rows, observed)[: len(self.counted)]
        every = Observations.of(rows, self.request.columns, observed, codes)
        counts = np.all([own[c] for own, c in zip(self.counted, codes)], axis=0)
        return every.at(np.flatnonzero(counts)), every.at(np.flatnonzero(~counts))
