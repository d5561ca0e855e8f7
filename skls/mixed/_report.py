"""From a solution in standardised coordinates to what the summary shows."""

import numpy as np
from scipy.linalg import lstsq

from .._runtime import Array
from ..inference._internal import Equation, Variation
from ._problem import MixedProblem, MixedSolution


def equation_of(
    problem: MixedProblem, solution: MixedSolution, df_method: str, by_levels: Array
) -> Equation:
    """The coefficients with their covariance and their degrees of freedom."""
    standardize = problem.standardize
    design, residual = standardize.design, standardize.summary.n_rows - standardize.design.rank
    sd = standardize.unit * solution.sigma if residual > 0 else np.nan
    df = by_levels if df_method == "between-within" else np.full(len(by_levels), residual)
    if problem.cov_type == "cluster":
        df = np.minimum(df, len(solution.weights) - 1)
    values, root = (
        standardize.parameters(solution.beta),
        design.parameters(solution.root * standardize.root_n),
    )
    equation = Equation.of(design, problem.roles.features, values, root, [sd], df)
    if df_method in ("between-within", "residual") or problem.cov_type == "cluster" or not sd > 0:
        return equation
    sensitivity = solution.sensitivity.get()
    plain = design.parameters(sensitivity.axes * standardize.root_n) * sd
    turn = None
    if not np.array_equal(solution.root, sensitivity.axes):
        turn = lstsq(solution.root, sensitivity.axes, lapack_driver="gelsy", check_finite=False)[0]
    is_adjusted = problem.kenward_roger or problem.cov_type == "auto"
    variation = Variation(
        plain,
        sensitivity.slopes,
        sensitivity.covariance,
        residual,
        problem.kenward_roger,
        turn,
        None if is_adjusted else sensitivity.excess,
    )
    return equation.with_freedom(variation)


def variance_shares(
    problem: MixedProblem, solution: MixedSolution, coef: Array
) -> dict[str, float]:
    """The intraclass correlation and the two R2 of Nakagawa and Schielzeth, with Johnson's slopes.

    The effects' variance is the mean of z'Dz over the rows, which for standardised Z is D's trace.
    """
    standardize, errors = problem.standardize, solution.errors
    if not problem.factors[0].width:
        return {}
    random = sum(float(effects.spreads[-1].trace()) for effects in solution.random.effects)
    log_sd = None if errors is None else errors.log_sd(solution.theta)
    noise = 1.0 if log_sd is None else float(np.exp(2 * log_sd).mean())
    fixed = (
        standardize.spread_of(coef[problem.roles.features]) / (standardize.unit * solution.sigma)
    ) ** 2
    if solution.df is not None and not problem.by_rows:
        # The t family's variances are its squared scales times df / (df - 2).
        fixed *= max(1 - 2 / solution.df, 0.0)
    total = fixed + random + noise
    return {
        "icc": random / (random + noise),
        "r2_marginal": fixed / total,
        "r2_conditional": 1 - noise / total,
    }
