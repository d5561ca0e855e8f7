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
from ._ar1 import AR1
from ._arma import ARMA
from ._base import Correlation
from ._exchangeable import Exchangeable
from ._layout import Layout
from ._spatial import Spatial
from ._state_space import Filter, Lower, Steps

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
        method = _by_matrix
        if isinstance(correlation, AR1 | ARMA) and correlation._has_own_slopes():
            method = _by_smoothing
        elif isinstance(correlation, Exchangeable) and correlation._has_own_slopes():
            method = _by_sums
        means[apart], remaining[apart] = method(
            correlation, Layout(sizes, old.places), columns, new
        )
    return means, np.maximum(remaining, 0)


def _by_sums(
    correlation: Correlation, layout: Layout, columns: Array, new: Sites
) -> tuple[Array, Array]:
    """Under Exchangeable each entry of C^-1 c is rho / (1 + (size - 1) rho)."""
    assert isinstance(correlation, Exchangeable)
    rho, sizes = correlation._rho(), layout.sizes[new.groups]
    weights = rho / (1 + (sizes - 1) * rho)
    remaining = 1 - sizes * rho * weights
    _require_valid(correlation, remaining)
    return weights[:, None] * np.add.reduceat(columns, layout.starts)[new.groups], remaining


def _by_smoothing(
    correlation: Correlation, layout: Layout, columns: Array, new: Sites
) -> tuple[Array, Array]:
    """Kalman's smoother, on the series with the new rows in it as unobserved ones."""
    assert isinstance(correlation, AR1 | ARMA)
    n = layout.n_rows
    groups = np.r_[np.repeat(np.arange(len(layout.sizes)), layout.sizes), new.groups]
    times = np.r_[layout.times, new.places]
    order = np.lexsort((times, groups))
    merged, observed = Layout(np.bincount(groups), times[order]), order < n
    steps = Steps(*correlation._transitions(merged.distinct_gaps), merged._gap_kinds)
    series = Filter(steps, observed)
    remaining = series.sd**2 * (1 - series.hindsight()[1])

    factor = Filter(
        Steps(*correlation._transitions(layout.distinct_gaps), layout._gap_kinds)
    ).factor
    solved = np.zeros((len(order), columns.shape[1]))
    solved[observed] = factor.times(factor.times(columns, inverse=True), True, inverse=True)
    # The lower triangle of the merged correlation; its diagonal meets zeros at the new rows.
    stationary = steps.noises[-1, 0, :1].copy()
    lower = Lower(series.factor.transitions, steps.kinds, stationary, np.zeros_like(series.lines))
    means = lower.times(solved) + lower.times(solved, transpose=True)
    positions = np.flatnonzero(~observed)[np.argsort(order[~observed])]
    return means[positions], remaining[positions]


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
            between = _between(correlation, places, new.places[block])
            weights = cho_solve((factor, True), between, check_finite=False)
            remaining[block] = 1 - np.einsum("sn,sn->n", between, weights)
            members = layout.starts[new.groups[block], None] + np.arange(size)
            entries = weights.T.ravel(), members.ravel(), size * np.arange(len(block) + 1)
            means[block] = sparse.csr_array(entries, (len(block), len(columns))) @ columns
    _require_valid(correlation, remaining)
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


def _between(correlation: Correlation, old: Array, new: Array) -> Array:
    """The correlations of a group's rows with new ones. `matrix` gets its times in order."""
    if isinstance(correlation, Spatial):
        return correlation._between(old, new)
    distinct, codes = np.unique(new, return_inverse=True)
    times = np.r_[old, distinct]
    order = np.argsort(times, kind="stable")
    positions = np.argsort(order)
    matrix = correlation.matrix(times[order])
    return matrix[np.ix_(positions[: len(old)], positions[len(old) :][codes])]


def _require_valid(correlation: Correlation, remaining: Array) -> None:
    if remaining.min() < -1e-4:
        raise ValueError(
            f"prediction='conditional' cannot add a row to its group: {correlation!r} would not "
            "be positive definite. Choose another structure, or prediction='marginal'."
        )
