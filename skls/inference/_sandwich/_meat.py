"""The meat of a sandwich, and its form for independent clusters."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._runtime import Array, column_norms, nonzero
from ...linalg._internal import semidefinite_root
from .._freedom import Freedom


@dataclass(frozen=True)
class Meat:
    """The covariance of the scores' total, before any correction for the fitted parameters."""

    root: Array
    counts: tuple[int, ...] = ()  # of the clusters in each column
    n_times: int | None = None  # of a panel
    max_lag: int | None = None  # in a panel's steps of time
    freedom: Freedom | None = None  # if each contrast has degrees of freedom of its own
    exact_rows: Array | None = None  # the regressors of rows with leverage one
    warnings: tuple[str, ...] = ()
    #: For each cluster column, what each cluster adds to each parameter's variance under the
    #: working model, in any unit. Empty if no cluster can add much.
    variance_parts: tuple[Array, ...] = ()

    @property
    def n_clusters(self) -> int | None:
        """Of two columns, the smaller count."""
        return min(self.counts, default=None)

    @property
    def n_draws(self) -> int | None:
        """The times or clusters that the degrees of freedom count, if they do not count rows."""
        return self.n_times or self.n_clusters


def cluster_meat(sums: Array) -> Meat:
    """G / (G - 1) sum_g s_g s_g', from a row of summed scores for each of G clusters."""
    require_clusters(len(sums), "cluster")
    return Meat(semidefinite_root(_products(sums)), (len(sums),))


def two_way_meat(sums: Array, first: Array, second: Array) -> Meat:
    """M_1 + M_2 - M_12, from the summed scores of the cells and their codes in either column."""
    by_first, by_second = sum_by(first, sums), sum_by(second, sums)
    counts = len(by_first), len(by_second)
    require_clusters(min(counts), "cluster")
    values, vectors = np.linalg.eigh(_products(by_first) + _products(by_second) - _products(sums))
    level = 1e-12 * np.abs(values).max(initial=0)
    root = vectors[:, values > level] * np.sqrt(values[values > level])
    if not (values < -level).any():
        return Meat(root, counts)
    warning = (
        "The covariance clustered by two columns has negative eigenvalues. They are set to "
        "zero, which widens the standard errors. Cluster by one column to avoid that."
    )
    return Meat(root, counts, warnings=(warning,))


def squared_influence(regressors: Array, bread: Array) -> Array:
    """What each white row adds to each parameter's variance, in units that cannot overflow."""
    influence = regressors @ (bread.T / nonzero(column_norms(bread.T)))
    return np.square(influence, out=influence)


def require_clusters(count: int, cov_type: str) -> None:
    """Refuse a single cluster, whose scores add up to zero."""
    if count < 2:
        raise ValueError(f"cov_type={cov_type!r} needs at least two groups or clusters of rows.")


def sum_by(codes: Array, values: Array) -> Array:
    """Add up the rows of `values` that share a code."""
    n = len(codes)
    shape = codes.max(initial=-1) + 1, n
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=shape) @ values


def _products(sums: Array) -> Array:
    return sums.T @ sums * (len(sums) / (len(sums) - 1))
