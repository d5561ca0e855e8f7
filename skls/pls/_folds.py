"""Cross-validation errors for every number of components, from one fit per fold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from .._runtime import Array, map_threads, row_blocks
from ..linalg import RowSummary
from ..linalg._internal import CrossProducts, Packer, summarize_parts
from ._model import Model, Settings
from ._routes import fit_arrays, worth_squaring
from ._tall import fit_summary, is_trustworthy

Split = tuple[Array, Array]
_Leaf = Any  # all RowSummary, or all CrossProducts


class Folds:
    """Data with its splits into training and test rows."""

    def __init__(self, X: Array, Y: Array, weights: Array | None, splits: Sequence[Split]) -> None:
        self.X, self.Y, self.splits = X, Y, splits
        self.weights = np.ones(len(X)) if weights is None else weights
        #: The summary of all rows, if `error_path` came by it.
        self.whole: RowSummary | None = None

    def error_path(self, settings: Settings) -> Array:
        """Root mean squared test error, by number of components and fold."""

        def errors(job: tuple[Split, _Leaf]) -> Array:
            (train, test), summary = job[0], _as_summary(job[1])
            model = None if summary is None else fit_summary(summary, settings)
            if model is None or (worth_squaring(self.X) and not is_trustworthy(model, settings)):
                model = self._fit_rows(train, settings)
            return self._test_errors(model, test, settings.n_components)

        trains: Iterator[_Leaf] = repeat(None)
        if (untested := self._untested_rows()) is not None:
            *tests, rest = self._leaves([test for _, test in self.splits] + [untested])
            tree = _Tree(tests)
            self.whole, trains = _as_summary(tree.merged.merge(rest)), tree.leave_each_out(rest)
        return np.column_stack(self._map(errors, zip(self.splits, trains)))

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Small fits would only make threads wait for the GIL."""
        if not worth_squaring(self.X):
            return list(map(function, items))
        return map_threads(function, items)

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


class _Tree:
    """Leaves merged pairwise, so that leaving out each in turn takes two merges apiece."""

    def __init__(self, leaves: list[_Leaf]) -> None:
        half = len(leaves) // 2
        self.halves = [_Tree(leaves[:half]), _Tree(leaves[half:])] if half else []
        self.merged: _Leaf = (
            self.halves[0].merged.merge(self.halves[1].merged) if half else leaves[0]
        )

    def leave_each_out(self, outside: _Leaf) -> Iterator[_Leaf]:
        """For each leaf, `outside` merged with all the other leaves."""
        if not self.halves:
            yield outside
        for side, other in zip(self.halves, reversed(self.halves)):
            yield from side.leave_each_out(outside.merge(other.merged))
