"""One fit for each fold, from merged summaries where that is possible."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from .._data import Rows, Source, require_rows
from .._runtime import SMALL, Array, map_threads, row_blocks, serial_blas
from ..linalg import RowSummary
from ..linalg._internal import CrossProducts, Packer, summarize_parts
from ._model import Model, Settings
from ._solve import (
    PLSFit,
    fit_arrays,
    fit_summary,
    householder_summary,
    is_trustworthy,
    worth_squaring,
)
from ._splits import NO_ROWS, NO_SPLITS, Coverage, Split, times_trained
from ._validation import FoldSource, staged_errors

_Leaf = Any  # all RowSummary, or all CrossProducts
_Summaries = dict[int, RowSummary]  # by fold; -1 for the rows that none tests


class Folds(FoldSource):
    """Rows in memory, with their splits into training and test rows."""

    def __init__(
        self, X: Array, Y: Array, weights: Array | None, splits: Sequence[Split], coverage: Coverage
    ) -> None:
        self.X, self.Y, self.splits = X, Y, splits
        self.n_features, self.n_targets = X.shape[1], Y.shape[1]
        self.given_weights = weights
        self.weights = np.ones(len(Y)) if weights is None else weights
        self.test_weights = np.array([self.weights[test].sum() for _, test in splits])
        self.coverage = coverage
        self.repeats = self.coverage.repeats
        self.test_fold = self.coverage.test_fold if self.coverage.is_mergeable else NO_ROWS

    def map_fits(self, settings: Settings, function: Callable[[int, Model], Any]) -> list[Any]:
        def run(job: tuple[int, _Leaf]) -> Any:
            fold, summary = job[0], _as_summary(job[1])
            model = None if summary is None else fit_summary(summary, settings)
            if model is None or (worth_squaring(self.X) and not is_trustworthy(model, settings)):
                model = self.fit_rows(fold, settings)
            return function(fold, model)

        trains: Iterator[_Leaf] = repeat(None)
        if self._merged is not None:
            tree, untested = self._merged
            trains = tree.leave_each_out(untested)
        with serial_blas(min(self.X.shape) < 1000):
            return self._map(run, zip(range(len(self.splits)), trains))

    def test_errors(self, fold: int, model: Model, count: int) -> Array:
        test, errors = self.splits[fold][1], np.zeros((count + 1, self.Y.shape[1]))
        for block in row_blocks(len(test), self.X.size // len(self.Y) + count * self.Y.shape[1]):
            rows = _as_index(test[block])
            scores, centred = model.scores(self.X[rows]), self.Y[rows] - model.y.mean
            shares = self.weights[rows] / self.test_weights[fold]
            errors = np.hypot(errors, staged_errors(model, scores, centred, shares, count))
        return errors

    def refit(self, settings: Settings) -> PLSFit:
        fit = self._from_leaves(settings)
        fit = fit or fit_arrays(self.X, self.Y, self.given_weights, settings)
        return fit.with_scores(self.X, self.Y)

    def _from_leaves(self, settings: Settings) -> PLSFit | None:
        """The fit of all rows without another pass over them, if that is accurate."""
        if self._merged is None:
            return None
        tree, untested = self._merged
        if (whole := _as_summary(tree.merged.merge(untested))) is None:
            return None
        model = fit_summary(whole, settings)
        if worth_squaring(self.X) and not is_trustworthy(model, settings):
            return None
        return PLSFit(model, settings, whole)

    @cached_property
    def _merged(self) -> "tuple[MergeTree, _Leaf] | None":
        """The test sets' summaries, and that of the untested rows; None unless they save time."""
        if not self.coverage.is_mergeable or len(self.X) < self.n_features or self.X.size <= SMALL:
            return None
        untested = np.flatnonzero(self.coverage.times_tested == 0)
        *tests, rest = self._leaves([test for _, test in self.splits] + [untested])
        return MergeTree(tests), rest

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Small fits would only make threads wait for the GIL."""
        if not worth_squaring(self.X):
            return list(map(function, items))
        return map_threads(function, items)

    def fit_rows(self, fold: int, settings: Settings) -> Model:
        """One fold's model, from its rows."""
        # As weights, the training rows need no copy, and a row drawn twice counts twice.
        weights = self.weights * times_trained(self.splits[fold], len(self.Y))
        return fit_arrays(self.X, self.Y, weights, settings).model

    def _leaves(self, subsets: list[Array]) -> list[_Leaf]:
        """Cross-products, unless they would take more memory than X, or save no time."""
        n, p = self.X.shape
        squared = worth_squaring(self.X) and len(self.splits) * p <= n
        whole = Packer([self.X, self.Y], self.weights, intercept=True) if squared else None

        def reduce(rows: Array) -> _Leaf:
            index = _as_index(rows)
            parts, weights = [self.X[index], self.Y[index]], self.weights[index]
            if whole is not None:
                return CrossProducts.of(whole, parts, weights)
            return householder_summary(parts[0], parts[1], weights)

        return self._map(reduce, subsets)


class SparseFolds(Folds):
    """Sparse rows, whose summaries would be dense. Each fold is fitted from the non-zeros."""

    def map_fits(self, settings: Settings, function: Callable[[int, Model], Any]) -> list[Any]:
        # In turn, since each thread would hold its own vectors of the columns' length.
        return [function(fold, self.fit_rows(fold, settings)) for fold in range(len(self.splits))]

    def _from_leaves(self, settings: Settings) -> PLSFit | None:
        return None


class SummaryFolds(FoldSource):
    """The folds of Dask input, from one pass. Its per-row argument `cv` holds `fold_labels`.

    A fold's summary gives its test errors, and the others' its fit.
    """

    def __init__(self, source: Source) -> None:
        summaries = source.reduce(_summarize_folds, _merge)
        require_rows(len(summaries))
        if len(summaries) < 2:
            raise ValueError(NO_SPLITS)
        self.tests = [summaries[fold] for fold in sorted(summaries) if fold >= 0]
        self.untested = summaries.get(-1, replace(self.tests[0], n_rows=0))
        self.n_features, self.n_targets = self.tests[0].n_features, self.tests[0].n_targets
        self.tree = MergeTree(self.tests)
        self.test_weights = np.array([test.sum_weights for test in self.tests])
        self.test_fold, self.repeats = NO_ROWS, 0 if -1 in summaries else 1

    def map_fits(self, settings: Settings, function: Callable[[int, Model], Any]) -> list[Any]:
        trains = self.tree.leave_each_out(self.untested)
        return [function(fold, fit_summary(train, settings)) for fold, train in enumerate(trains)]

    def test_errors(self, fold: int, model: Model, count: int) -> Array:
        """As `Folds.test_errors`, on rows with the test rows' mean products about the model's mean.

        Those are the centred triangle over sqrt(sum(w)), and the difference of the two means.
        """
        test, p = self.tests[fold], len(model.x.mean)
        drift = test.means - np.r_[model.x.mean, model.y.mean]
        rows = np.vstack([test.centred / np.sqrt(test.sum_weights), drift])
        scores = rows[:, :p] @ model.projection
        return staged_errors(model, scores, rows[:, p:], np.ones(len(rows)), count)

    def refit(self, settings: Settings) -> PLSFit:
        whole = self.tree.merged.merge(self.untested)
        return PLSFit(fit_summary(whole, settings), settings, whole)


class MergeTree:
    """Leaves merged pairwise, so that leaving out each in turn takes two merges apiece."""

    def __init__(self, leaves: list[Any]) -> None:
        half = len(leaves) // 2
        self.halves = [MergeTree(leaves[:half]), MergeTree(leaves[half:])] if half else []
        self.merged: Any = self.halves[0].merged.merge(self.halves[1].merged) if half else leaves[0]

    def leave_each_out(self, outside: Any) -> Iterator[Any]:
        """For each leaf, `outside` merged with all the other leaves."""
        if not self.halves:
            yield outside
        for side, other in zip(self.halves, reversed(self.halves)):
            yield from side.leave_each_out(outside.merge(other.merged))


def _summarize_folds(rows: Rows) -> _Summaries:
    X, Y, labels = rows.table.finite(), rows.targets.finite(), np.asarray(rows.per_row["cv"])
    weights = np.ones(len(X)) if rows.weights is None else rows.weights
    summaries = {}
    for fold in np.unique(labels[weights > 0]).tolist():
        own = labels == fold
        summaries[fold] = summarize_parts([X[own], Y[own]], weights[own], True, Y.shape[1])
    return summaries


def _merge(first: _Summaries, second: _Summaries) -> _Summaries:
    shared = {fold: first[fold].merge(second[fold]) for fold in first.keys() & second.keys()}
    return first | second | shared


def _as_summary(leaf: _Leaf) -> RowSummary | None:
    return leaf.summary() if isinstance(leaf, CrossProducts) else leaf


def _as_index(rows: Array) -> Array | slice:
    """Adjacent rows as a slice, which copies nothing."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows
