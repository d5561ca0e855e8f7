"""The distances within each group of rows, and the factors of correlations at them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..._runtime import Array, require_memory
from .._dense_slopes import invert_lower
from ._kernels import distances

_MAX_STACKED = 48  # rows of a group; larger ones repay a LAPACK call each
_CHUNK = 2**16  # entries whose temporaries stay in the cache
_COPIES = 6  # distances, factor, inverse, slope, their product, and one being replaced


class GroupStack(NamedTuple):
    """Groups of one size s: their rows, a group a line, and distances of shape (groups, s, s).

    If the groups share their distances, the first axis has length one.
    """

    members: Array
    distances: Array

    def gather(self, rows: Array) -> Array:
        """The groups' rows, one matrix for each of `distances`; side by side if it is shared."""
        if len(self.distances) > 1:
            return rows[self.members]
        return rows[self.members.T].reshape(1, self.members.shape[1], -1)

    def scatter(self, values: Array, out: Array) -> None:
        """Undo `gather`."""
        if len(self.distances) > 1:
            out[self.members] = values
        else:
            out[self.members.T] = values.reshape(*self.members.T.shape, out.shape[1])

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        """A function of each distance."""
        flat, values = self.distances.ravel(), np.empty(self.distances.size)
        for start in range(0, len(flat), _CHUNK):
            values[start : start + _CHUNK] = function(flat[start : start + _CHUNK])
        return values.reshape(self.distances.shape)


class Places:
    """The coordinates of rows that are sorted by group."""

    def __init__(self, coordinates: Array, sizes: Array, metric: str) -> None:
        self.coordinates, self.sizes, self.metric = coordinates, sizes, metric
        self.stacks = list(self._stacks())
        #: The latest factors, by the parameters that gave them. Likelihood and score share them.
        self.latest: dict[Any, list[StackFactor]] = {}

    def _stacks(self) -> Iterator[GroupStack]:
        starts, parts = np.cumsum(self.sizes) - self.sizes, []
        for size in np.unique(self.sizes):
            members = starts[self.sizes == size, None] + np.arange(size)
            places = self.coordinates[members]
            if (places == places[0]).all():
                parts.append((members, places[:1]))
            elif size <= _MAX_STACKED:
                parts.append((members, places))
            else:
                parts += zip(members[:, None], places[:, None])
        largest = int(self.sizes.max())
        remedy = (
            f"Spatial's largest group has {largest} rows. Fit a sample of the rows, or split "
            "them into regions with group_column."
        )
        require_memory((largest, largest), remedy, _COPIES)
        entries = sum(len(places) * places.shape[1] ** 2 for _, places in parts)
        require_memory((entries // largest, largest), remedy, _COPIES)
        for members, places in parts:
            count, size, _ = places.shape
            between, step = np.empty((count, size, size)), max(_CHUNK // (count * size), 1)
            for at in range(0, size, step):
                between[:, at : at + step] = distances(
                    places[:, at : at + step], places, self.metric
                )
            yield GroupStack(members, between)

    @cached_property
    def _neighbours(self) -> Array:
        """Each row's distance to the nearest other place of its group, if there is one."""
        nearest = np.concatenate(
            [
                np.min(stack.distances, axis=2, where=stack.distances > 0, initial=np.inf).ravel()
                for stack in self.stacks
            ]
        )
        return nearest[np.isfinite(nearest)]

    @cached_property
    def shortest(self) -> float:
        """The least distance that is not zero."""
        return float(self._neighbours.min())

    @cached_property
    def spacing(self) -> float:
        """The median distance to the nearest other place."""
        return float(np.median(self._neighbours))

    @cached_property
    def diameter(self) -> float:
        """The largest distance."""
        return max(float(stack.distances.max()) for stack in self.stacks)

    @cached_property
    def repeated(self) -> Array | None:
        """Two rows of one group at the same place, if there are any."""
        for members, between in self.stacks:
            same = between == 0
            if np.count_nonzero(same) > len(between) * members.shape[1]:
                group, first, second = np.argwhere(np.triu(same, 1))[0]
                return members[group, [first, second]]
        return None


class StackFactor:
    """The lower Cholesky factors L of a stack's correlation matrices C, which it overwrites."""

    def __init__(self, matrices: Array) -> None:
        self._is_single = len(matrices) == 1
        if self._is_single:
            lower, failed = lapack.dpotrf(matrices[0].T, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self.lower = lower[None]
        else:
            self.lower = np.linalg.cholesky(matrices)
        self.pivots = np.einsum("gss->gs", self.lower)

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """L^-1 rows, or L^-T rows."""
        if self._is_single:
            solved = blas.dtrsm(1, self.lower[0], rows[0].T, side=1, lower=1, trans_a=not transpose)
            return solved.T[None]
        return (self._whitener.transpose(0, 2, 1) if transpose else self._whitener) @ rows

    def multiply(self, rows: Array, transpose: bool = False) -> Array:
        """L rows, or L' rows."""
        return (self.lower.transpose(0, 2, 1) if transpose else self.lower) @ rows

    @cached_property
    def inverse(self) -> Array:
        """C^-1, whose entries the traces of the score need."""
        if not self._is_single:
            return self._whitener.transpose(0, 2, 1) @ self._whitener
        inverse = lapack.dpotri(self.lower[0], lower=True)[0]
        for start in range(0, len(inverse), 256):  # mirror the lower triangle, a panel at a time
            panel, below = slice(start, start + 256), slice(start + 256, None)
            inverse[panel, panel] += np.tril(inverse[panel, panel], -1).T
            inverse[panel, below] = inverse[below, panel].T
        return inverse.T[None]

    @cached_property
    def _whitener(self) -> Array:
        return invert_lower(self.lower)
