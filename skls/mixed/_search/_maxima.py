"""The search for structures whose likelihood has several maxima."""

from dataclasses import replace

import numpy as np

from ..._runtime import Array, OnStep, Optimum
from .._problem import MixedProblem, Search
from .._several_factors import Derivatives, FactorLikelihood, FactorPoint, check_variances_apart
from ._solvers import maximize_factors

_TRIAL = 50  # iterations, after which a climb that trails an earlier one is given up
_AT_KINKS = 25  # Newton steps, which would zigzag across a corner for as long as they may


def search_structures(
    problem: MixedProblem, likelihood: FactorLikelihood, on_step: OnStep
) -> tuple[Derivatives, Search]:
    """Climb from several of the structures' starts.

    A long range and the random effects can mimic each other. So each start is judged with small
    effects, with moderate ones, and with those that suit the first start, of the shortest range.
    """
    layout, errors = likelihood.layout, likelihood.errors
    assert errors is not None
    first, moderate = errors.starts()[0], np.eye(layout.width) / layout.width
    check_variances_apart(problem, layout, likelihood.data(first))
    brief = replace(problem, solver="auto", max_iter=3)
    rough = maximize_factors(likelihood, likelihood.at(moderate, first), brief, lambda loglik: None)
    covariances = [moderate / 100, moderate, rough[0].point.covariance + moderate / 100]
    del rough
    if errors.strategy.has_kinks and problem.solver == "auto":
        problem = replace(problem, max_iter=min(problem.max_iter, _AT_KINKS))
    ends: dict[bytes, tuple[FactorPoint, Search]] = {}

    def start_at(theta: Array) -> FactorPoint:
        points = (likelihood.at(covariance, theta) for covariance in covariances)
        return max(points, key=lambda point: point.loglik)

    def loglik(theta: Array) -> float:
        try:
            return start_at(theta).loglik
        except np.linalg.LinAlgError:
            return -np.inf

    def climb(theta: Array) -> Optimum:
        trial = replace(problem, max_iter=min(problem.max_iter, _TRIAL))
        derivatives, search = maximize_factors(likelihood, start_at(theta), trial, on_step)
        highest = max((end.loglik for end, _ in ends.values()), default=-np.inf)
        is_cut_short = not search.converged and _TRIAL <= search.n_iter < problem.max_iter
        if is_cut_short and derivatives.point.loglik > highest:
            derivatives, search = maximize_factors(likelihood, start_at(theta), problem, on_step)
        point = derivatives.point
        ends[point.theta.tobytes()] = point, search
        return Optimum(point.theta, point.loglik, search.n_iter, search.converged)

    best = errors.search(loglik, climb)
    point, search = ends[best.x.tobytes()]
    return Derivatives(likelihood, point), search._replace(converged=best.converged)
