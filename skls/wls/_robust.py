"""Heteroscedasticity-consistent covariances, HC0 to HC3."""

from contextlib import suppress

import numpy as np

from .._data import Rows, Source
from .._runtime import Array, nonzero
from ..inference._internal import Estimates, score_products, wald_test
from ..linalg import LeastSquaresSolution, RowSummary
from ..linalg._internal import semidefinite_root, solved_design

_LEVERAGE_POWER = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}


def robust_roots(
    source: Source,
    summary: RowSummary,
    solution: LeastSquaresSolution,
    cov_type: str,
    frequency: bool,
    n_obs: float,
) -> list[Array]:
    """Each target's rows of a root of the joint covariance, from one more pass."""
    design, units = solved_design(solution), nonzero(solution.residual_norm)
    slopes = solution.params[int(design.intercept) :]
    means, p = summary.means, summary.n_features

    def meat_of(part: Rows) -> Array:
        X, Y = part.table.numeric(), part.Y

        def scores(rows: slice) -> Array:
            weights = np.ones(len(X[rows])) if part.weights is None else part.weights[rows]
            roots = np.sqrt(weights)[:, None]
            frame = design.coordinates(X[rows]) * roots
            residuals = ((Y[rows] - means[p:]) - (X[rows] - means[:p]) @ slopes) / units
            leverage = np.einsum("ij,ij->i", frame, frame)
            if frequency:  # a row of weight w stands for w rows that share its leverage
                leverage /= nonzero(weights)
            else:
                residuals *= roots
            # A row of leverage one is fitted exactly, and says nothing about the variance.
            slack = np.where(leverage < 1 - 1e-10, 1 - leverage, 1.0)
            residuals /= (slack ** _LEVERAGE_POWER[cov_type])[:, None]
            return (residuals[:, :, None] * frame[:, None, :]).reshape(len(frame), n_scores)

        n_scores = len(units) * design.rank
        return score_products(scores, len(X), n_scores)

    root = semidefinite_root(source.reduce(meat_of, np.add))
    if n_obs <= design.rank:
        root = np.full((len(root), 1), np.nan)
    elif cov_type == "HC1":
        root *= np.sqrt(n_obs / (n_obs - design.rank))
    return [design.parameters(part) * unit for part, unit in zip(np.split(root, len(units)), units)]


def robust_f(estimates: Estimates) -> Array:
    """Each target's Wald statistic for all slopes being zero; NaN where there is no such test."""
    found = np.full(len(estimates.equations), np.nan)
    for t, equation in enumerate(estimates.equations):
        slopes = np.eye(len(equation.values))[int(equation.intercept) :]
        with suppress(ValueError):
            found[t] = wald_test(Estimates([equation]), slopes, np.zeros(len(slopes))).statistic
    return found
