"""How rows fall into groups and follow each other in time."""

from functools import cached_property
from typing import Any

import numpy as np

from .._runtime import Array


class Layout:
    """Rows sorted by group and, within a group, by time. A `Correlation` is handed one.

    Parameters
    ----------
    sizes : ndarray of shape (n_groups,)
        Rows in each group.
    times : ndarray of shape (n_samples,), optional
        By default a row's position in its group.
    """

    def __init__(self, sizes: Array, times: Array | None = None) -> None:
        self.sizes, self._given = sizes, times
        #: Each group's first row.
        self.starts = np.cumsum(sizes) - sizes
        self.n_rows = int(sizes.sum())
        self._time_names: dict[float, str] = {}  # as the user wrote them, if a structure asks
        self._coordinates: Array | None = None  # of each row, for a spatial structure
        self._derived: dict[Any, Any] = {}  # what structures compute once: distances, patterns

    @cached_property
    def times(self) -> Array:
        """Each row's time."""
        if self._given is not None:
            return self._given
        return np.arange(self.n_rows, dtype=np.float64) - np.repeat(self.starts, self.sizes)

    @cached_property
    def gaps(self) -> Array:
        """Time since the group's previous row; infinite for its first."""
        gaps = np.ones(self.n_rows) if self._given is None else np.diff(self._given, prepend=0.0)
        gaps[self.starts] = np.inf
        return gaps

    @cached_property
    def distinct_gaps(self) -> Array:
        """The finite `gaps` that occur, in rising order."""
        if self._given is None:
            return np.ones(int(self.sizes.max() > 1))
        return np.unique(self.gaps)[:-1]

    @cached_property
    def _gap_kinds(self) -> Array:
        """Each row's position in `distinct_gaps`; one past the end for a group's first."""
        return np.searchsorted(self.distinct_gaps, self.gaps)

    @cached_property
    def _distinct_times(self) -> Array:
        return np.unique(self.times)

    @cached_property
    def patterns(self) -> list[tuple[Array, Array]]:
        """Each distinct set of times, with the rows of the groups that have it, a group a line."""
        patterns = []
        for size in np.unique(self.sizes):
            rows = self.starts[self.sizes == size, None] + np.arange(size)
            rows = rows[np.lexsort(self.times[rows].T)]
            changes = np.flatnonzero(np.diff(self.times[rows], axis=0).any(axis=1)) + 1
            patterns += [(self.times[same[0]], same) for same in np.split(rows, changes)]
        return patterns
