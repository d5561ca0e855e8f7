"""How the levels of factors meet in the rows: singletons, components and nesting."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._runtime import SMALL, Array
from ._kernels import find_roots


@dataclass(frozen=True)
class Singletons:
    """The rows that an effect of their own fits exactly, in the order in which they were found."""

    rows: Array
    #: A factor, and the part of `rows` that is alone in its levels once the earlier parts are gone.
    rounds: list[tuple[int, slice]]

    def fill(self, effects: Sequence[Array], codes: Sequence[Array], values: Array) -> None:
        """Set those levels' effects so that each of `rows`, with these codes, gets its value."""
        for factor, at in reversed(self.rounds):
            fitted = sum(own[levels[at]] for own, levels in zip(effects, codes))
            effects[factor][codes[factor][at]] += values[at] - fitted


def find_singletons(
    codes: Sequence[Array], sizes: Sequence[int], counts: Array | None = None
) -> Singletons:
    """Take out rows that are alone in a level, until none is. One with a count above 1 is not.

    A level keeps the sum of its rows' positions, which names the last of them. So a round costs
    only as much as the rows that it takes out, and a long chain takes linear time.
    """
    copies = None if counts is None else 1.0 + (counts > 1)
    left = [np.bincount(own, copies, size) for own, size in zip(codes, sizes)]
    waiting = [[np.flatnonzero(own == 1)] for own in left]
    found: list[Array] = [np.zeros(0, dtype=np.intp)]
    rounds: list[tuple[int, slice]] = []
    if not any(len(levels) for (levels,) in waiting):
        return Singletons(found[0], rounds)
    positions = [np.zeros(size, dtype=np.intp) for size in sizes]
    for own, total in zip(codes, positions):
        np.add.at(total, own, np.arange(len(own)))
    n_found = 0
    while any(waiting):
        factor = next(f for f, levels in enumerate(waiting) if levels)
        levels, waiting[factor] = np.unique(np.concatenate(waiting[factor])), []
        rows = positions[factor][levels[left[factor][levels] == 1]]
        if not len(rows):
            continue
        found.append(rows)
        rounds.append((factor, slice(n_found, n_found + len(rows))))
        n_found += len(rows)
        for f, own in enumerate(codes):
            np.subtract.at(left[f], own[rows], 1)
            np.subtract.at(positions[f], own[rows], rows)
            if f != factor:
                waiting[f].append(own[rows])
    return Singletons(np.concatenate(found), rounds)


def components(
    first: Array, second: Array, size_first: int, size_second: int
) -> tuple[Array, Array]:
    """The connected component of each level of two factors, from 0 on; -1 for an empty level."""
    size = size_first + size_second
    first, second = (np.ascontiguousarray(own, dtype=np.intp) for own in (first, second))
    if len(first) > SMALL:
        labels = find_roots(first, second, size_first, size_second)
    else:
        ends = first, second + size_first
        graph = sparse.coo_matrix((np.ones(len(first)), ends), shape=(size, size))
        labels = connected_components(graph, directed=False)[1]
        labels[np.bincount(np.concatenate(ends), minlength=size) == 0] = -1
    ranks = np.cumsum(np.bincount(labels[labels >= 0], minlength=1) > 0) - 1
    labels = np.where(labels < 0, -1, ranks[labels])
    return labels[:size_first], labels[size_first:]


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    for rows in (slice(8192), slice(None)):  # the first rows mostly settle it
        own = inner[rows]
        around = np.empty(int(own.max(initial=0)) + 1, dtype=outer.dtype)
        around[own] = outer[rows]
        if not np.array_equal(around[own], outer[rows]):
            return False
    return True
