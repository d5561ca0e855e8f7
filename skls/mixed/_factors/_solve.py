"""The fit for any number of factors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data import Rows
from ..._runtime import Array, OnStep, remember_last, serial_blas
from ...covariance._internal import ErrorModel
from ...inference._internal import kenward_roger_root
from .._families import Normal
from .._inference import Inference
from .._levels import Levels, nesting_of
from .._likelihood import Parameters
from .._problem import MixedProblem, MixedSolution, Search
from .._sensitivity import FEW_LEVELS
from ._cells import Cells
from ._derivatives import Derivatives
from ._identification import check_factors, check_variances_apart
from ._layout import EffectLayout
from ._likelihood import FactorLikelihood, FactorPoint, White
from ._maxima import search_structures
from ._posterior import random_part
from ._sensitivity import factors_sensitivity
from ._solvers import maximize_factors, nullity


def solve_factors(problem: MixedProblem, on_step: OnStep) -> MixedSolution:
    """Reduce, maximise, and condition on the data."""
    with serial_blas():
        cells, levels, errors = _reduce(problem)
        check_factors(problem, levels, errors)
        _check_nesting(problem, levels)
        layout = EffectLayout(problem.factors, cells.codes)
        likelihood = FactorLikelihood(
            layout, _whitener(cells.rows, layout, errors), problem, errors, levels
        )
        if errors is not None and errors.has_several_maxima:
            errors.survey(cells.rows)
            derivatives, search = search_structures(problem, likelihood, on_step)
        else:
            derivatives, search = maximize_factors(
                likelihood, _start(problem, likelihood), problem, on_step
            )
        return _solution(problem, derivatives, search, cells, levels)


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
        return cells.reduced(), levels, errors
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
    if not isinstance(problem.family, Normal):
        raise ValueError(
            "A robust family weighs whole groups, and needs a factor that all others are nested "
            "in, "
            'but these are crossed. Use family="normal".'
        )
    if problem.cov_type != "classical":
        raise ValueError(
            f"cov_type={problem.cov_type!r} cannot be used with crossed factors, which leave no "
            "independent groups. Use cov_type='classical'."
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


def _solution(
    problem: MixedProblem, derivatives: Derivatives, search: Search, cells: Cells, levels: Levels
) -> MixedSolution:
    likelihood, point = derivatives.likelihood, derivatives.point
    if np.abs(point.covariance).max() * max(sizes.mean() for sizes in levels.sizes) > 1e13:
        raise ValueError(
            "The model fits every group exactly: y has no variation within groups that the "
            "regressors and random effects leave. Aggregate the groups, or drop a term."
        )
    sensitivity = factors_sensitivity(problem, derivatives, _wants_excess(problem, point, levels))
    root, scales, df = point.axes, None, None
    weights = np.ones(len(levels.sizes[levels.outermost or 0]))
    if point.scales is not None or problem.cov_type == "cluster":
        groups = likelihood.outer_groups(point.white, point.Z, point.solved)
        parameters = Parameters(point.beta, np.eye(0), np.log(point.sigma), np.zeros(0))
        inference = Inference(groups, problem.family, parameters)
        root, posterior = inference.root(problem.cov_type, sensitivity), inference.posterior
        scales, weights, df = posterior.scale, posterior.weights, posterior.df
    if problem.kenward_roger and sensitivity.excess is not None:
        root = kenward_roger_root(root, sensitivity.excess)
    random = random_part(problem, likelihood, point, cells, levels, root, scales)
    singular = nullity(likelihood.layout, point.covariance) > 0
    return MixedSolution(
        search,
        point.beta,
        root,
        point.sigma,
        point.theta,
        likelihood.errors,
        random,
        levels,
        singular,
        weights,
        df,
        sensitivity,
    )


def _wants_excess(problem: MixedProblem, point: FactorPoint, levels: Levels) -> bool:
    """Kenward and Roger's term falls as 1 / groups, and its cost grows with them."""
    if problem.cov_type == "auto":
        return len(levels.sizes[levels.outermost or 0]) <= 1000
    is_cheap = point.white.xy.size * point.covariance.size <= 2e5
    return is_cheap and min(len(sizes) for sizes in levels.sizes) <= FEW_LEVELS
