"""Variational EM for a scale in each row."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._runtime import Anderson, Array, is_flat, natural_axes
from .._families import Normal, ScaleFamily, StudentT
from .._problem import MixedProblem, MixedSolution, RowWeights, Search
from .._search import (
    NewtonStep,
    Parameters,
    SearchSettings,
    check_variances,
    first_point,
    line_search,
    newton_step,
)
from .._several_factors import (
    BetaErrors,
    EffectLayout,
    SparseDerivatives,
    SparseLikelihood,
    SparsePoint,
    beta_errors,
    check_errors_vary,
    solution_at,
    sparse_likelihood,
)
from ._bound import RowBound, RowState
from ._pseudo import classical_root, in_units_of, pseudo_fit
from ._scale import scale_variance

_FIRST_LOOK = 15  # iterations; a variance on its way to zero can take hundreds


class RowFit(NamedTuple):
    """Where the search ended, and the REML fit of its pseudo-observations."""

    state: RowState
    search: Search
    pseudo: SparseDerivatives
    held: bool  # whether the effects' covariance is the pseudo-observations', not the bound's


def solve_row_tails(
    problem: MixedProblem, settings: SearchSettings, start: Parameters | None
) -> MixedSolution:
    """The weighted fit at the bound's maximum, with the pseudo-observations' standard errors."""
    plain, cells = sparse_likelihood(problem)
    check_variances(problem, plain)
    bound = RowBound(plain, cast(ScaleFamily, problem.family))
    state, search, pseudo, held = _fit_rows(bound, first_point(plain, start), settings)
    check_errors_vary(state.derivatives)
    root, sensitivity, _, clusters = beta_errors(
        replace(problem, family=Normal(), reml=True), pseudo
    )
    ratio = pseudo.point.sigma / state.derivatives.point.sigma
    squares = state.residuals**2 + state.spreads
    inflation = scale_variance(squares, state.family, problem.family.n_parameters > 0)
    errors = BetaErrors(
        classical_root(plain, state) if problem.cov_type == "classical" else root * ratio,
        in_units_of(sensitivity, ratio, inflation),
        clusters=None if clusters is None else (clusters[0] * ratio, *clusters[1:]),
    )
    order = slice(None) if plain.errors is None else plain.errors.order
    weights, residuals = np.empty((2, len(squares)))
    weights[order], residuals[order] = state.weights, state.residuals
    return solution_at(problem, state.derivatives, errors, search, cells)._replace(
        df=state.family.df if isinstance(state.family, StudentT) else None,
        rows=RowWeights(weights, residuals, held),
    )


def _fit_rows(bound: RowBound, start: Parameters, settings: SearchSettings) -> RowFit:
    """Maximise the bound.

    The bound is tight only where the effects have no variance. With few rows in a level it can
    therefore peak far below the likelihood's maximum, even at zero. Pseudo-observations have no
    such bias: where they show twice a variance, the search is repeated with theirs held.
    """
    plain, solver = bound.plain, settings.solver
    entries = start.covariance[plain.layout.lower]
    state = bound.at(np.r_[np.zeros(plain.n_rows), entries, start.theta], None)
    state, search = _maximize(bound, state, settings.at_most(_FIRST_LOOK))
    fit = RowFit(state, search, pseudo_fit(plain, state, solver), False)
    covariance = _covariance_to_hold(plain, fit, solver)
    if covariance is None and not search.converged and search.n_iter < settings.max_iter:
        state, search = _maximize(bound, state, settings, search.path[:-1])
        fit = RowFit(state, search, pseudo_fit(plain, state, solver, fit.pseudo.point), False)
        covariance = _covariance_to_hold(plain, fit, solver)
    if covariance is None:
        return fit
    bound, point = replace(bound, held=float(covariance.trace())), state.derivatives.point
    entries = covariance[plain.layout.lower] / point.sigma**2
    state = bound.at(np.r_[state.log_weights, entries, point.theta], state)
    state, search = _maximize(bound, state, settings)
    return RowFit(state, search, pseudo_fit(plain, state, solver, fit.pseudo.point), True)


def _covariance_to_hold(plain: SparseLikelihood, fit: RowFit, solver: str) -> Array | None:
    """The pseudo-observations' by ML, if the bound's falls short of it."""
    point = fit.state.derivatives.point
    if not _falls_short(plain.layout, point, fit.pseudo.point):
        return None
    likeliest = pseudo_fit(plain, fit.state, solver, fit.pseudo.point, reml=False).point
    if not _falls_short(plain.layout, point, likeliest):  # REML alone made the difference
        return None
    return likeliest.covariance * likeliest.sigma**2


def _falls_short(layout: EffectLayout, point: SparsePoint, pseudo: SparsePoint) -> bool:
    ours = point.covariance.diagonal() * (point.sigma / pseudo.sigma) ** 2
    return bool((2 * ours < pseudo.covariance.diagonal())[_is_sizeable(layout, pseudo)].any())


def _is_sizeable(layout: EffectLayout, point: SparsePoint) -> Array:
    """For each effect, whether its variance counts beside that of a level's mean error."""
    return point.covariance.diagonal() * len(point.errors) / layout.levels > 0.05


def _maximize(
    bound: RowBound,
    state: RowState,
    settings: SearchSettings,
    earlier: Sequence[float] = (),
) -> tuple[RowState, Search]:
    """Take one Newton step in the variances with each reweighting, and extrapolate."""
    tol = max(settings.tol, 1e-12 * len(state.weights))
    path, history, stalled = [*earlier, state.bound], Anderson(), False
    settings.on_step(state.bound)
    while True:
        step = _propose(bound, state)
        promise = max(step.promise, 0.0) + state.promise()
        converged = is_flat(np.sqrt(2 * promise), state.bound, tol, stalled)
        if converged or stalled or len(path) > settings.max_iter:
            return state, Search("variational-em", path, max(len(path) - 1, 1), converged)
        better = _advance(bound, state, step, history)
        stalled = not better.bound > state.bound
        state = state if stalled else better
        path.append(state.bound)
        settings.on_step(state.bound)


def _propose(bound: RowBound, state: RowState) -> NewtonStep:
    """A step in the free variances, in which no sizeable one falls by more than half.

    Outliers that still have their weight would otherwise send the first step to zero.
    """
    derivatives, layout = state.derivatives, bound.plain.layout
    n_entries, score = layout.n_entries, derivatives.score
    if bound.held is not None:
        axes = natural_axes(derivatives.average_information[n_entries:, n_entries:])
        move = np.r_[np.zeros(n_entries), axes @ (score[n_entries:] @ axes)]
        return NewtonStep(move, float(score @ move) / 2)
    step, sizeable = newton_step(derivatives), _is_sizeable(layout, derivatives.point)
    falls = -layout.matrix(step.move[:n_entries]).diagonal()[sizeable]
    shares = falls / derivatives.point.covariance.diagonal()[sizeable]
    return step._replace(move=step.move / np.max(2 * shares, initial=1.0))


def _advance(bound: RowBound, state: RowState, step: NewtonStep, history: Anderson) -> RowState:
    """The extrapolated point, the plain one or a step of EM: the first that keeps the bound."""
    target, n = state.next_vector(step.move), len(state.weights)
    change = target - np.r_[state.log_weights, state.variances]
    change[n:] *= np.sqrt(np.abs(state.derivatives.average_information.diagonal()))
    for vector in history.proposals(target, change):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            trial = bound.at(vector, state)
            if trial.bound >= state.bound:
                return trial
        history.restart()
    if bound.held is not None:
        trials = (bound.at(state.next_vector(step.move * s), state) for s in (0.3, 0.1, 0.0))
        return max(trials, key=lambda trial: trial.bound)
    trial = bound.at(state.next_vector(), state)
    point = cast(SparsePoint, line_search(trial.derivatives, _propose(bound, trial)))
    return bound.assess(
        SparseDerivatives(trial.derivatives.likelihood, point), trial.log_weights, trial
    )
