"""How a splitter's folds cover the rows, and the merging of their summaries."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Array

Split = tuple[Array | None, Array]  # training rows, or None for all others, and test rows

NO_ROWS = np.empty(0, np.int32)
NO_SPLITS = (
    "cv must give at least one split with test rows, and training rows in every split; a row of "
    "weight zero does not count."
)


def read_splits(cv: Any, X: Array, y: Array, groups: Any, observed: Array) -> list[Split]:
    """The splits that test a row which the mask `observed` keeps."""
    from sklearn.model_selection import LeaveOneOut, check_cv  # slow to import

    splitter, everything = check_cv(cv), np.arange(len(X))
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
