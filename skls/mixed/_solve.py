"""The one entry to the mixed models' numerics. It picks the back end."""

from .._runtime import OnStep, holding_warnings, serial_blas
from ._one_factor import solve_one_factor, suits_one_factor
from ._problem import MixedProblem, MixedSolution
from ._row_tails import solve_row_tails
from ._search import Parameters, SearchSettings
from ._several_factors import refusing_exact_fit, solve_several_factors


def solve(
    problem: MixedProblem,
    start: MixedSolution | None = None,
    on_step: OnStep = lambda loglik: None,
) -> MixedSolution:
    """Reduce, maximise, and condition on the data. Warnings are returned, and not shown.

    `start` is a solution for the same terms, levels and structures. The search then climbs from
    its variances alone. `on_step` is told each log-likelihood, in the units of the data.
    """
    _check_residuals(problem)
    offset = 0.0 if problem.standardize.exact else problem.standardize.loglik_offset(problem.reml)
    settings = SearchSettings(
        problem.solver, problem.tol, problem.max_iter, lambda loglik: on_step(loglik + offset)
    )
    first = None if start is None else Parameters(start.covariance, start.theta)
    with serial_blas(), holding_warnings() as held, refusing_exact_fit():
        if suits_one_factor(problem):
            solution = solve_one_factor(problem, settings, first)
        elif problem.by_rows:
            solution = solve_row_tails(problem, settings, first)
        else:
            solution = solve_several_factors(problem, settings, first)
    return solution._replace(warnings=tuple(held))


def _check_residuals(problem: MixedProblem) -> None:
    """Without residuals, only a model with no variance but sigma's has a solution."""
    if not problem.standardize.exact:
        return
    structures = [s for s in (problem.correlation, problem.variance) if s is not None]
    if problem.factors[0].width or any(None in s._stats().values() for s in structures):
        raise ValueError(
            "The variances cannot be estimated: the regressors fit y exactly, in "
            f"{problem.standardize.summary.n_rows} sample(s)."
        )
