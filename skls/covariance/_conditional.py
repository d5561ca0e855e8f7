"""What the fitted rows say about a new one: c' C^-1 times their columns, and 1 - c' C^-1 c.

C is the correlation within the new row's group, and c that of its rows with the new one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_solve, cholesky

from .._runtime import Array, require_memory
from ._correlation import Correlation
from ._layout import Layout

_BLOCK = 512  # new rows that are correlated with a group at once


class Sites(NamedTuple):
    """Rows by their group's position in a layout, and their time or coordinates."""

    groups: Array
    places: Array

    def take(self, rows: Array) -> "Sites":
        return Sites(self.groups[rows], self.places[rows])

    def twins_of(self, new: "Sites") -> Array:
        """For each new row the first of these with its group and place, or -1."""
        places = np.concatenate([self.places, new.places]) + 0.0  # the sum turns -0 into 0
        codes = np.r_[self.groups, new.groups]
        for column in places.reshape(len(codes), -1).T:
            own, distinct = pd.factorize(column)
            codes = pd.factorize(codes * len(distinct) + own)[0]
        first, count = np.full(len(codes), -1), len(self.groups)
        first[codes[:count][::-1]] = np.arange(count)[::-1]
        return first[codes[count:]]


def condition(
    correlation: Correlation, old: Sites, columns: Array, new: Sites
) -> tuple[Array, Array]:
    """The columns' conditional means at the new rows, and the share of variance that remains.

    The old rows are sorted by group and time, and have every new row's group.
    """
    wanted = np.isin(old.groups, new.groups)
    old, columns = old.take(wanted), columns[wanted]
    labels, sizes = np.unique(old.groups, return_counts=True)
    means, remaining = np.empty((len(new.groups), columns.shape[1])), np.zeros(len(new.groups))
    apart = np.ones(len(new.groups), dtype=bool)
    if not correlation.allows_ties:  # then a row at a fitted time is that row
        twins = old.twins_of(new)
        apart = twins < 0
        means[~apart] = columns[twins[~apart]]
    if apart.any():
        new = Sites(np.searchsorted(labels, new.groups[apart]), new.places[apart])
        layout = Layout(sizes, old.places)
        found = correlation._condition_directly(layout, columns, new.groups, new.places)
        means[apart], remaining[apart] = found or _by_matrix(correlation, layout, columns, new)
    if remaining.min(initial=0) < -1e-4:
        raise ValueError(
            f"prediction='conditional' cannot add a row to its group: {correlation!r} would not "
            "be positive definite. Choose another structure, or prediction='marginal'."
        )
    return means, np.maximum(remaining, 0)


def _by_matrix(
    correlation: Correlation, layout: Layout, columns: Array, new: Sites
) -> tuple[Array, Array]:
    """With one Cholesky factor for all groups that have the same places."""
    means, remaining = np.empty((len(new.groups), columns.shape[1])), np.empty(len(new.groups))
    for places, rows in _by_pattern(layout, new.groups):
        size = len(places)
        require_memory((size, size), "Use smaller groups, or prediction='marginal'.", copies=4)
        factor = cholesky(correlation.matrix(places), lower=True)
        for block in np.array_split(rows, -(-len(rows) // max(_BLOCK, size // 4))):
            between = correlation._cross_matrix(places, new.places[block])
            weights = cho_solve((factor, True), between, check_finite=False)
            remaining[block] = 1 - np.einsum("sn,sn->n", between, weights)
            members = layout.starts[new.groups[block], None] + np.arange(size)
            entries = weights.T.ravel(), members.ravel(), size * np.arange(len(block) + 1)
            means[block] = sparse.csr_array(entries, (len(block), len(columns))) @ columns
    return means, remaining


def _by_pattern(layout: Layout, groups: Array) -> Iterator[tuple[Array, Array]]:
    """Each set of places, with the new rows whose group has it."""
    found: dict[bytes, tuple[Array, list[Array]]] = {}
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        start, size = layout.starts[groups[rows[0]]], layout.sizes[groups[rows[0]]]
        places = layout.times[start : start + size]
        found.setdefault(places.tobytes(), (places, []))[1].append(rows)
    for places, parts in found.values():
        yield places, np.concatenate(parts)
