"""From a maximum to the coefficients' covariance and the random effects."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, Later
from ..inference._internal import kenward_roger_root
from ._families import Parameters, Posterior, StudentT
from ._levels import Levels
from ._problem import MixedProblem, MixedSolution, RowWeights, Search
from ._row_tails import RowFit, as_pseudo, classical_root, in_units_of, scale_variance
from ._search import nullity
from ._several_factors import (
    Cells,
    Derivatives,
    FactorLikelihood,
    FactorPoint,
    factors_sensitivity,
    random_part,
)
from ._uncertainty import FEW_LEVELS, Inference, Sensitivity

EXACT_FIT = (
    "The model fits every group exactly: y has no variation within groups that the regressors and "
    "random effects leave. Aggregate the groups, or drop a term."
)


class _Uncertainty(NamedTuple):
    root: Array  # of the coefficients' covariance, in units of sigma
    sensitivity: Sensitivity
    groups: Posterior | None  # of the outermost groups' scales


def solution(
    problem: MixedProblem, derivatives: Derivatives, search: Search, cells: Cells, levels: Levels
) -> MixedSolution:
    """For normal errors, or a scale for each group."""
    _check_errors_vary(derivatives.point, levels)
    uncertainty = _uncertainty(problem, derivatives, levels)
    return _assemble(problem, derivatives, uncertainty, search, cells, levels)


def row_solution(
    problem: MixedProblem, plain: FactorLikelihood, fit: RowFit, cells: Cells, levels: Levels
) -> MixedSolution:
    """For a scale in each row: the weighted fit, with the pseudo-observations' errors."""
    state, search, pseudo, held = fit
    point, squares = state.derivatives.point, state.residuals**2 + state.spreads
    _check_errors_vary(point, levels)
    root, sensitivity, _ = _uncertainty(as_pseudo(problem), pseudo, levels)
    ratio = pseudo.point.sigma / point.sigma
    inflation = scale_variance(squares, state.family, problem.family.n_parameters > 0)
    uncertainty = _Uncertainty(
        classical_root(plain, state) if problem.cov_type == "classical" else root * ratio,
        in_units_of(sensitivity, ratio, inflation),
        None,
    )
    order = slice(None) if plain.errors is None else plain.errors.order
    weights, residuals = np.empty((2, len(squares)))
    weights[order], residuals[order] = state.weights, state.residuals
    return _assemble(problem, state.derivatives, uncertainty, search, cells, levels)._replace(
        df=state.family.df if isinstance(state.family, StudentT) else None,
        rows=RowWeights(weights, residuals, held),
    )


def _check_errors_vary(point: FactorPoint, levels: Levels) -> None:
    if np.abs(point.covariance).max() * max(sizes.mean() for sizes in levels.sizes) > 1e13:
        raise ValueError(EXACT_FIT)


def _uncertainty(problem: MixedProblem, derivatives: Derivatives, levels: Levels) -> _Uncertainty:
    likelihood, point = derivatives.likelihood, derivatives.point
    sensitivity = factors_sensitivity(problem, derivatives, _wants_excess(problem, point, levels))
    if problem.kenward_roger and sensitivity.excess is not None:
        return _Uncertainty(kenward_roger_root(point.axes, sensitivity.excess), sensitivity, None)
    if point.scales is None and problem.cov_type != "cluster":
        return _Uncertainty(point.axes, sensitivity, None)
    groups = likelihood.outer_groups(point.white, point.Z, point.solved)
    parameters = Parameters(point.beta, np.eye(0), np.log(point.sigma), np.zeros(0))
    inference = Inference(groups, problem.family, parameters)
    root = inference.root(problem.cov_type, lambda: sensitivity)
    return _Uncertainty(root, sensitivity, inference.posterior)


def _wants_excess(problem: MixedProblem, point: FactorPoint, levels: Levels) -> bool:
    """Kenward and Roger's term falls as 1 / groups, and its cost grows with them."""
    if problem.cov_type == "auto":
        return len(levels.sizes[levels.outermost or 0]) <= 1000
    is_cheap = point.white.xy.size * point.covariance.size <= 2e5
    return is_cheap and min(len(sizes) for sizes in levels.sizes) <= FEW_LEVELS


def _assemble(
    problem: MixedProblem,
    derivatives: Derivatives,
    uncertainty: _Uncertainty,
    search: Search,
    cells: Cells,
    levels: Levels,
) -> MixedSolution:
    likelihood, point = derivatives.likelihood, derivatives.point
    root, sensitivity, groups = uncertainty
    scales = None if groups is None else groups.scale
    return MixedSolution(
        search,
        point.beta,
        root,
        point.sigma,
        point.theta,
        likelihood.errors,
        random_part(problem, likelihood, point, cells, levels, root, scales),
        levels,
        nullity(likelihood.layout, point.covariance) > 0,
        np.ones(len(levels.sizes[levels.outermost or 0])) if groups is None else groups.weights,
        None if groups is None else groups.df,
        Later(lambda: sensitivity, wait=False),
    )
