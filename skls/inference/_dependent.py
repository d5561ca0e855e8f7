"""Sandwich covariances for rows that depend on each other: in clusters, or over time."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._data import Rows, Source, Table, check_labels, encode, join_labels, times_in
from .._runtime import Array, require_memory, warn
from ..linalg._internal import semidefinite_root

#: Yields blocks of observations: their positions among the rows, and their scores.
Scores = Callable[[Rows], Iterable[tuple[Array, Array]]]
_FEW_CLUSTERS = 15


class Meat(NamedTuple):
    """A root of the scores' covariance, and the degrees of freedom that it leaves."""

    root: Array
    df: float


class _Cells(NamedTuple):
    """The sum of the scores for each combination of cluster labels."""

    labels: list[Array]
    sums: Array

    def merge(self, other: "_Cells") -> "_Cells":
        codes, labels = _cells([join_labels(pair) for pair in zip(self.labels, other.labels)])
        return _Cells(labels, sum_by(codes, np.vstack([self.sums, other.sums])))


def sum_by(codes: Array, values: Array) -> Array:
    """Add up the rows of `values` that share a code."""
    n = len(codes)
    shape = codes.max(initial=-1) + 1, n
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=shape) @ values


def cluster_labels(table: Table, column: Any) -> Any:
    """A cluster column's labels, checked."""
    j = table.locate(column, "cluster_column")
    return check_labels(table.column(j), table.n_rows, f"The cluster column {table.names[j]!r}")


def require_clusters(count: int, cov_type: str) -> None:
    """Refuse a single cluster, and warn if there are too few for the plain sandwich."""
    if count < 2:
        raise ValueError(f"cov_type={cov_type!r} needs at least two groups or clusters of rows.")
    if cov_type == "cluster" and count < _FEW_CLUSTERS:
        warn(
            f"With only {count} clusters, cov_type='cluster' tends to give standard errors that "
            "are too small. cov_type='CR2' corrects that, for one cluster column and a single "
            "equation with normal errors."
        )


def cluster_factor(n_obs: float, rank: int) -> float:
    """HC1's share of the correction, (n - 1) / (n - rank); NaN without residuals."""
    return (n_obs - 1) / (n_obs - rank) if n_obs > rank else np.nan


def clustered_meat(
    source: Source, columns: Sequence[Any], scores: Scores, width: int, n_obs: float, rank: int
) -> Meat:
    """(n - 1) / (n - rank) times M, for M = G / (G - 1) sum_g s_g s_g' over the clusters' scores.

    With two columns it is M_1 + M_2 - M_12, where the last is clustered by both at once.
    """
    require_memory((width, width), "Use cov_type='classical'.", copies=6)

    def of_part(rows: Rows) -> _Cells:
        codes, labels = _cells([cluster_labels(rows.table, column) for column in columns])
        sums, observed = np.zeros((len(labels[0]), width)), np.zeros(len(labels[0]), dtype=bool)
        for positions, block in scores(rows):
            local, present = pd.factorize(codes[positions])
            sums[present] += sum_by(local, block)
            observed[present] = True
        return _Cells([own[observed] for own in labels], sums[observed])

    cells = source.reduce(of_part, _Cells.merge)
    margins = [cells.sums]
    if len(columns) == 2:
        margins = [sum_by(encode(own)[0], cells.sums) for own in cells.labels]
    count = min(map(len, margins))
    require_clusters(count, "cluster")
    if len(columns) == 1:
        root = semidefinite_root(_products(cells.sums))
    else:
        root = _positive_root(_products(margins[0]) + _products(margins[1]) - _products(cells.sums))
    return _scaled(root, cluster_factor(n_obs, rank), count - 1)


def hac_meat(
    rows: Rows,
    time_column: Any,
    max_lag: int | None,
    scores: Scores,
    width: int,
    n_obs: float,
    rank: int,
) -> Meat:
    """Newey and West's n / (n - rank) sum_ij max(1 - |i - j| / (L + 1), 0) s_i s_j'.

    That sum is the cross-product of all moving sums of L + 1 scores, divided by L + 1.
    """
    n_rows = rows.table.n_rows
    require_memory((max(n_rows, width), width), "Use cov_type='cluster' by periods.", copies=4)
    series, observed = np.zeros((n_rows, width)), np.zeros(n_rows, dtype=bool)
    for positions, block in scores(rows):
        series[positions], observed[positions] = block, True
    order = _time_order(rows.table, time_column, np.flatnonzero(observed))
    n = len(order)
    lag = min(int(4 * (n / 100) ** (2 / 9)), n - 1) if max_lag is None else max_lag
    if lag >= n:
        raise ValueError(f"max_lag={lag} must be less than the number of observed rows, {n}.")
    totals = np.cumsum(series[order], axis=0)
    windows = np.vstack([totals, np.tile(totals[-1], (lag, 1))])
    windows[lag + 1 :] -= totals[:-1]
    factor = n_obs / (n_obs - rank) if n_obs > rank else np.nan
    return _scaled(semidefinite_root(windows.T @ windows), factor / (lag + 1), max(n_obs - rank, 0))


def _time_order(table: Table, column: Any, observed: Array) -> Array:
    if column is None:
        return observed
    j = table.locate(column, "time_column")
    what = f"The time column {table.names[j]!r}"
    times = times_in(table, j)[observed]
    order = np.argsort(times, kind="stable")
    if not np.diff(times[order]).all():
        warn(
            f"{what} has equal times, whose rows cov_type='HAC' takes in their given order. For a "
            "panel, use cov_type='cluster'."
        )
    return observed[order]


def _cells(columns: list[Any]) -> tuple[Array, list[Array]]:
    """Each row's combination of labels as a code, and each column's label for every code."""
    codes, first = encode(columns[0])
    if len(columns) == 1:
        return codes, [first]
    others, second = encode(columns[1])
    codes, pairs = pd.factorize(codes.astype(np.int64) * len(second) + others)
    return codes, [first[pairs // len(second)], second[pairs % len(second)]]


def _products(sums: Array) -> Array:
    return sums.T @ sums * (len(sums) / (len(sums) - 1))


def _positive_root(meat: Array) -> Array:
    values, vectors = np.linalg.eigh(meat)
    level = 1e-12 * np.abs(values).max(initial=0)
    if (values < -level).any():
        warn(
            "The covariance clustered by two columns has negative eigenvalues. They are set to "
            "zero, which widens the standard errors. Cluster by one column to avoid that."
        )
    return vectors[:, values > level] * np.sqrt(values[values > level])


def _scaled(root: Array, factor: float, df: float) -> Meat:
    if not root.shape[1]:
        root = np.zeros((len(root), 1))
    return Meat(root * np.sqrt(factor), df)
