"""The folds of Dask input. A fold's summary gives its test errors, and the others' its fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Rows, Source, is_dask, require_rows
from .._runtime import Array
from ..linalg import RowSummary
from ..linalg._internal import summarize_parts
from ._base import advising_on_nan
from ._model import Model, Settings
from ._routes import Fit
from ._splits import NO_ROWS, NO_SPLITS, Coverage, MergeTree
from ._tall import fit_summary
from ._validation import FoldSource, staged_errors

_Summaries = dict[int, RowSummary]  # by fold; -1 for the rows that none tests


def fold_labels(cv: Any, X: Any, y: Any, groups: Any) -> Any:
    """The fold that tests each row of a Dask X, or -1. Consecutive folds stay lazy."""
    from sklearn.model_selection import KFold, check_cv  # slow to import

    from .._data._dask import align, collect

    splitter, edges = check_cv(cv), align(X, {})[0].edges()
    n_rows = int(edges[-1])
    require_rows(n_rows)
    is_consecutive = type(splitter) is KFold and not splitter.shuffle and groups is None
    if is_consecutive and splitter.n_splits <= n_rows:
        return _consecutive_labels(splitter.n_splits, edges)
    y = collect(y, "y") if is_dask(y) else y
    groups = collect(groups, "groups") if is_dask(groups) else groups
    everything = np.arange(n_rows)
    given = splitter.split(np.empty((n_rows, 0)), y, groups)
    splits = ((everything[train], everything[test]) for train, test in given)
    coverage = Coverage.of(splits, np.ones(n_rows, dtype=bool))
    if not coverage.is_mergeable:
        raise ValueError(
            "cv cannot be used with Dask input unless its test sets are disjoint and each split "
            "trains on all other rows. Use KFold, GroupKFold or PredefinedSplit."
        )
    return coverage.test_fold


def _consecutive_labels(n_folds: int, edges: Array) -> Any:
    """As `KFold`, whose first folds take the rows that are left over."""
    import dask.array as da

    size, left_over = divmod(int(edges[-1]), n_folds)
    ends = np.cumsum([size + 1] * left_over + [size] * (n_folds - left_over))
    rows = da.arange(int(edges[-1]), chunks=(tuple(np.diff(edges).tolist()),))
    return rows.map_blocks(lambda block: np.searchsorted(ends, block, "right"), dtype=np.intp)


class SummaryFolds(FoldSource):
    """From one pass over a source whose per-row argument `cv` holds `fold_labels`."""

    def __init__(self, source: Source) -> None:
        with advising_on_nan():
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

    def refit(self, settings: Settings) -> Fit:
        """On all rows."""
        whole = self.tree.merged.merge(self.untested)
        return Fit(fit_summary(whole, settings), whole)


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
