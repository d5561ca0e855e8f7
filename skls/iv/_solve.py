"""From an equation with instruments to its estimates, by two-stage least squares or LIML."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import svdvals

from .._base import (
    Baseline,
    FitFingerprint,
    Likelihood,
    LinearFit,
    Overall,
    baseline,
    goodness_of_fit,
    shown_statistics,
    terms_of,
    with_effects,
)
from .._data import TooFewRowsError
from .._runtime import EPS, Array, Later, column_norms, norm, record, serial_blas
from ..exceptions import InferenceWarning
from ..inference._internal import (
    NO_TEST,
    Equation,
    Estimates,
    FirstStage,
    InstrumentSpan,
    ReducedForms,
    SandwichOptions,
    SummarySample,
    check_span,
    endogeneity_test,
    instrumented_design,
    list_terms,
    residual_sd,
    sargan_test,
    strength_doubts,
)
from ..linalg import LeastSquaresSolution, solve_summary
from ..linalg._internal import select_columns, solved_design
from ._problem import IVProblem

_NO_LIKELIHOOD = "IVRegressor has no likelihood for a likelihood-ratio test. Use wald_test."
_WEAK_REMEDY = (
    "For one endogenous term, anderson_rubin() gives a confidence set that holds all the same. "
    "For more, find stronger instruments."
)


class IVOptions(NamedTuple):
    """The estimator's parameters that `solve` reads."""

    method: str
    rcond: float | None
    frequencies: bool
    sandwich: SandwichOptions


@record("iv_report")
@dataclass(frozen=True)
class IVReport:
    """The tests. A robust one needs the rows, so all are made in the fit."""

    first_stages: list[dict[str, Any]]
    sargan: tuple[Any, ...]  # the fields of a `TestResult`
    endogeneity: tuple[Any, ...]
    reduced_forms: ReducedForms | None
    cov_type: str


@dataclass(frozen=True, kw_only=True)
class IVFit(LinearFit):
    """A solved equation with instruments."""

    noise_sd: Array  # at weight one
    kappa: float
    report: IVReport


class _KClass(NamedTuple):
    """The estimates, in coordinates where the regressors' projections are orthonormal."""

    kappa: float
    coordinates: Array
    hessian: Array  # X'(I - kappa M)X, which is diagonal there
    regressors: Array
    residuals: Array


def solve(problem: IVProblem, options: IVOptions) -> IVFit:
    """Solve the summary. A sandwich takes a pass over the rows, and so does each robust test."""
    rows, p = problem.rows, len(problem.columns.regressors)
    sample = SummarySample(
        rows.summary,
        options.sandwich,
        rows.source,
        problem.columns.used,
        options.frequencies,
        rows.absorption,
    )
    with serial_blas(32 < rows.summary.n_features < 1000):
        own = select_columns(rows.summary, np.r_[:p, rows.summary.n_features])
        own = replace(own, n_targets=1)
        ordinary = solve_summary(own, rcond=options.rcond)
        stage = _first_stage(problem, sample, ordinary, options.rcond)
        solution = _k_class(stage, options.method)
    sums = None if rows.sums is None else rows.sums[:p]
    fit = _result(problem, options, stage, solution, ordinary, baseline(own, ordinary, sums))
    if rows.absorption is None:
        return fit
    slopes = np.r_[fit.estimates.equations[0].values, np.zeros(len(problem.excluded))]
    return with_effects(fit, rows.absorption, slopes[:, None])


def _first_stage(
    problem: IVProblem, sample: SummarySample, ordinary: LeastSquaresSolution, rcond: float | None
) -> FirstStage:
    """Refuses an equation that is not identified."""
    summary, design, name = sample.summary, solved_design(ordinary), problem.rows.schema.targets[0]
    positions = np.array(problem.exogenous + problem.excluded, dtype=np.intp)
    span = InstrumentSpan.of(summary, positions, summary.intercept, rcond)
    regressors, target = summary.triangle[:, : len(design.basis)], summary.triangle[:, -1]
    if problem.columns.endogenous:
        if span.rank < design.rank:
            raise _too_few_instruments(problem, rcond)
        check_span(span, sample.n_obs - sample.n_effects, ordinary.residual_norm, target, name)
        design = instrumented_design(design, regressors, span, name)
    return FirstStage(sample, span, design, regressors)


def _too_few_instruments(problem: IVProblem, rcond: float | None) -> ValueError:
    names, (_, endogenous, excluded) = problem.rows.schema.names, problem.columns
    dropped = problem.spanned_instruments(rcond)
    kept = [names[j] for j in excluded if names[j] not in dropped]
    message = (
        "The equation is not identified: it has too few instruments for the endogenous "
        f"{list_terms(pd.Index([names[j] for j in endogenous]))}. Each needs an excluded "
        f"instrument, and there is {'only ' + list_terms(pd.Index(kept)) if kept else 'none'}"
    )
    if dropped:
        message += f" after dropping {list_terms(pd.Index(dropped))}, which other columns span"
    kind = ValueError if len(excluded) < len(endogenous) else TooFewRowsError
    return kind(f"{message}. Add an instrument.")


def _k_class(stage: FirstStage, method: str) -> _KClass:
    """Solve X'(I - kappa M)(y - X b) = 0, where M takes out the instruments.

    2SLS has a kappa of one. LIML's is the least u'u / u'Mu among the combinations u of y and X,
    which is 1 / (1 - c^2) for their smallest canonical correlation c with the instruments.
    """
    span, y = stage.span, stage.sample.summary.triangle[:, -1]
    X, excess = stage.regressors @ stage.design.basis, 0.0
    if method == "liml" and X.shape[1] < span.rank < len(y) and stage.endogenous.size:
        frame, triangle = np.linalg.qr(np.column_stack([X, y]))
        if abs(triangle[-1, -1]) > 1e3 * EPS * norm(y):  # an exact fit is that of every kappa
            cosine = svdvals(span.frame.T @ frame)[-1]
            excess = cosine**2 / (1 - cosine**2)
    projected = span.project(X)
    hessian = 1 - excess * column_norms(X - projected) ** 2
    coordinates = y @ (projected - excess * (X - projected)) / hessian
    return _KClass(float(1 + excess), coordinates, hessian, X, y - X @ coordinates)


def _result(
    problem: IVProblem,
    options: IVOptions,
    stage: FirstStage,
    solution: _KClass,
    ordinary: LeastSquaresSolution,
    null: Baseline,
) -> IVFit:
    rows, sample, design = problem.rows, stage.sample, stage.design
    schema, n_obs, df = rows.schema, sample.n_obs, sample.df(design.rank)
    length = np.array([norm(solution.residuals)])
    noise_sd = residual_sd(length, df)
    values = design.parameters(solution.coordinates, rows.summary.shift[-1])
    root = design.parameters(np.diag(solution.hessian**-0.5))
    equation = Equation.of(design, problem.columns.regressors, values, root, noise_sd, df)
    estimates, notes, doubts, clusters = Estimates([equation]), [], [], {}
    if sample.is_robust:
        assert rows.source is not None
        unit = length[0] or 1.0
        bread = design.parameters(np.diag(unit / solution.hessian))
        scores = stage.span.project(solution.regressors), solution.residuals[:, None] / unit
        sandwich = sample.sandwich(estimates, [bread], *scores, design.rank)
        estimates, terms = sandwich.estimates, terms_of(schema, estimates)
        notes, doubts = sandwich.notes(terms), sandwich.warnings(terms)
        clusters = sandwich.stats(options.sandwich.cluster_names(rows.source.example.table))
    report = _report(problem, stage, solution, values)
    weak = strength_doubts(report.first_stages, _WEAK_REMEDY) + _reproduced(problem, stage)
    overall = None if rows.absorption is None else Overall.of(rows.absorption)
    label = options.method.upper() if report.first_stages else "OLS"
    facts = clusters | {"estimator": label, "cov_type": options.sandwich.cov_type}
    facts |= {"kappa": solution.kappa} if label == "LIML" else {}

    def statistics() -> dict[str, Any]:
        structural = replace(ordinary, residual_root=length[None])
        by_target = {"sigma": noise_sd} | goodness_of_fit(null, structural, df, estimates)
        return shown_statistics(by_target, schema, overall, length, n_obs, df) | facts

    rank = design.rank + sample.n_effects
    return IVFit(
        estimates=estimates,
        rank=rank,
        df_resid=df,
        solver=rows.summary.method,
        likelihood=Likelihood(np.nan, rank + 1, n_obs),
        fingerprint=FitFingerprint.refused(_NO_LIKELIHOOD),
        stats=Later(statistics),
        notes=notes + weak,
        warnings=[(doubt, InferenceWarning) for doubt in doubts + weak],
        noise_sd=noise_sd,
        kappa=solution.kappa,
        report=report,
    )


def _report(problem: IVProblem, stage: FirstStage, solution: _KClass, values: Array) -> IVReport:
    first_stages = stage.tests(problem.rows.schema.targets[0], problem.rows.names)
    sargan, endogeneity, reduced_forms = NO_TEST, NO_TEST, None
    target = stage.sample.summary.centred[:, -1]
    # What an exact fit leaves is rounding, and no error to test.
    if norm(solution.residuals) > 1e3 * EPS * norm(target):
        equation = stage.sample, stage.span, solution.regressors, solution.residuals
        sargan, endogeneity = sargan_test(*equation), endogeneity_test(*equation)
        if len(stage.endogenous) == 1 and stage.included.shape[1] < stage.design.rank:
            (j,) = stage.endogenous
            reduced_forms = ReducedForms.of(stage, j, values[j], solution.residuals)
    tests = tuple(sargan), tuple(endogeneity)
    return IVReport(first_stages, *tests, reduced_forms, stage.sample.options.cov_type)


def _reproduced(problem: IVProblem, stage: FirstStage) -> list[str]:
    """Of endogenous columns that the instruments span. An aliased one has its own warning."""
    design, first = stage.design, int(stage.design.intercept)
    estimable = None if design.estimability is None else design.estimability.of_terms()
    names = [
        problem.rows.schema.names[j]
        for at, j in enumerate(problem.columns.regressors, first)
        if j in problem.columns.endogenous
        and at not in stage.endogenous
        and (estimable is None or estimable[at])
    ]
    message = (
        f"The instruments reproduce the endogenous {list_terms(pd.Index(names))}, which the fit "
        "therefore treats as exogenous. Leave out any instrument that is made of it."
    )
    return [message] if names else []
