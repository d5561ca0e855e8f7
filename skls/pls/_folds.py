"""Cross-validation errors for every number of components, from one fit per fold."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..linalg import RowSummary
from ..linalg._arrays import Array
from ..linalg._reduce import summarize_parts
from ..linalg._threads import map_reduce, map_threads, row_blocks
from ._model import Model, Settings
from ._routes import fit_arrays, worth_squaring
from ._tall import fit_summary, is_trustworthy

Split = tuple[Array, Array]


class Folds:
    """Data with its splits into training and test rows."""

    def __init__(self, X: Array, Y: Array, weights: Array | None, splits: Sequence[Split]) -> None:
        self.X, self.Y, self.splits = X, Y, splits
        self.weights = np.ones(len(X)) if weights is None else weights
        #: The summary of all rows, if `error_path` came by it.
        self.whole: RowSummary | None = None

    def error_path(self, settings: Settings) -> Array:
        """Root mean squared test error, by number of components and fold."""

        def errors(fold: int, summary: RowSummary | None = None) -> Array:
            train, test = self.splits[fold]
            model = None if summary is None else fit_summary(summary, settings)
            if model is None or (worth_squaring(self.X) and not is_trustworthy(model, settings)):
                model = self._fit_rows(train, settings)
            return self._test_errors(model, test, settings.n_components)

        untested = self._untested_rows()
        if untested is None:
            return np.column_stack(map_threads(errors, range(len(self.splits))))
        *tests, rest = map_threads(self._summarize, [test for _, test in self.splits] + [untested])
        tree = _Tree(tests, 0)
        self.whole = tree.summary.merge(rest)
        return np.column_stack(tree.leave_each_out(errors, rest))

    def _fit_rows(self, train: Array, settings: Settings) -> Model:
        # As weights, the training rows need no copy, and a row drawn twice counts twice.
        weights = self.weights * np.bincount(train, minlength=len(self.X))
        return fit_arrays(self.X, self.Y, weights, settings).model

    def _test_errors(self, model: Model, test: Array, count: int) -> Array:
        unit = np.abs(model.y.norms * model.y.scale).max() or 1.0
        # Takes a row's scores to its predictions from 1, 2, ..., `count` components.
        steps = np.tri(count, model.components.count)[:, None] * (model.response.T / unit)
        squares, steps = np.zeros(count), np.concatenate(steps)
        for block in row_blocks(len(test), self.X.shape[1] + count * self.Y.shape[1]):
            rows = _as_index(test[block])
            centred = (self.Y[rows] - model.y.mean).T / unit
            errors = (steps @ model.scores(self.X[rows]).T).reshape(count, *centred.shape) - centred
            squares += np.einsum("ati,ati->ai", errors, errors) @ self.weights[rows]
        return unit * np.sqrt(squares / self.weights[test].sum() / self.Y.shape[1])

    def _untested_rows(self) -> Array | None:
        """Rows in no test set, or None unless merging gives every training set's summary."""
        n, p = self.X.shape
        tested = np.bincount(np.concatenate([test for _, test in self.splits]), minlength=n)
        complementary = tested.max() == 1 and all(
            (np.bincount(np.concatenate(split), minlength=n) == 1).all() for split in self.splits
        )
        return np.flatnonzero(tested == 0) if complementary and n >= p else None

    def _summarize(self, rows: Array) -> RowSummary:
        index = _as_index(rows)
        parts, n_targets = [self.X[index], self.Y[index]], self.Y.shape[1]
        method = "auto" if worth_squaring(self.X) else "householder"
        summary = summarize_parts(parts, self.weights[index], True, n_targets, method, False)
        return replace(summary, method="householder")  # the cheapest way to merge


def _as_index(rows: Array) -> Array | slice:
    """Adjacent rows as a slice, which copies nothing."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows


class _Tree:
    """Summaries merged pairwise, so that leaving out each in turn takes two merges apiece."""

    def __init__(self, leaves: list[RowSummary], first: int) -> None:
        half = len(leaves) // 2
        sides = [(leaves[:half], first), (leaves[half:], first + half)] if half else []
        self.first = first
        self.halves: list[_Tree] = map_threads(lambda side: _Tree(*side), sides)
        self.summary: RowSummary = (
            self.halves[0].summary.merge(self.halves[1].summary) if half else leaves[0]
        )

    def leave_each_out(
        self, function: Callable[[int, RowSummary], Array], outside: RowSummary
    ) -> list[Array]:
        """`function` of each leaf's number and the summary of everything but that leaf."""
        if not self.halves:
            return [function(self.first, outside)]

        def descend(side: int) -> list[Array]:
            others = outside.merge(self.halves[1 - side].summary)
            return self.halves[side].leave_each_out(function, others)

        return map_reduce(descend, [0, 1], list.__add__)
