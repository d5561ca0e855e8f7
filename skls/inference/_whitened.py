"""Clustered covariances of generalized least squares, by the groups of its own covariance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from .._runtime import Array
from ..linalg._internal import Design, semidefinite_root
from ._dependent import cluster_factor, require_clusters, sum_by
from ._estimates import Equation
from ._old import generalized_cr2


def clustered_equation(
    equation: Equation,
    design: Design,
    X: Array,
    y: Array,
    codes: Array,
    whiten: Callable[[Array], Array],
    cov_type: str,
    effects: Callable[[Array], Array] | None = None,
) -> Equation:
    """With the covariance "cluster" or "CR2". `whiten` keeps each row within its cluster.

    If a cluster's covariance is a multiple of the identity plus a matrix of low rank, `effects`
    takes a matrix of row positions to columns that span the latter.
    """
    first, p = int(equation.intercept), design.rank
    plain = design.coordinates(X)
    white = whiten(np.c_[plain, y - X @ equation.values[first:] - equation.values[:first].sum()])
    frame, triangle = np.linalg.qr(white[:, :p])
    inverse = solve_triangular(triangle, np.eye(p)) if p else triangle  # old scipy refuses p = 0
    parameters, residuals = design.parameters(inverse), white[:, p:]
    count, factor = codes.max() + 1, cluster_factor(len(y), p)
    if cov_type == "cluster":
        require_clusters(count, cov_type)
        scores = sum_by(codes, frame * residuals)
        root = parameters @ semidefinite_root(scores.T @ scores * count / (count - 1))
        df = np.full(len(root), count - 1.0)
        return replace(equation, root=root, loading=np.sqrt([factor]), df=df, freedom=None)

    if not p:  # nothing is estimated, so there is no bias to reduce and no contrast to match
        require_clusters(count, cov_type)
        return equation

    def spanning(rows: Array) -> Array:
        assert effects is not None
        return np.concatenate([plain[rows], effects(rows)], axis=-1)

    root, freedom = generalized_cr2(
        frame, residuals, codes, whiten, spanning if effects else None, parameters
    )
    loading = np.array([1.0 if len(y) > p else np.nan])
    return replace(equation, root=parameters @ root, loading=loading).with_freedom(freedom)
