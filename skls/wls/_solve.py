"""From a least-squares problem to its estimates."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from .._base import (
    SEVERAL_TARGETS,
    FitFingerprint,
    Likelihood,
    LinearFit,
    Moments,
    Overall,
    WeightedProblem,
    baseline,
    goodness_of_fit,
    penalised_r2,
    ridge_fields,
    shown_statistics,
    terms_of,
    with_effects,
)
from .._runtime import Array, Held, Later
from ..exceptions import InferenceWarning, InputWarning
from ..inference._internal import (
    Equation,
    Estimates,
    SandwichOptions,
    profiled_loglik,
    residual_sd,
)
from ..linalg import LeastSquaresSolution, RowSummary, solve_summary
from ..linalg._internal import add_exactly, refine, solve_ridge, solved_design
from ._accuracy import cholesky_doubt, needs_refinement
from ._sandwich import least_squares_sandwich


class WeightedOptions(NamedTuple):
    """The estimator's parameters that `solve` reads."""

    solver: str
    refine: bool | str
    rcond: float | None
    frequencies: bool
    sandwich: SandwichOptions
    alpha: float | str = 0.0

    @property
    def must_refine(self) -> bool:
        """Whether refinement is asked for, and not left to "auto"."""
        return self.refine != "auto" and bool(self.refine)

    @property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich."""
        return self.sandwich.cov_type != "classical"


@dataclass(frozen=True, kw_only=True)
class WeightedFit(LinearFit):
    """The result of weighted least squares."""

    noise_sd: Array  # of each target, at weight one
    condition_number: float = np.nan
    alpha: float = 0.0


def solve(problem: WeightedProblem, options: WeightedOptions) -> WeightedFit:
    """Solve the summary. Refinement and a sandwich each take one more pass over the rows."""
    fit = _penalised(problem, options) if options.alpha else _unpenalised(problem, options)
    if problem.absorption is None:
        return fit
    slopes = np.column_stack([equation.values for equation in fit.estimates.equations])
    return with_effects(fit, problem.absorption, slopes)


def _unpenalised(problem: WeightedProblem, options: WeightedOptions) -> WeightedFit:
    summary, schema = problem.summary, problem.schema
    solution, warnings = _solution(problem, options)
    n_obs, log_det = _counts(summary, options)
    rank = solution.rank + problem.n_effects
    df = max(n_obs - rank, 0)
    estimates, notes = _classical(solution, problem.positions, df), []
    clusters = {}
    if options.is_robust:
        sandwich = least_squares_sandwich(
            estimates, problem, solution, options.sandwich, options.frequencies
        )
        estimates, terms = sandwich.estimates, terms_of(schema, estimates)
        warnings += [(message, InferenceWarning) for message in sandwich.warnings(terms)]
        notes = sandwich.notes(terms)
        assert problem.source is not None
        clusters = sandwich.stats(options.sandwich.cluster_names(problem.source.example.table))
    loglik = schema.shaped(profiled_loglik(solution.residual_norm, n_obs, log_det))
    likelihood = Likelihood(loglik, rank + 1, n_obs)
    noise_sd = residual_sd(solution.residual_norm, df)
    # The reports wait, and must not keep the rows alive.
    reduced = replace(problem, source=None, absorption=None)
    overall = None if problem.absorption is None else Overall.of(problem.absorption)

    def statistics() -> dict[str, Any]:
        null = baseline(summary, solution, reduced.sums)
        robust = estimates if options.is_robust else None
        by_target = {"sigma": noise_sd} | goodness_of_fit(null, solution, df, robust)
        return shown_statistics(by_target, schema, overall, solution.residual_norm, n_obs, df) | {
            **clusters,
            "condition_number": solution.condition_number,
            "cov_type": options.sandwich.cov_type,
        }

    return WeightedFit(
        estimates=estimates,
        rank=rank,
        df_resid=df,
        solver=summary.method if options.solver == "auto" else options.solver,
        likelihood=likelihood,
        fingerprint=Later(lambda: _fingerprint(reduced, options, likelihood, rank, overall)),
        stats=Later(statistics),
        notes=notes,
        warnings=warnings,
        noise_sd=noise_sd,
        condition_number=solution.condition_number,
    )


def _penalised(problem: WeightedProblem, options: WeightedOptions) -> WeightedFit:
    summary, schema, solver = problem.summary, problem.schema, options.solver
    n_obs, log_det = _counts(summary, options)
    free = problem.n_effects  # like the intercept, absorbed effects have no penalty
    ridge = solve_ridge(
        summary, options.alpha, n_obs - free, rcond=options.rcond, svd=solver == "svd"
    )
    ridge = replace(ridge, edf=ridge.edf + free)
    fields, alpha = ridge_fields(ridge, schema, problem.positions, n_obs, log_det), ridge.alpha
    fields["rank"] += free
    noise_sd = residual_sd(ridge.residual_norm, fields["df_resid"])
    by_target = {"sigma": noise_sd} | penalised_r2(summary, ridge, n_obs)
    overall = None if problem.absorption is None else Overall.of(problem.absorption)
    stats = shown_statistics(
        by_target, schema, overall, ridge.residual_norm, n_obs, fields["df_resid"]
    )
    doubt = cholesky_doubt(summary, ridge.augmented, False) if solver == "cholesky" else ""
    warnings: Held = [(doubt, LinAlgWarning)] if doubt else []
    if options.is_robust:  # no refusal, since check_estimator sets alpha on whatever has one
        unused = (
            f"cov_type={options.sandwich.cov_type!r} has no effect with alpha={options.alpha!r}: a "
            "penalised fit has no standard errors, and its intervals assume the classical model."
        )
        warnings.append((unused, InferenceWarning))
    if options.must_refine:
        warnings.append((f"refine=True has no effect with alpha={options.alpha!r}.", InputWarning))
    return WeightedFit(
        **fields,
        solver=summary.method if solver == "auto" else solver,
        stats={"alpha": alpha, "edf": ridge.edf} | stats,
        warnings=warnings,
        noise_sd=noise_sd,
        alpha=alpha,
    )


def _counts(summary: RowSummary, options: WeightedOptions) -> tuple[float, float]:
    """The observations, and the log determinant of their covariance at unit variance."""
    if options.frequencies:
        return summary.sum_weights, 0.0
    return summary.n_rows, -summary.sum_log_weights


def _solution(
    problem: WeightedProblem, options: WeightedOptions
) -> tuple[LeastSquaresSolution, Held]:
    """Refined if that is asked for or needed, and the rows are at hand."""
    summary, source, columns = problem.summary, problem.source, problem.columns
    solution = solve_summary(summary, rcond=options.rcond, svd=options.solver == "svd")
    wanted = needs_refinement(summary, solution) if options.refine == "auto" else options.refine
    refined = bool(wanted) and source is not None
    if refined and source is not None:
        solution = refine(
            solution,
            summary,
            lambda work: source.reduce(
                lambda rows: work(rows.table.matrix(columns), rows.Y, rows.weights), add_exactly
            ),
        )
    doubt = cholesky_doubt(summary, solution, refined) if options.solver == "cholesky" else ""
    return solution, [(doubt, LinAlgWarning)] if doubt else []


def _classical(solution: LeastSquaresSolution, columns: Array, df: float) -> Estimates:
    design, root = solved_design(solution), solution.residual_root
    loadings = residual_sd(root.T if root.size else np.zeros((solution.params.shape[1], 1)), df)
    return Estimates(
        [
            Equation.of(design, columns, values, solution.cov_root, loading, df)
            for values, loading in zip(solution.params.T, loadings)
        ]
    )


def _fingerprint(
    problem: WeightedProblem,
    options: WeightedOptions,
    likelihood: Likelihood,
    rank: int,
    overall: Overall | None,
) -> FitFingerprint:
    if problem.summary.n_targets > 1:
        return FitFingerprint.refused(SEVERAL_TARGETS)
    fingerprint = FitFingerprint(
        float(np.squeeze(likelihood.value)),
        likelihood.n_parameters,
        likelihood.n_obs,
        rank,
        [Moments.of_summary(problem.summary, problem.names)],
        robust=options.is_robust,
        frequencies=options.frequencies and problem.schema.weighted,
    )
    return fingerprint if overall is None else overall.fingerprint(fingerprint, problem.summary)
