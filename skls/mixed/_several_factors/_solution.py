"""The fit for any number of factors: reduce, maximise, and condition on the data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._runtime import Array, Later, column_norms, remember_last
from ...inference._internal import Sensitivity, kenward_roger_root
from .._families import Normal, Posterior
from .._groups import GroupResiduals
from .._levels import Levels, parents_of
from .._problem import MixedProblem, MixedSolution, Search
from .._search import Parameters, SearchSettings, check_levels, check_variances, maximize, nullity
from .._uncertainty import FEW_LEVELS, Effects, GroupPosterior, Joint, RandomPart, with_unseen
from ._cells import Cells, reduce_cells
from ._layout import EffectLayout
from ._likelihood import (
    EffectsTooLargeError,
    SparseDerivatives,
    SparseLikelihood,
    SparsePoint,
    White,
)
from ._sensitivity import sensitivity_of


class BetaErrors(NamedTuple):
    """How uncertain the coefficients are."""

    root: Array  # of their covariance, in units of sigma
    sensitivity: Sensitivity
    groups: Posterior | None = None  # of the outermost groups' scales
    clusters: tuple[Array, Array, Callable[[Array], Array]] | None = None  # as in `MixedSolution`


def solve_several_factors(
    problem: MixedProblem, settings: SearchSettings, start: Parameters | None
) -> MixedSolution:
    """For normal errors, or a scale for each outermost group."""
    likelihood, cells = sparse_likelihood(problem)
    if likelihood.errors is not None and start is None:
        likelihood.errors.survey(cells.rows)
    check_variances(problem, likelihood)
    derivatives, search = maximize(likelihood, settings, start)
    check_errors_vary(derivatives)
    return solution_at(problem, derivatives, beta_errors(problem, derivatives), search, cells)


def sparse_likelihood(problem: MixedProblem) -> tuple[SparseLikelihood, Cells]:
    """Reduce the rows. With a scale for each row it is the normal one, which is then reweighted."""
    cells, levels, errors = reduce_cells(problem)
    check_levels(problem, levels, errors)
    _check_nesting(problem, levels)
    layout = EffectLayout(problem.factors, cells.codes)

    @remember_last
    def data(theta: Array) -> White:
        white, log_det = (cells.rows, 0.0) if errors is None else errors.whiten(theta, cells.rows)
        return White.of(white, layout, log_det)

    model = replace(problem, family=Normal()) if problem.by_rows else problem
    return SparseLikelihood(layout, data, model, errors, levels), cells


@contextmanager
def refusing_exact_fit() -> Iterator[None]:
    """Tell the user of effects that are too large, where no search could step back from them."""
    try:
        yield
    except EffectsTooLargeError:
        raise ValueError(
            "The model fits every group exactly: y has no variation within groups that the "
            "regressors and random effects leave. Aggregate the groups, or drop a term."
        ) from None


def check_errors_vary(derivatives: SparseDerivatives) -> None:
    """Refuse a maximum at which the errors vanish beside the effects."""
    mean_size = max(sizes.mean() for sizes in derivatives.likelihood.levels.sizes)
    if np.abs(derivatives.point.covariance).max() * mean_size > 1e13:
        raise EffectsTooLargeError


def beta_errors(problem: MixedProblem, derivatives: SparseDerivatives) -> BetaErrors:
    """By the problem's `cov_type`, or by Kenward and Roger."""
    likelihood, point = derivatives.likelihood, derivatives.point
    with_excess = _wants_excess(problem, point, likelihood.levels)
    sensitivity = sensitivity_of(problem, derivatives, with_excess)
    if problem.kenward_roger and sensitivity.excess is not None:
        return BetaErrors(kenward_roger_root(point.axes, sensitivity.excess), sensitivity)
    if point.scales is None and problem.cov_type != "cluster":
        return BetaErrors(point.axes, sensitivity)
    # The pooled sandwich needs the effects' columns too. V has whitened them like the rest.
    q = likelihood.layout.width if problem.cov_type == "auto" else 0
    columns = np.hstack([point.white.z[:, :q], point.white.xy])
    groups = likelihood.outer_groups(columns, point.Z, point.cholesky.solve(point.Z.T @ columns), q)
    residuals = GroupResiduals.of(
        groups, groups.geometry(np.zeros((q, q))), point.beta, point.sigma
    )
    given = GroupPosterior(groups, problem.family, residuals)
    root = given.root(problem.cov_type, lambda: sensitivity)
    clusters = given.clusters() if problem.cov_type == "cluster" else None
    return BetaErrors(root, sensitivity, given.posterior, clusters)


def solution_at(
    problem: MixedProblem,
    derivatives: SparseDerivatives,
    errors: BetaErrors,
    search: Search,
    cells: Cells,
) -> MixedSolution:
    """With the random effects at the maximum."""
    likelihood, point = derivatives.likelihood, derivatives.point
    root, sensitivity, groups, clusters = errors
    levels, scales = likelihood.levels, None if groups is None else groups.noise_scale
    n_groups = len(levels.sizes[levels.outermost or 0])
    return MixedSolution(
        search=search,
        beta=point.beta,
        root=root,
        sigma=point.sigma,
        covariance=point.covariance,
        entries=likelihood.layout.entries,
        theta=point.theta,
        errors=likelihood.errors,
        random=_random_part(problem, derivatives, cells, root, scales),
        levels=levels,
        singular=nullity(point.covariance) > 0,
        weights=np.ones(n_groups) if groups is None else groups.weights,
        df=None if groups is None else groups.df,
        sensitivity=Later(lambda: sensitivity, wait=False),
        clusters=clusters,
    )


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


def _wants_excess(problem: MixedProblem, point: SparsePoint, levels: Levels) -> bool:
    """Kenward and Roger's term falls as 1 / groups, and its cost grows with them."""
    if problem.cov_type == "auto":
        return len(levels.sizes[levels.outermost or 0]) <= 1000
    is_cheap = point.white.xy.size * point.covariance.size <= 2e5
    return is_cheap and min(len(sizes) for sizes in levels.sizes) <= FEW_LEVELS


def _random_part(
    problem: MixedProblem,
    derivatives: SparseDerivatives,
    cells: Cells,
    root: Array,
    scales: Array | None,
) -> RandomPart:
    """`root` belongs to the coefficients; a robust family gives the outermost groups `scales`."""
    likelihood, point, levels = (
        derivatives.likelihood,
        derivatives.point,
        derivatives.likelihood.levels,
    )
    layout, outer = likelihood.layout, levels.outermost
    sd, responses, found = problem.standardize.unit * point.sigma, point.solved[:, :-1] @ root, []
    # Columns of the root that only keep it invertible are zero again.
    exact = np.where(column_norms(point.root) > 1e-9, point.root, 0.0)
    for k, factor in enumerate(problem.factors):
        codes, own = layout.codes[k], exact[layout.own[k], layout.own[k]]
        examples = parents_of(codes, np.arange(len(codes)))
        scale = (
            np.ones(len(examples))
            if scales is None or outer is None
            else scales[layout.codes[outer][examples]]
        )
        blocks = point.cholesky.inverse_blocks(examples, layout.own[k])
        spreads = np.tensordot(own, np.tensordot(own, blocks, (1, 2)), (1, 2)) * scale
        effects = layout.by_level(point.effects, k)
        between = (effects**2).sum(axis=1)
        if k == outer:  # the effects within it count too, so that the two parts sum to r'V^-1 r
            between = np.bincount(likelihood.owners[1], point.effects**2)
        found.append(
            Effects(
                factor.basis,
                sd,
                np.append(levels.sizes[k], 0),
                with_unseen(own @ effects.T, 0.0),
                with_unseen(spreads, own @ own.T),
                with_unseen(
                    np.tensordot(own, layout.by_level(responses, k), (1, 1)).transpose(2, 0, 1), 0.0
                ),
                np.append(scale, 1.0),
                np.array([between, np.bincount(codes, point.errors**2)]),
            )
        )
    joint, parents = None, None
    if len(found) > 1 and outer is not None:
        parents = [parents_of(codes, layout.codes[outer]) for codes in layout.codes]
    if len(found) > 1:
        roots, firsts = (
            [exact[own, own] for own in layout.own],
            [span.start for span in layout.spans],
        )
        joint = Joint(point.cholesky.inverse(), roots, firsts)
    names, columns = [f.name for f in problem.factors], [f.group for f in problem.factors]
    return RandomPart(names, columns, list(cells.labels), found, joint, outer, parents)
