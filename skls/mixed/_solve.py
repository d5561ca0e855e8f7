"""The fit for any number of factors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._data import Rows
from .._runtime import Array, OnStep, holding_warnings, remember_last, serial_blas
from ..covariance._internal import ErrorModel
from ._families import Normal
from ._levels import Levels, nesting_of
from ._one_factor import solve_single, suits_single
from ._problem import MixedProblem, MixedSolution
from ._row_tails import fit_rows
from ._search import maximize_factors, search_structures
from ._several_factors import (
    Cells,
    EffectLayout,
    EffectsTooLargeError,
    FactorLikelihood,
    FactorPoint,
    White,
    check_factors,
    check_variances_apart,
)
from ._solution import EXACT_FIT, row_solution, solution


def solve(problem: MixedProblem, on_step: OnStep = lambda loglik: None) -> MixedSolution:
    """Reduce, maximise, and condition on the data. `on_step` is told each log-likelihood."""
    offset = 0.0 if problem.standardize.exact else problem.standardize.loglik_offset(problem.reml)
    run = solve_single if suits_single(problem) else _solve
    try:
        with serial_blas(), holding_warnings() as held:
            solution = run(problem, lambda loglik: on_step(loglik + offset))
    except EffectsTooLargeError:
        raise ValueError(EXACT_FIT) from None
    return solution._replace(warnings=tuple(held))


def _solve(problem: MixedProblem, on_step: OnStep) -> MixedSolution:
    with serial_blas():
        cells, levels, errors = _reduce(problem)
        check_factors(problem, levels, errors)
        _check_nesting(problem, levels)
        layout = EffectLayout(problem.factors, cells.codes)
        data = _whitener(cells.rows, layout, errors)
        if problem.by_rows:
            normal = replace(problem, family=Normal())
            plain = FactorLikelihood(layout, data, normal, errors, levels)
            fit = fit_rows(plain, _start(normal, plain), problem, on_step)
            return row_solution(problem, plain, fit, cells, levels)
        likelihood = FactorLikelihood(layout, data, problem, errors, levels)
        if errors is not None and errors.strategy.has_several_maxima:
            errors.survey(cells.rows)
            derivatives, search = search_structures(problem, likelihood, on_step)
        else:
            start = _start(problem, likelihood)
            derivatives, search = maximize_factors(likelihood, start, problem, on_step)
        return solution(problem, derivatives, search, cells, levels)


def _reduce(problem: MixedProblem) -> tuple[Cells, Levels, ErrorModel | None]:
    source, errors = problem.source, None
    if isinstance(source, Rows):
        cells = Cells.of(source, problem)
    else:
        cells = source.reduce(
            partial(_reduced_cells, problem=replace(problem, source=source.example)), Cells.merge
        )
    codes = cells.codes if isinstance(source, Rows) else None
    levels = Levels(cells.sizes, cells.varying, nesting_of(cells.codes), codes)
    if problem.correlation is None and problem.variance is None:
        return cells if problem.by_rows else cells.reduced(), levels, errors
    if problem.correlation is not None and levels.innermost is None:
        raise ValueError(
            "correlation cannot be used with crossed factors: it acts within a factor that is "
            "nested in all others. Add their interaction as a term, or leave out the correlation."
        )
    inner = None if levels.innermost is None else cells.codes[levels.innermost]
    errors = ErrorModel(
        problem.correlation,
        problem.variance,
        problem.roles,
        source.example.table,
        inner,
        earlier=problem.earlier,
    )
    return cells.ordered(errors.order), levels, errors


def _reduced_cells(rows: Rows, problem: MixedProblem) -> Cells:
    return Cells.of(rows, problem).reduced()


def _check_nesting(problem: MixedProblem, levels: Levels) -> None:
    if levels.outermost is not None:
        return
    if not (isinstance(problem.family, Normal) or problem.by_rows):
        raise ValueError(
            "tails='groups' cannot be used with crossed factors: it weighs whole groups, of a "
            "factor that all others are nested in. Use tails='rows', or family='normal'."
        )
    if problem.cov_type not in ("classical", "sandwich"):
        raise ValueError(
            f"cov_type={problem.cov_type!r} cannot be used with crossed factors, which leave no "
            "independent groups. Use cov_type='auto' or 'classical'."
        )


def _whitener(
    rows: Array, layout: EffectLayout, errors: ErrorModel | None
) -> Callable[[Array], White]:
    @remember_last
    def data(theta: Array) -> White:
        white, log_det = (rows, 0.0) if errors is None else errors.whiten(theta, rows)
        return White.of(white, layout, log_det)

    return data


def _start(problem: MixedProblem, likelihood: FactorLikelihood) -> FactorPoint:
    """Effects that together vary as much as the errors, and the structures' most likely start."""
    layout, errors = likelihood.layout, likelihood.errors
    thetas = [np.zeros(0)] if errors is None else errors.starts()
    check_variances_apart(problem, layout, likelihood.data(thetas[0]))
    points = (likelihood.at(np.eye(layout.width) / layout.width, theta) for theta in thetas)
    if len(thetas) == 1:
        return next(points)
    # A serial correlation and the effects can mimic each other, so each start first takes two
    # steps.
    brief = replace(problem, solver="auto", max_iter=2)
    ends = (
        maximize_factors(likelihood, point, brief, lambda loglik: None)[0].point for point in points
    )
    best = max(ends, key=lambda point: point.loglik)
    return likelihood.at(best.covariance + 0.01 * np.eye(layout.width), best.theta)
