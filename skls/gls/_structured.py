"""Fits whose covariance is described by structures, with parameters to estimate."""

from functools import partial
from typing import NamedTuple

from .._base import Moments, Outcome, error_components, fit_in_rounds
from .._data import require_rows
from .._runtime import Array, Later, Optimum, may_wait, progress, serial_blas, warn
from ..covariance._internal import ErrorModel, Round
from ..exceptions import InferenceWarning
from ..linalg._internal import BlockFit
from ._problem import GeneralizedOptions, GeneralizedProblem, Nesting, Solution
from ._profile import Profile
from ._sensitivity import Uncertainty, between_within, uncertainty_of


class _Maximum(NamedTuple):
    profile: Profile
    optimum: Optimum
    fit: BlockFit
    waits: bool  # whether the profile is small, and shares nothing with the user's data


def solve_structured(
    problem: GeneralizedProblem, options: GeneralizedOptions, start: Array | None
) -> Solution:
    """Search from the structures' parameters `start`, or else from their own starts."""
    rows, intercept = problem.rows, problem.batch.intercept
    require_rows(rows.n_observations)
    solve_round = partial(_solve_round, problem, options, problem.group_codes())
    rounds = fit_in_rounds(solve_round, options.variance, options.tol, options.max_iter, start)
    profile, optimum, fit, waits = rounds.result
    errors, df = profile.errors, None
    if options.df_method == "between-within" and options.correlation is not None:
        features, layout = problem.roles.features, errors.layout
        X = rows.table.numeric(features)[errors.order]
        varies = (X[layout.starts].repeat(layout.sizes, axis=0) != X).any(axis=0)
        varying = problem.batch.schema.whole_terms(varies, features)
        df = between_within(X, varying, layout, intercept, fit.design.rank)
    return Solution(
        fit,
        total_sd=fit.tally.n_rows**0.5,
        nesting=_nesting(problem, profile, waits),
        errors=errors,
        optimum=optimum,
        uncertainty=_uncertainty(profile, optimum.x, options.df_method, waits),
        df=df,
        n_rounds=rounds.n_rounds,
        settled=rounds.settled,
        waits=waits,
    )


def _solve_round(
    problem: GeneralizedProblem, options: GeneralizedOptions, codes: Array | None, earlier: Round
) -> Outcome:
    rows, roles = problem.rows, problem.roles
    errors = ErrorModel(
        options.correlation, options.variance, roles, rows.table, codes, rows.weights, earlier
    )
    if options.alpha and errors.size:
        raise ValueError(
            f"correlation={options.correlation!r} cannot be used with alpha={options.alpha!r}: a "
            "penalty needs a known covariance. Fix the correlation's parameters, as in AR1(0.5)."
        )
    X, Y = rows.table.numeric(roles.features), rows.Y
    waits = may_wait(X.size + Y.size + _matrix_entries(errors))
    with serial_blas(), rows.naming_bad_values(roles.features):
        profile = Profile(
            X.copy() if waits else X, Y, errors, problem.batch.intercept, options.reml
        )
        with progress(options.name, options.verbose, "relative loglik") as on_step:
            optimum = profile.maximize(options.tol, options.max_iter, on_step)
        fit = profile.fit(optimum.x)
    maximum = _Maximum(profile, optimum, fit, waits)
    return Outcome(maximum, errors, optimum.x, lambda: problem.fitted_values(fit.params))


def _matrix_entries(errors: ErrorModel) -> int:
    """Of the groups' matrices, which the derivatives of most correlations hold."""
    if errors.correlation is None or errors.correlation._has_cheap_slopes():
        return 0
    return int(errors.layout.sizes @ errors.layout.sizes)


def _uncertainty(
    profile: Profile, theta: Array, df_method: str, waits: bool
) -> Later[Uncertainty] | None:
    if not theta.size:
        return None
    if not profile.errors.has_affordable_slopes:
        if df_method in ("satterthwaite", "kenward-roger"):
            warn(
                f"The groups are too large for the derivatives of {profile.errors.correlation!r}, "
                "so the degrees of freedom are the residual ones. Set df_method='residual' to "
                "accept that.",
                InferenceWarning,
            )
        return None

    def uncertainty() -> Uncertainty:
        with serial_blas():
            return uncertainty_of(profile, theta, df_method == "kenward-roger")

    return Later(uncertainty, waits)


def _nesting(problem: GeneralizedProblem, profile: Profile, waits: bool) -> Later[Nesting]:
    summary, errors, names = profile.data.summary, profile.errors, problem.names
    X, y, weights = profile.X, problem.rows.Y[:, 0], problem.rows.weights
    if waits:
        y, weights = y.copy(), None if weights is None else weights.copy()

    def nesting() -> Nesting:
        if weights is None:
            moments = Moments.of_summary(summary, names)
        else:  # the summary is of the rows before any whitening
            moments = Moments.of_rows(X, y, weights, summary.intercept, names)
        return [moments], error_components(errors, y)

    return Later(nesting, waits)
