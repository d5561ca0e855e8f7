"""The fit for one factor: reduce, maximise, and condition on the data."""

from functools import partial

import numpy as np

from ..._runtime import Array, Later, natural_axes
from ...inference._internal import Information, Sensitivity
from .._families import LaplaceEffects, Normal
from .._groups import Geometry, GroupResiduals, Groups, times, transposed
from .._problem import MixedProblem, MixedSolution, Search
from .._search import (
    CovarianceLayout,
    Parameters,
    SearchSettings,
    check_levels,
    check_variances,
    maximize,
    nullity,
)
from .._uncertainty import FEW_LEVELS, GroupPosterior, RandomPart
from ._data import Grouped, reduce_groups
from ._likelihood import GroupLikelihood, expected_information
from ._normal import NormalLikelihood
from ._robust import RobustLikelihood


def suits_one_factor(problem: MixedProblem) -> bool:
    """This back end is the faster for one factor's plain effects, and alone has Laplace effects."""
    first = problem.factors[0]
    if len(problem.factors) > 1 or problem.by_rows:
        return False
    if not first.width or isinstance(problem.family, LaplaceEffects):
        return True
    has_structures = problem.correlation is not None or problem.variance is not None
    return len(first.blocks) in (1, first.width) and not (has_structures or problem.kenward_roger)


def likelihood_of(problem: MixedProblem, grouped: Grouped) -> GroupLikelihood:
    """That of the problem's family."""
    layout = CovarianceLayout(problem.factors, [len(grouped.levels.sizes[0])])
    kind = NormalLikelihood if isinstance(problem.family, Normal) else RobustLikelihood
    return kind(grouped, layout, problem.family, problem.reml)


def solve_one_factor(
    problem: MixedProblem, settings: SearchSettings, start: Parameters | None
) -> MixedSolution:
    """For a problem that suits this back end."""
    (factor,), grouped = problem.factors, reduce_groups(problem)
    likelihood = likelihood_of(problem, grouped)
    check_levels(problem, grouped.levels, grouped.errors)
    check_variances(problem, likelihood)
    if problem.standardize.exact:  # then there are no effects, and no structure is estimated
        name = likelihood.method if problem.solver == "auto" else problem.solver
        search = Search(name, [np.inf], 1, True)
        best = Parameters(np.eye(0), likelihood.starts()[0], 1.0, np.zeros(grouped.rank))
        groups = grouped.data(best.theta)[0]
        geometry = groups.geometry(np.eye(0))
    else:
        derivatives, search = maximize(likelihood, settings, start)
        best = derivatives.point.changed()
        if _is_stopped_by_rounding(best):
            search = search._replace(converged=False)
        groups, geometry = derivatives.point.groups, derivatives.point.geometry
    with_excess = problem.cov_type == "auto" or len(groups.sizes) <= FEW_LEVELS
    options = likelihood.layout, problem.has_residual_information, with_excess
    sensitivity = Later(
        partial(_sensitivity, groups, geometry, best.covariance, *options), problem.is_light
    )
    residuals = GroupResiduals.of(groups, geometry, best.beta, best.sigma)
    given = GroupPosterior(groups, problem.family, residuals)
    root = given.root(problem.cov_type, sensitivity.get)
    sd = problem.standardize.unit * best.sigma
    effects = given.effects(factor.basis, best.covariance, sd, root)
    return MixedSolution(
        search=search,
        beta=best.beta,
        root=root,
        sigma=best.sigma,
        covariance=best.covariance,
        entries=likelihood.layout.entries,
        theta=best.theta,
        errors=grouped.errors,
        random=RandomPart([factor.name], [factor.group], [grouped.labels], [effects]),
        levels=grouped.levels,
        singular=nullity(best.covariance) > 0,
        weights=given.posterior.weights,
        df=given.posterior.df,
        sensitivity=sensitivity,
        clusters=given.clusters() if problem.cov_type == "cluster" else None,
    )


def _is_stopped_by_rounding(end: Parameters) -> bool:
    """Whether sigma is lost in the rounding of y or of G, as where the likelihood has no bound."""
    variances = end.covariance.diagonal()
    huge = np.ix_(*[variances > 1e12] * 2)
    return end.sigma < 1e-13 or nullity(end.covariance[huge]) > 0


def _sensitivity(
    groups: Groups,
    geometry: Geometry,
    covariance: Array,
    layout: CovarianceLayout,
    residual: bool,
    with_excess: bool,
) -> Sensitivity:
    """From the expected information: that of the `residual` likelihood, or of the data."""
    moves, q, count = layout.units(), layout.width, len(groups.sizes)
    axes = natural_axes(groups.cross_products(geometry.inverse))
    weighted = times(geometry.inverse, groups.effects)
    sums = np.tensordot(axes.T, times(groups.heads[:-1], weighted), 1)  # F'Z of each group
    flat = sums.reshape(len(axes) * q, count)
    slopes = np.tensordot(
        moves, (flat @ flat.T).reshape(len(axes), q, len(axes), q), ([1, 2], [1, 3])
    )
    expected = expected_information(groups.effects, geometry, moves, groups.sizes)
    information = Information(expected[:-1, :-1], expected[-1, :-1], groups.sizes.sum())
    gram = times(transposed(groups.effects), weighted)
    if residual:
        squares = times(transposed(sums), sums)
        pairs = (gram.reshape(q * q, count) @ squares.reshape(q * q, count).T).reshape(q, q, q, q)
        moved = np.tensordot(moves, pairs, ([1, 2], [3, 0]))
        information = information.residual(slopes, np.tensordot(moved, moves, ([1, 2], [1, 2])))

    def excess(root: Array) -> Array:
        """The sum of cov_ij (F'V_i V^-1 V_j F - S_i S_j)."""
        cov = root @ root.T
        both = np.tensordot(moves, np.tensordot(cov, moves, 1), (0, 0)).transpose(0, 3, 1, 2)
        moved = times(sums, np.tensordot(both, gram, 2))
        plain = np.tensordot(moved, sums, ([1, 2], [1, 2]))
        return plain - (slopes @ np.tensordot(cov, slopes, 1)).sum(axis=0)

    return Sensitivity.of(
        axes,
        slopes,
        information.with_scale(),
        excess if with_excess else None,
        covariance[layout.lower],
        layout.entries,
    )
