"""What R2 and the F test compare a fit with: the mean, if the model can fit a constant."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._data import Rows
from .._runtime import Array, column_norms, norm, rounding_level, row_blocks
from ..linalg import LeastSquaresSolution, RowSummary
from ..linalg._internal import solved_design


class Baseline(NamedTuple):
    """The model without slopes."""

    residual_norm: Array  # of each target
    rank: int  # one for the mean, zero for no model at all
    slopes: Array | None = None  # if X spans the constant: the combinations that it sets to zero


def column_sums(rows: Rows, columns: list[int] | None) -> Array:
    """X'w, which a summary without an intercept lacks."""
    X = rows.table.matrix(columns)
    weights = np.ones(len(X)) if rows.weights is None else rows.weights
    sums = np.zeros(X.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for at in row_blocks(*X.shape):
            sums += weights[at] @ X[at]
    return sums


def baseline(summary: RowSummary, solution: LeastSquaresSolution, sums: Array | None) -> Baseline:
    """`sums` is X'w for a fit without an intercept.

    The unit constant has the coordinates u = basis' X'w / sqrt(sum w) in the span of X, and lies
    in it if |u| = 1. What X explains across u is then what it explains beyond the mean.
    """
    p, design = summary.n_features, solved_design(solution)
    plain = Baseline(column_norms(summary.centred[:, p:]), int(summary.intercept))
    if sums is None or not np.isfinite(sums).all():
        return plain
    constant = sums @ design.basis / summary.sum_weights**0.5
    growth = design.spread**2 if summary.method == "cholesky" else design.spread
    if abs(1 - norm(constant)) > np.clip(rounding_level(summary.n_rows, p) * growth, 1e-12, 1e-6):
        return plain
    across = null_space(constant[None]).T @ design.frame.T @ summary.triangle
    return Baseline(np.hypot(solution.residual_norm, column_norms(across[:, p:])), 1, across[:, :p])
