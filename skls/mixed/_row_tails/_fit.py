"""Variational EM for a scale in each row."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._runtime import Anderson, Array, OnStep, is_flat, natural_axes
from .._families import ScaleFamily
from .._problem import MixedProblem, Search
from .._search import Step, climb, propose, vector_of
from .._several_factors import Derivatives, EffectLayout, FactorLikelihood, FactorPoint
from ._bound import RowBound, RowTails
from ._pseudo import pseudo_fit

_FIRST_LOOK = 15  # iterations; a variance on its way to zero can take hundreds


class RowFit(NamedTuple):
    """Where the search ended, and the REML fit of its pseudo-observations."""

    state: RowTails
    search: Search
    pseudo: Derivatives
    held: bool  # whether the effects' covariance is the pseudo-observations', not the bound's


def fit_rows(
    plain: FactorLikelihood, start: FactorPoint, problem: MixedProblem, on_step: OnStep
) -> RowFit:
    """Maximise the bound. `plain` is the normal likelihood without the rows' weights.

    The bound is tight only where the effects have no variance. With few rows in a level it can
    therefore peak far below the likelihood's maximum, even at zero. Pseudo-observations have no
    such bias: where they show twice a variance, the search is repeated with theirs held.
    """
    bound, n = RowBound(plain, cast(ScaleFamily, problem.family)), plain.n_rows
    state = bound.at(np.r_[np.zeros(n), vector_of(plain, start)], None)
    brief = replace(problem, max_iter=min(problem.max_iter, _FIRST_LOOK))
    state, search = _maximize(bound, state, brief, on_step)
    fit = RowFit(state, search, pseudo_fit(plain, state, problem), False)
    covariance = _covariance_to_hold(plain, fit, problem)
    if covariance is None and not search.converged and search.n_iter < problem.max_iter:
        state, search = _maximize(bound, state, problem, on_step, search.path[:-1])
        fit = RowFit(state, search, pseudo_fit(plain, state, problem, fit.pseudo.point), False)
        covariance = _covariance_to_hold(plain, fit, problem)
    if covariance is None:
        return fit
    bound, point = replace(bound, held=float(covariance.trace())), state.derivatives.point
    entries = covariance[plain.layout.lower] / point.sigma**2
    state = bound.at(np.r_[state.log_weights, entries, point.theta], state)
    state, search = _maximize(bound, state, problem, on_step)
    return RowFit(state, search, pseudo_fit(plain, state, problem, fit.pseudo.point), True)


def _covariance_to_hold(
    plain: FactorLikelihood, fit: RowFit, problem: MixedProblem
) -> Array | None:
    """The pseudo-observations' by ML, if the bound's falls short of it."""
    point = fit.state.derivatives.point
    if not _falls_short(plain.layout, point, fit.pseudo.point):
        return None
    likeliest = pseudo_fit(plain, fit.state, problem, fit.pseudo.point, reml=False).point
    if not _falls_short(plain.layout, point, likeliest):  # REML alone made the difference
        return None
    return likeliest.covariance * likeliest.sigma**2


def _falls_short(layout: EffectLayout, point: FactorPoint, pseudo: FactorPoint) -> bool:
    ours = point.covariance.diagonal() * (point.sigma / pseudo.sigma) ** 2
    return bool((2 * ours < pseudo.covariance.diagonal())[_is_sizeable(layout, pseudo)].any())


def _is_sizeable(layout: EffectLayout, point: FactorPoint) -> Array:
    """For each effect, whether its variance counts beside that of a level's mean error."""
    return point.covariance.diagonal() * len(point.errors) / layout.levels > 0.05


def _maximize(
    bound: RowBound,
    state: RowTails,
    problem: MixedProblem,
    on_step: OnStep,
    earlier: Sequence[float] = (),
) -> tuple[RowTails, Search]:
    """Take one Newton step in the variances with each reweighting, and extrapolate."""
    tol = max(problem.tol, 1e-12 * len(state.weights))
    path, history, stalled = [*earlier, state.bound], Anderson(), False
    on_step(state.bound)
    while True:
        step = _propose(bound, state)
        promise = max(step.promise, 0.0) + state.promise()
        converged = is_flat(np.sqrt(2 * promise), state.bound, tol, stalled)
        if converged or stalled or len(path) > problem.max_iter:
            return state, Search("variational-em", path, max(len(path) - 1, 1), converged)
        better = _advance(bound, state, step, history)
        stalled = not better.bound > state.bound
        state = state if stalled else better
        path.append(state.bound)
        on_step(state.bound)


def _propose(bound: RowBound, state: RowTails) -> Step:
    """A step in the free variances, in which no sizeable one falls by more than half.

    Outliers that still have their weight would otherwise send the first step to zero.
    """
    derivatives, layout = state.derivatives, bound.plain.layout
    n_entries, gradient = len(layout.lower[0]), derivatives.gradient
    if bound.held is not None:
        axes = natural_axes(derivatives.information[n_entries:, n_entries:])
        move = np.r_[np.zeros(n_entries), axes @ (gradient[n_entries:] @ axes)]
        return Step(move, float(gradient @ move) / 2, gradient)
    step, sizeable = propose(derivatives), _is_sizeable(layout, derivatives.point)
    falls = -layout.matrix(step.move[:n_entries]).diagonal()[sizeable]
    shares = falls / derivatives.point.covariance.diagonal()[sizeable]
    return step._replace(move=step.move / np.max(2 * shares, initial=1.0))


def _advance(bound: RowBound, state: RowTails, step: Step, history: Anderson) -> RowTails:
    """The extrapolated point, the plain one or a step of EM: the first that keeps the bound."""
    target, n = state.next_vector(step.move), len(state.weights)
    change = target - np.r_[state.log_weights, state.variances]
    change[n:] *= np.sqrt(np.abs(state.derivatives.information.diagonal()))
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
    point = climb(trial.derivatives, _propose(bound, trial))
    return bound.assess(Derivatives(trial.derivatives.likelihood, point), trial.log_weights, trial)
