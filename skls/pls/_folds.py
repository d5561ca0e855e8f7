"""The folds of rows in memory: one fit each, from merged summaries where that is possible."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from .._runtime import SMALL, Array, map_threads, row_blocks, serial_blas
from ..linalg import RowSummary
from ..linalg._internal import CrossProducts, Packer, summarize_parts
from ._model import Model, Settings
from ._routes import Fit, fit_arrays, worth_squaring
from ._splits import NO_ROWS, Coverage, MergeTree, Split, times_trained
from ._tall import fit_summary, is_trustworthy
from ._validation import FoldSource, staged_errors

_Leaf = Any  # all RowSummary, or all CrossProducts


class Folds(FoldSource):
    """Rows in memory, with their splits into training and test rows."""

    def __init__(
        self, X: Array, Y: Array, weights: Array | None, splits: Sequence[Split], coverage: Coverage
    ) -> None:
        self.X, self.Y, self.splits = X, Y, splits
        self.n_features, self.n_targets = X.shape[1], Y.shape[1]
        self.given_weights = weights
        self.weights = np.ones(len(X)) if weights is None else weights
        self.test_weights = np.array([self.weights[test].sum() for _, test in splits])
        self.coverage = coverage
        self.repeats = self.coverage.repeats
        self.test_fold = self.coverage.test_fold if self.coverage.is_mergeable else NO_ROWS
        #: The summary of all rows, if `map_fits` came by it.
        self.whole: RowSummary | None = None

    def map_fits(self, settings: Settings, function: Callable[[int, Model], Any]) -> list[Any]:
        def run(job: tuple[int, _Leaf]) -> Any:
            fold, summary = job[0], _as_summary(job[1])
            model = None if summary is None else fit_summary(summary, settings)
            if model is None or (worth_squaring(self.X) and not is_trustworthy(model, settings)):
                model = self.fit_rows(fold, settings)
            return function(fold, model)

        trains: Iterator[_Leaf] = repeat(None)
        if self.coverage.is_mergeable and len(self.X) >= self.n_features and self.X.size > SMALL:
            untested = np.flatnonzero(self.coverage.times_tested == 0)
            *tests, rest = self._leaves([test for _, test in self.splits] + [untested])
            tree = MergeTree(tests)
            self.whole, trains = _as_summary(tree.merged.merge(rest)), tree.leave_each_out(rest)
        with serial_blas(min(self.X.shape) < 1000):
            return self._map(run, zip(range(len(self.splits)), trains))

    def test_errors(self, fold: int, model: Model, count: int) -> Array:
        test, errors = self.splits[fold][1], np.zeros((count + 1, self.Y.shape[1]))
        for block in row_blocks(len(test), self.X.shape[1] + count * self.Y.shape[1]):
            rows = _as_index(test[block])
            scores, centred = model.scores(self.X[rows]), self.Y[rows] - model.y.mean
            shares = self.weights[rows] / self.test_weights[fold]
            errors = np.hypot(errors, staged_errors(model, scores, centred, shares, count))
        return errors

    def refit(self, settings: Settings) -> Fit:
        """On all rows."""
        if self.whole is not None:
            model = fit_summary(self.whole, settings)
            if not worth_squaring(self.X) or is_trustworthy(model, settings):
                return Fit(model, self.whole)
        return fit_arrays(self.X, self.Y, self.given_weights, settings)

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Small fits would only make threads wait for the GIL."""
        if not worth_squaring(self.X):
            return list(map(function, items))
        return map_threads(function, items)

    def fit_rows(self, fold: int, settings: Settings) -> Model:
        """One fold's model, from its rows."""
        # As weights, the training rows need no copy, and a row drawn twice counts twice.
        weights = self.weights * times_trained(self.splits[fold], len(self.X))
        return fit_arrays(self.X, self.Y, weights, settings).model

    def _leaves(self, subsets: list[Array]) -> list[_Leaf]:
        """Cross-products, unless they would take more memory than X, or save no time."""
        (n, p), n_targets = self.X.shape, self.Y.shape[1]
        squared = worth_squaring(self.X) and len(self.splits) * p <= n
        whole = Packer([self.X, self.Y], self.weights, intercept=True) if squared else None

        def reduce(rows: Array) -> _Leaf:
            index = _as_index(rows)
            parts, weights = [self.X[index], self.Y[index]], self.weights[index]
            if whole is not None:
                return CrossProducts.of(whole, parts, weights)
            return summarize_parts(parts, weights, True, n_targets, "householder")

        return self._map(reduce, subsets)


def _as_summary(leaf: _Leaf) -> RowSummary | None:
    return leaf.summary() if isinstance(leaf, CrossProducts) else leaf


def _as_index(rows: Array) -> Array | slice:
    """Adjacent rows as a slice, which copies nothing."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows
