"""R2 and the F test. They compare a fit with the mean, if the model can fit a constant."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc

from ..._runtime import Array, column_norms, norm, rounding_level
from ...inference._internal import Estimates, wald_test
from ...linalg import LeastSquaresSolution, RowSummary
from ...linalg._internal import RidgeSolution, solved_design
from .._absorbed import Overall
from .._schema import Schema


class Baseline(NamedTuple):
    """The model without slopes."""

    residual_norm: Array  # of each target
    rank: int  # one for the mean, zero for no model at all
    slopes: Array | None = None  # if X spans the constant: the combinations that it sets to zero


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


def goodness_of_fit(
    null: Baseline, solution: LeastSquaresSolution, df_resid: float, robust: Estimates | None
) -> dict[str, Any]:
    """Each statistic for every target. With `robust` estimates the F test is Wald's."""
    df, df_model = np.float64(df_resid), np.float64(solution.rank - null.rank)
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (solution.residual_norm / null.residual_norm) ** 2
        stats = {"r2": 1 - left, "r2_adjusted": 1 - left * (df + df_model) / df}
        if df_model > 0 and robust is None:
            stats["f_statistic"] = np.maximum(1 / left - 1, 0) * df / df_model
            stats["f_p_value"] = fdtrc(df_model, df, stats["f_statistic"])
        elif df_model > 0 and robust is not None:
            stats["f_statistic"], stats["f_p_value"] = _robust_f(robust, null.slopes)
    return stats


def penalised_r2(summary: RowSummary, solution: RidgeSolution, n_obs: float) -> dict[str, Any]:
    """Only a free intercept fits the mean, so without one the comparison is with zero."""
    totals = column_norms(summary.centred[:, summary.n_features :])
    df = np.float64(n_obs - solution.edf if n_obs > solution.edf else np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (solution.residual_norm / totals) ** 2
    return {"r2": 1 - left, "r2_adjusted": 1 - left * (n_obs - summary.intercept) / df}


def shown_statistics(
    by_target: dict[str, Array],
    schema: Schema,
    overall: Overall | None,
    residual_norm: Array,
    n_obs: float,
    df: float,
) -> dict[str, Any]:
    """The statistics of each target. With absorbed effects, those given are of the within parts."""
    counts = {}
    if overall is not None:
        r2 = overall.r2(by_target["r2"], residual_norm, n_obs, df)
        counts, by_target = overall.counts, {"sigma": by_target["sigma"]} | r2 | by_target | r2
    return counts | {name: schema.shaped(values) for name, values in by_target.items()}


def _robust_f(estimates: Estimates, slopes: Array | None) -> Array:
    """Each target's Wald statistic for `slopes @ parameters = 0`, above its p-value.

    By default all coefficients but the intercept are tested. Without a test both are NaN.
    """
    if slopes is None:
        first = estimates.equations[0]
        slopes = np.eye(len(first.values))[int(first.intercept) :]
    found = np.full((2, len(estimates.equations)), np.nan)
    for t, equation in enumerate(estimates.equations):
        with suppress(ValueError):
            found[:, t] = wald_test(Estimates([equation]), slopes, np.zeros(len(slopes)))[:2]
    return found
