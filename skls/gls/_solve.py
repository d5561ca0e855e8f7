"""From a generalized problem to its estimates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base import (
    FitFingerprint,
    FittedErrors,
    Likelihood,
    LinearFit,
    ridge_fields,
    terms_of,
    warn_unless,
)
from .._data import encode
from .._runtime import Array, Held, Later, holding_warnings, warn
from ..covariance._internal import ErrorModel
from ..exceptions import InferenceWarning
from ..inference._internal import (
    Equation,
    Estimates,
    Sandwich,
    Variation,
    WhitenedRows,
    kenward_roger_root,
    profiled_loglik,
    residual_sd,
    whitened_sandwich,
)
from ..linalg._internal import BlockFit, Evidence, solve_ridge
from ._conditional import History
from ._known import solve_known
from ._problem import GeneralizedOptions, GeneralizedProblem, Solution
from ._structured import solve_structured


@dataclass(frozen=True, kw_only=True)
class GeneralizedFit(LinearFit):
    """The result of generalized least squares."""

    errors: FittedErrors
    theta: Array  # the structures' parameters, from which a refit can start
    n_iter: int
    converged: bool
    total_sd: float  # the root of the sum of the rows' variances
    evidence: Later[Evidence] | None  # with a known covariance, for adding rows
    history: History | None  # for conditional predictions
    alpha: float = 0.0


def solve(
    problem: GeneralizedProblem, options: GeneralizedOptions, start: Array | None = None
) -> GeneralizedFit:
    """With a `start`, the `theta` of a fit to the same X, the search begins there alone."""
    with holding_warnings() as held:
        if options.has_structures:
            solution = solve_structured(problem, options, start)
        else:
            solution = solve_known(problem, options)
        if options.alpha:
            return _penalised(problem, options, solution, held)
        fit, optimum = solution.fit, solution.optimum
        errors = _fitted_errors(problem, options, solution)
        n_iter = max(optimum.n_iter, 1)
        warn_unless(optimum.converged, options.name, n_iter, options.max_iter)
        estimates, inference, notes, clusters = _estimates(problem, options, solution)
    likelihood = _likelihood(fit, len(optimum.x), options.reml)
    return GeneralizedFit(
        estimates=estimates,
        inference=inference,
        rank=fit.design.rank,
        df_resid=fit.df,
        solver=fit.method,
        likelihood=likelihood,
        fingerprint=_fingerprint(options, solution, likelihood),
        stats=_statistics(options, solution, errors) | clusters,
        notes=notes,
        warnings=held,
        errors=errors,
        theta=optimum.x,
        n_iter=n_iter,
        converged=optimum.converged and solution.settled,
        total_sd=solution.total_sd,
        evidence=None if options.has_structures else Later(fit.evidence),
        history=_history(problem, options, solution, estimates),
    )


def _penalised(
    problem: GeneralizedProblem, options: GeneralizedOptions, solution: Solution, warnings: Held
) -> GeneralizedFit:
    """Ridge on the whitened rows. The evidence stays free of the penalty, so rows can be added."""
    evidence, theta = solution.fit.evidence(), solution.optimum.x
    n = evidence.tally.n_rows
    if evidence.tally.n_noisy < n:
        raise ValueError(
            f"alpha={options.alpha!r} cannot be used with a singular sigma, whose exact rows "
            "cannot be whitened. Add a small variance to its diagonal."
        )
    # Structures rescale the weights, and the penalty must follow.
    unit = 1.0 if solution.errors is None else np.exp(2 * solution.errors.at(theta).log_scale)
    penalty = options.alpha if isinstance(options.alpha, str) else options.alpha * unit
    ridge = solve_ridge(evidence.whitened(), penalty, n)
    alpha = float(ridge.alpha / unit if isinstance(options.alpha, str) else options.alpha)
    schema, features = problem.batch.schema, problem.roles.features
    fields = ridge_fields(ridge, schema, features, n, evidence.tally.log_det)
    length, df = float(ridge.residual_norm[0]), fields["df_resid"]
    sds = residual_sd(length, df), residual_sd(length, df if options.reml else n)
    errors = FittedErrors.of(
        problem.roles, solution.errors, theta, *sds, lambda: np.full((1, 1), np.nan), wait=False
    )
    return GeneralizedFit(
        **fields,
        solver=solution.fit.method,
        stats={"alpha": alpha, "edf": ridge.edf, "sigma": errors.sigma2**0.5},
        warnings=warnings,
        errors=errors,
        theta=theta,
        n_iter=1,
        converged=True,
        total_sd=solution.total_sd,
        evidence=None if options.has_structures else Later(solution.fit.evidence),
        history=None,
        alpha=alpha,
    )


def _unbiased_sd(fit: BlockFit) -> float:
    """As in nlme, tests and intervals use it under ML too."""
    return residual_sd(fit.tally.residual_norm, fit.df)


def _fitted_errors(
    problem: GeneralizedProblem, options: GeneralizedOptions, solution: Solution
) -> FittedErrors:
    """With a warning if the structures lie at a bound."""
    fit, errors, theta = solution.fit, solution.errors, solution.optimum.x
    count = fit.df if options.reml else fit.tally.n_noisy

    def covariance() -> Array:
        """Of the error variance's relative change and theta; NaN where it is not known."""
        if solution.uncertainty is not None:
            return solution.uncertainty.get().covariance
        size = 1 + len(theta)
        return np.full((size, size), 2 / count if size == 1 and count > 0 else np.nan)

    sds = _unbiased_sd(fit), residual_sd(fit.tally.residual_norm, count)
    fitted = FittedErrors.of(problem.roles, errors, theta, *sds, covariance, wait=solution.waits)
    if errors is not None:
        fitted.check(errors, theta, fit.design.rank, may_be_flat=len(theta) > 1)
    return fitted


def _estimates(
    problem: GeneralizedProblem, options: GeneralizedOptions, solution: Solution
) -> tuple[Estimates, Later[Estimates] | None, list[str], dict[str, Any]]:
    """The `estimates`, `inference` and `notes` of a `LinearFit`, and `stats` of any clusters."""
    estimates, inference = _classical(solution, problem.roles.features, options.df_method)
    if options.cov_type == "classical":
        return estimates, inference, [], {}
    classical = estimates if inference is None else inference.get()
    sandwich = _sandwich(problem, options, solution, classical)
    terms = terms_of(problem.batch.schema, classical)
    for message in sandwich.warnings(terms):
        warn(message, InferenceWarning)
    assert problem.roles.group is not None
    name = problem.rows.table.names[problem.roles.group]
    return sandwich.estimates, None, sandwich.notes(terms), sandwich.stats([name])


def _classical(
    solution: Solution, columns: list[int], df_method: str
) -> tuple[Estimates, Later[Estimates] | None]:
    """With the degrees of freedom of a simple rule, and with those that need the sensitivity."""
    fit, uncertainty, sd = solution.fit, solution.uncertainty, _unbiased_sd(solution.fit)
    root, df = fit.root, fit.df if solution.df is None else solution.df
    equation = partial(Equation.of, fit.design, columns, fit.params)
    plain = Estimates([equation(root, [sd], df)])
    if uncertainty is None or df_method in ("between-within", "residual"):
        return plain, None

    def with_freedom() -> Estimates:
        _, slopes, covariance, _, excess = uncertainty.get().sensitivity
        reported = root if excess is None else kenward_roger_root(root, excess)
        variation = Variation(root * sd, slopes, covariance, fit.df, excess is not None)
        return Estimates([equation(reported, [sd], df).with_freedom(variation)])

    return plain, Later(with_freedom, solution.waits)


def _sandwich(
    problem: GeneralizedProblem,
    options: GeneralizedOptions,
    solution: Solution,
    classical: Estimates,
) -> Sandwich:
    """Standard errors that trust only the independence of the groups."""
    rows, roles, codes = problem.rows, problem.roles, problem.group_codes()
    assert codes is not None
    errors = solution.errors or ErrorModel(None, None, roles, rows.table, codes, rows.weights)
    order = np.arange(len(codes))[errors.order]
    clusters, correlation = encode(codes[order])[0], errors.correlation
    is_low_rank = correlation is None or correlation._is_identity_plus_constant()
    effects = None
    if errors.is_homoscedastic and is_low_rank:
        effects = [(np.ones((len(order), 1)), clusters)]

    def whiten(columns: Array) -> Array:
        return errors.whiten(solution.optimum.x, columns[order])[0]

    X, y = rows.table.numeric(roles.features), rows.Y[:, 0]
    whitened = WhitenedRows(X, y, order, clusters, whiten, effects)
    return whitened_sandwich(classical, options.cov_type, solution.fit.design, whitened)


def _likelihood(fit: BlockFit, n_theta: int, reml: bool) -> Likelihood:
    """In nlme's convention. With a singular covariance, the density on the errors' range."""
    tally, n_parameters = fit.tally, fit.estimate.root.shape[1] + 1 + n_theta
    if not reml:
        value = profiled_loglik(tally.residual_norm, tally.n_noisy, tally.log_det)
        return Likelihood(float(value), n_parameters, tally.n_rows)
    log_det = tally.log_det - 2 * fit.design.log_volume(fit.estimate.root)
    value = profiled_loglik(tally.residual_norm, fit.df, log_det)
    return Likelihood(float(value), n_parameters, tally.n_rows, fit.df)


def _fingerprint(
    options: GeneralizedOptions, solution: Solution, likelihood: Likelihood
) -> Later[FitFingerprint]:
    counts = likelihood.n_parameters, likelihood.n_obs, solution.fit.design.rank
    nesting, reml, robust = solution.nesting, options.reml, options.cov_type != "classical"
    return Later(
        lambda: FitFingerprint(likelihood.value, *counts, *nesting.get(), reml=reml, robust=robust)
    )


def _statistics(
    options: GeneralizedOptions, solution: Solution, errors: FittedErrors
) -> dict[str, Any]:
    stats = {"sigma": errors.sigma2**0.5, **errors.structures.stats(), "method": options.method}
    if solution.uncertainty is not None and options.cov_type == "classical":
        stats["df_method"] = options.df_method
    if solution.errors is not None and solution.errors.time_unit:
        stats["time_unit"] = solution.errors.time_unit
    if solution.n_rounds is not None:
        stats["rounds"] = solution.n_rounds
    if options.cov_type != "classical":
        stats["cov_type"] = options.cov_type
    return stats


def _history(
    problem: GeneralizedProblem,
    options: GeneralizedOptions,
    solution: Solution,
    estimates: Estimates,
) -> History | None:
    if options.prediction != "conditional" or options.correlation is None:
        return None
    assert solution.errors is not None
    (equation,) = estimates.equations
    return History.of(problem.rows, problem.roles, solution.errors, solution.optimum.x, equation)
