"""A splitter's folds, in memory or over Dask input, and how they cover the rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data import is_dask, require_rows
from .._runtime import Array

Split = tuple[Array | None, Array]  # training rows, or None for all others, and test rows

NO_ROWS = np.empty(0, np.int32)
NO_SPLITS = (
    "cv must give at least one split with test rows, and training rows in every split; a row of "
    "weight zero does not count."
)


def read_splits(cv: Any, X: Any, y: Array, groups: Any, observed: Array) -> list[Split]:
    """The splits that test a row which the mask `observed` keeps."""
    from sklearn.model_selection import LeaveOneOut, check_cv  # slow to import

    splitter, everything = check_cv(cv), np.arange(len(y))
    splits: list[Split]
    if type(splitter) is LeaveOneOut and groups is None:  # whose indices would number n^2
        splits = [(None, test) for test in everything[observed, None]]
        can_train = len(splits) > 1
    else:
        given = splitter.split(X, y, groups)
        splits = [(everything[train], everything[test]) for train, test in given]
        splits = [(train, test) for train, test in splits if observed[test].any()]
        can_train = all(observed[train].any() for train, _ in splits)
    if not splits or not can_train:
        raise ValueError(NO_SPLITS)
    return splits


def times_trained(split: Split, n_rows: int) -> Array:
    """How often each row is among the training rows."""
    train, test = split
    if train is None:
        return 1 - np.bincount(test, minlength=n_rows)
    return np.bincount(train, minlength=n_rows)


class Coverage(NamedTuple):
    """What the splits do with each row."""

    times_tested: Array
    test_fold: Array  # the last fold that tests the row, or -1
    is_mergeable: bool  # whether no observation is tested twice, and each fold trains on the rest
    repeats: int  # how many partitions of the observations the folds amount to; zero if none

    @classmethod
    def of(cls, splits: Iterable[Split], observed: Array) -> "Coverage":
        """Only the rows that the mask `observed` keeps need to be covered."""
        n_rows, complementary = len(observed), True
        times, test_fold = np.zeros(n_rows, np.int32), np.full(n_rows, -1, np.int32)
        for fold, (train, test) in enumerate(splits):
            if complementary and train is not None:
                uses = np.bincount(np.concatenate([train, test]), minlength=n_rows)
                complementary = not ((uses != 1) & observed).any()
            times[test] += 1
            test_fold[test] = fold
        fewest, most = int(times[observed].min()), int(times[observed].max())
        repeats = most if complementary and fewest == most else 0
        return cls(times, test_fold, complementary and most == 1, repeats)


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
