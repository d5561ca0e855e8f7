"""The fit for one grouping factor, or none, on one small triangle for each group."""

from functools import partial

import numpy as np

from ..._runtime import Array, Later, OnStep, Optimum
from ...covariance._internal import ErrorModel
from .._families import LaplaceEffects, Parameters
from .._levels import Levels
from .._problem import MixedProblem, MixedSolution, Search
from .._uncertainty import FEW_LEVELS, Inference, RandomPart
from ._data import Grouped, correlated_groups, independent_groups
from ._identification import check_identified
from ._likelihood import Likelihood
from ._profile import NormalProfile
from ._search import search
from ._sensitivity import single_sensitivity
from ._start import best_guess, guessed_loglik


def suits_single(problem: MixedProblem) -> bool:
    """This way is the faster for one factor's plain effects, and the only one to
    Laplace effects.
    """
    first = problem.factors[0]
    if len(problem.factors) > 1 or problem.by_rows:
        return False
    if not first.width or isinstance(problem.family, LaplaceEffects):
        return True
    has_structures = problem.correlation is not None or problem.variance is not None
    return len(first.blocks) in (1, first.width) and not (has_structures or problem.kenward_roger)


def solve_single(problem: MixedProblem, on_step: OnStep) -> MixedSolution:
    """Reduce, maximise, and condition on the data."""
    (factor,), standardize = problem.factors, problem.standardize
    if problem.correlation is None and problem.variance is None:
        grouped = independent_groups(problem.source, problem.roles, standardize)
    else:
        rows, structures = problem.source.example, (problem.correlation, problem.variance)
        grouped = correlated_groups(rows, problem.roles, standardize, *structures, problem.earlier)
    parameters, outcome = _maximize(problem, grouped, on_step)
    groups = grouped.data(parameters.theta)[0]
    inference = Inference(groups, problem.family, parameters)
    with_excess = problem.cov_type == "auto" or len(groups.sizes) <= FEW_LEVELS
    settings = factor.entries, problem.has_residual_information, with_excess
    sensitivity = Later(
        partial(single_sensitivity, groups, parameters, *settings), problem.is_light
    )
    root = inference.root(problem.cov_type, sensitivity.get)
    effects = inference.effects(factor.basis, standardize.unit * parameters.sigma, root)
    codes = None if grouped.codes is None else [grouped.codes]
    spreads = np.linalg.svd(parameters.factor, compute_uv=False)
    return MixedSolution(
        outcome,
        parameters.beta,
        root,
        parameters.sigma,
        parameters.theta,
        grouped.errors,
        RandomPart([factor.name], [factor.group], [grouped.labels], [effects]),
        Levels([groups.sizes], [grouped.varying], np.ones((1, 1), dtype=bool), codes),
        bool(spreads.min(initial=1.0) < 1e-6),
        inference.posterior.weights,
        inference.posterior.df,
        sensitivity,
    )


def _maximize(
    problem: MixedProblem, grouped: Grouped, on_step: OnStep
) -> tuple[Parameters, Search]:
    (factor,), errors = problem.factors, grouped.errors
    thetas = [np.zeros(0)] if errors is None else errors.starts()
    theta = min(thetas, key=lambda theta: np.abs(theta).sum())
    if errors is not None and errors.strategy.has_several_maxima:
        theta = thetas[0]  # the shortest range, which is the last to be singular
    check_identified(grouped.data(theta)[0], factor, problem.effect_names(factor), errors)
    if problem.standardize.exact:
        exact = Parameters(np.zeros(problem.standardize.design.rank), np.eye(0), 0.0, theta)
        return exact, Search(_solver_name(problem), [np.inf], 1, True)
    likelihood = Likelihood(
        grouped.data, problem.family, factor.entries, problem.reml, grouped.by_theta
    )
    if errors is not None and errors.strategy.has_several_maxima:
        return _search_structures(problem, likelihood, errors, on_step)
    start = best_guess(likelihood, thetas)
    if likelihood.is_normal and errors is None and factor.width and problem.solver == "auto":
        profile = NormalProfile(grouped.data(theta)[0], factor.entries, problem.reml)
        inside = profile.maximize(start.factor, problem.tol, problem.max_iter, on_step)
        if inside is not None:
            parameters, path = inside
            return parameters, Search("newton", path, max(len(path) - 1, 1), True)
    return _climb(problem, likelihood, start, on_step)


def _climb(
    problem: MixedProblem, likelihood: Likelihood, start: Parameters, on_step: OnStep
) -> tuple[Parameters, Search]:
    path = []

    def record_step(loglik: float) -> None:
        path.append(loglik)
        on_step(loglik)

    point, n_iter, converged = search(
        likelihood, start, problem.solver, problem.tol, problem.max_iter, record_step
    )
    path = [*path[:-1], point.loglik]
    return point.parameters, Search(_solver_name(problem), path, n_iter, converged)


def _search_structures(
    problem: MixedProblem, likelihood: Likelihood, errors: ErrorModel, on_step: OnStep
) -> tuple[Parameters, Search]:
    """For structures whose likelihood has several maxima."""
    ends: dict[bytes, tuple[Parameters, Search]] = {}

    def climb(theta: Array) -> Optimum:
        parameters, found = _climb(problem, likelihood, best_guess(likelihood, [theta]), on_step)
        ends[parameters.theta.tobytes()] = parameters, found
        return Optimum(parameters.theta, found.path[-1], found.n_iter, found.converged)

    best = errors.search(lambda theta: guessed_loglik(likelihood, theta), climb)
    parameters, found = ends[best.x.tobytes()]
    return parameters, found._replace(converged=best.converged)


def _solver_name(problem: MixedProblem) -> str:
    return "quasi-newton" if problem.solver == "auto" else problem.solver
