"""A mixed model's result in the units of the data, from the solution that its search finds."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lstsq

from .._base import (
    FittedErrors,
    Likelihood,
    LinearFit,
    Outcome,
    Schema,
    fit_in_rounds,
    terms_of,
    warn_unless,
)
from .._runtime import Array, Later, OnStep, holding_warnings, warn
from ..covariance._internal import Round
from ..exceptions import InferenceWarning, InputWarning
from ..inference._internal import Equation, Estimates, Variation
from ._clustered import clustered, root_change
from ._fingerprint import fit_fingerprint
from ._levels import between_within
from ._problem import MixedProblem, MixedSolution
from ._random_design import locate
from ._solve import solve
from ._uncertainty import RandomPart


class MixedOptions(NamedTuple):
    """What the result says of the estimator's parameters, beyond the problem."""

    name: str
    family: str
    tails: str
    df_method: str


@dataclass(frozen=True, kw_only=True)
class MixedFit(LinearFit):
    """The result of a mixed model."""

    errors: FittedErrors
    random: RandomPart
    #: Under a clustered covariance, the classical root and the matrix that turns it into that.
    clustered: list[Array] | None
    loglik_path: Array
    n_iter: int
    converged: bool
    singular: bool
    df: float | None  # of the t family
    tails: str | None
    group_weights: Array
    row_weights: Array | None  # of each row of X, under tails="rows"
    row_residuals: Array | None  # over their scale, if the rows have scales and the effects none
    rows: Array | None  # in a model without groups, the positions in X if some were left out


def fit_mixed(
    problem: MixedProblem, schema: Schema, options: MixedOptions, on_step: OnStep
) -> MixedFit:
    """Maximise the likelihood, and find all that a fit reports."""
    with holding_warnings() as held:
        solve_round = partial(_solve_round, problem, options.name, on_step)
        rounds = fit_in_rounds(solve_round, problem.variance, problem.tol, problem.max_iter)
        solution: MixedSolution = rounds.result
        errors = _errors(problem, solution)
        if problem.by_rows:
            _warn_of_rows(problem, solution, options)
    standardize, search, table = problem.standardize, solution.search, problem.source.example.table
    by_levels, df_resid = between_within(solution.levels, standardize, schema)
    equation = partial(_equation, problem, solution, by_levels)
    is_robust = problem.cov_type in ("cluster", "CR2")
    estimates, inference, change, notes = Estimates([equation("residual")]), None, None, []
    if is_robust:
        classical = Estimates([equation(options.df_method)])
        corrected = options.family == "normal" and options.df_method != "between-within"
        sandwich, terms = (
            clustered(classical, problem, solution, corrected),
            terms_of(schema, classical),
        )
        estimates, notes = sandwich.estimates, sandwich.notes(terms)
        change = root_change(classical.equations[0], estimates.equations[0])
        held += [(message, InferenceWarning) for message in sandwich.warnings(terms)]
    else:
        inference = Later(lambda: Estimates([equation(options.df_method)]), problem.is_light)
    path = np.array(search.path)
    if not standardize.exact:
        path += standardize.loglik_offset(problem.reml)
    likelihood = _likelihood(problem, solution, float(path[-1]))
    converged = search.converged and rounds.settled
    stats = _stats(problem, solution, options, errors, estimates.equations[0], converged)
    if is_robust:
        stats |= sandwich.stats([solution.random.names[solution.levels.outermost or 0]])
    row_weights, row_residuals = _row_weights(problem, solution)
    is_ungrouped = solution.random.labels[0] is None
    return MixedFit(
        estimates=estimates,
        inference=inference,
        rank=standardize.design.rank,
        df_resid=df_resid,
        solver=search.solver,
        likelihood=likelihood,
        fingerprint=fit_fingerprint(problem, solution, *likelihood[:2], is_robust),
        stats=stats if rounds.n_rounds is None else stats | {"rounds": rounds.n_rounds},
        notes=notes,
        warnings=held,
        errors=errors,
        random=solution.random,
        clustered=change,
        loglik_path=path,
        n_iter=search.n_iter,
        converged=converged,
        singular=solution.singular,
        df=solution.df,
        tails=problem.tails,
        group_weights=solution.weights,
        row_weights=row_weights,
        row_residuals=row_residuals,
        rows=np.flatnonzero(table.kept) if is_ungrouped and table.kept is not None else None,
    )


def _solve_round(problem: MixedProblem, name: str, on_step: OnStep, earlier: Round) -> Outcome:
    solution = solve(replace(problem, earlier=earlier), on_step=on_step)
    for message, category in solution.warnings:
        warn(message, category)
    warn_unless(solution.search.converged, name, solution.search.n_iter, problem.max_iter)

    def fitted() -> Array:
        rows, standardize, random = problem.source.example, problem.standardize, solution.random
        values, first = standardize.parameters(solution.beta), int(standardize.design.intercept)
        fixed = rows.table.numeric(problem.roles.features) @ values[first:] + values[:first].sum()
        if (offsets := rows.table.offsets()) is not None:
            fixed += offsets[:, 0]
        located = locate(random, problem.roles, rows.table, rows.per_row["groups"])
        return fixed + random.of_rows(*located)

    return Outcome(solution, solution.errors, solution.theta, fitted)


def _errors(problem: MixedProblem, solution: MixedSolution) -> FittedErrors:
    """A correlation acts within the innermost factor."""
    inner = problem.factors[solution.levels.innermost or 0]
    sd, sensitivity = problem.standardize.unit * solution.sigma, solution.sensitivity
    waits = problem.is_light and len(problem.factors) == 1
    errors = FittedErrors.of(
        replace(problem.roles, group=inner.group),
        solution.errors,
        solution.theta,
        sd,
        sd,
        lambda: sensitivity.get().covariance,
        solution.entries,
        wait=waits,
    )
    if solution.errors is not None:
        errors.check(solution.errors, solution.theta, problem.standardize.design.rank, True)
    return errors


def _likelihood(problem: MixedProblem, solution: MixedSolution, loglik: float) -> Likelihood:
    n, rank = problem.standardize.summary.n_rows, problem.standardize.design.rank
    count = rank + len(solution.entries) + 1 + len(solution.theta) + problem.family.n_parameters
    return Likelihood(loglik, count, n, n - rank if problem.reml else n)


def _row_weights(
    problem: MixedProblem, solution: MixedSolution
) -> tuple[Array | None, Array | None]:
    """And the residuals, where rows have scales beside random effects."""
    table = problem.source.example.table
    if solution.rows is not None:
        return table.spread(solution.rows.weights), table.spread(solution.rows.residuals)
    if problem.tails == "rows":  # without factors, each row is a group
        return table.spread(solution.weights), None
    return None, None


def _warn_of_rows(problem: MixedProblem, solution: MixedSolution, options: MixedOptions) -> None:
    if options.tails == "auto" and solution.levels.outermost is not None:
        warn(
            "The factors are nested in these data, but not in the model as written, so "
            "tails='auto' gives each row its own scale. Say tails='rows' to keep that. To "
            "weigh whole groups, say tails='groups' or write the nesting as (1 | a/b).",
            InputWarning,
        )
    y = problem.source.example.Y
    if np.mean(y == np.median(y)) > 0.5:
        warn(
            "Most rows have the same y, so tails='rows' may take all others for outliers and "
            "report standard errors near zero. Use family='normal'.",
            InferenceWarning,
        )


def _stats(
    problem: MixedProblem,
    solution: MixedSolution,
    options: MixedOptions,
    errors: FittedErrors,
    equation: Equation,
    converged: bool,
) -> dict[str, Any]:
    counts = [len(sizes) for sizes in solution.levels.sizes]
    return {
        "n_groups": counts[0] if len(counts) == 1 else dict(zip(solution.random.names, counts)),
        "family": options.family,
        **({} if problem.tails is None else {"tails": problem.tails}),
        **({} if solution.df is None else {"df": solution.df}),
        **({"effects_held": solution.rows.held} if solution.rows else {}),
        **errors.structures.stats(),
        **_variance_shares(problem, solution, equation.values[int(equation.intercept) :]),
        "method": "reml" if problem.reml else "ml",
        "df_method": options.df_method,
        "cov_type": "pooled sandwich" if problem.cov_type == "auto" else problem.cov_type,
        "singular": solution.singular,
        "converged": converged,
    }


def _equation(
    problem: MixedProblem, solution: MixedSolution, by_levels: Array, df_method: str
) -> Equation:
    """The coefficients with their covariance and their degrees of freedom."""
    standardize = problem.standardize
    design, residual = standardize.design, standardize.summary.n_rows - standardize.design.rank
    sd = standardize.unit * solution.sigma if residual > 0 else np.nan
    df = by_levels if df_method == "between-within" else np.full(len(by_levels), residual)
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


def _variance_shares(
    problem: MixedProblem, solution: MixedSolution, slopes: Array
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
    fixed = (standardize.spread_of(slopes) / (standardize.unit * solution.sigma)) ** 2
    if solution.df is not None and not problem.by_rows:
        # The t family's variances are its squared scales times df / (df - 2).
        fixed *= max(1 - 2 / solution.df, 0.0)
    total = fixed + random + noise
    return {
        "icc": random / (random + noise),
        "r2_marginal": fixed / total,
        "r2_conditional": 1 - noise / total,
    }
