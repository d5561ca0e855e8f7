"""Sandwiches of a model with groups of its own, which are the clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ..._runtime import Array, column_norms, nonzero, require_memory
from ...linalg._internal import Design
from .._estimates import Estimates
from ._assembly import Bread, Sandwich, assemble
from ._cr2 import generalized_cr2
from ._meat import cluster_meat, squared_influence, sum_by


def cluster_sandwich(
    classical: Estimates,
    bread: Array,
    scores: Array,
    n_obs: float,
    corrected: bool = True,
    variances: Callable[[Array], Array] | None = None,
) -> Sandwich:
    """For one equation, from a row of scores for each cluster. See `assemble` for `corrected`.

    `variances` takes rows of weights on the scores to their variances in each cluster, under the
    model.
    """
    whole, meat = Bread([bread], n_obs, scores.shape[1]), cluster_meat(scores)
    if variances is not None:
        parts = variances(bread / nonzero(column_norms(bread.T))[:, None])
        meat = replace(meat, variance_parts=(parts,))
    return assemble(classical, "cluster", whole, meat, corrected)


@dataclass(frozen=True)
class WhitenedRows:
    """The data of a generalized least-squares fit whose covariance keeps the clusters apart."""

    X: Array
    y: Array
    order: Array  # the positions of the observations
    clusters: Array  # their codes
    whiten: Callable[[Array], Array]  # takes all rows to a white row for each observation
    #: If the covariance is a multiple of the identity plus random effects: for each of their
    #: factors, the observations' Z and level codes. CR2 then decomposes no whole cluster.
    effects: list[tuple[Array, Array]] | None = None

    def white(self, columns: Array) -> Array:
        """`whiten`, for columns with a row for each observation."""
        spread = np.zeros((len(self.y), columns.shape[1]))
        spread[self.order] = columns
        return self.whiten(spread)


def whitened_sandwich(
    classical: Estimates, cov_type: str, design: Design, rows: WhitenedRows
) -> Sandwich:
    """With the `cov_type` "cluster" or "CR2", for one equation."""
    (equation,), rank = classical.equations, design.rank
    X, y, first = rows.X[rows.order], rows.y[rows.order], int(equation.intercept)
    plain = design.coordinates(X)
    errors = y - X @ equation.values[first:] - equation.values[:first].sum()
    white = rows.white(np.c_[plain, errors])
    (frame, triangle), residuals = np.linalg.qr(white[:, :rank]), white[:, rank:]
    # Old scipy refuses an empty triangle.
    bread = design.parameters(solve_triangular(triangle, np.eye(rank)) if rank else triangle)
    if cov_type == "cluster":
        meat = cluster_meat(sum_by(rows.clusters, frame * residuals))
    else:
        spanning = None if rows.effects is None else _spanning(plain, rows.effects, rows.clusters)
        meat = generalized_cr2(frame, residuals, rows.clusters, rows.white, spanning, bread)
    meat = replace(meat, variance_parts=(sum_by(rows.clusters, squared_influence(frame, bread)),))
    return assemble(classical, cov_type, Bread([bread], len(y), rank), meat)


def _spanning(
    regressors: Array, effects: list[tuple[Array, Array]], clusters: Array
) -> Callable[[Array], Array]:
    """From a batch of clusters' row positions to their regressors and their effects' design."""
    within = [(Z, _levels_within(codes, clusters)) for Z, codes in effects]

    def columns(rows: Array) -> Array:
        parts = [regressors[rows]]
        for Z, levels in within:
            n_levels, width = levels[rows].max() + 1, Z.shape[1]
            require_memory((*rows.shape, n_levels, width), "Use cov_type='cluster'.", copies=4)
            is_at = levels[rows][..., None] == np.arange(n_levels)
            part = np.where(is_at[..., None], Z[rows][:, :, None], 0.0)
            parts.append(part.reshape(*rows.shape, n_levels * width))
        return np.concatenate(parts, axis=-1)

    return columns


def _levels_within(codes: Array, clusters: Array) -> Array:
    """Each row's level of a nested factor, counted from zero within its cluster."""
    parents = np.zeros(codes.max() + 1, dtype=np.intp)
    parents[codes] = clusters
    order, places = np.argsort(parents, kind="stable"), np.empty_like(parents)
    places[order] = np.arange(len(order)) - np.searchsorted(parents[order], parents[order])
    return places[codes]
