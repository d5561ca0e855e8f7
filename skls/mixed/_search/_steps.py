"""One Newton step in the variances, with its line search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime import EPS, Array
from .._several_factors import Derivatives, FactorLikelihood, FactorPoint
from ._boundary import constrained_step, without_small


class Step(NamedTuple):
    """A proposed move of the parameters, and the gain that the quadratic model expects."""

    move: Array
    promise: float
    gradient: Array


def propose(derivatives: Derivatives, secants: Sequence[tuple[Array, Array]] = ()) -> Step:
    """Each secant, a move and the fall of the gradient along it, updates the curvature (BFGS)."""
    curvature, gradient = derivatives.curvature(), derivatives.gradient
    for move, fall in secants:
        expected = curvature @ move
        if 0.02 * (move @ expected) < move @ fall < 50 * (move @ expected):
            curvature = curvature + np.outer(fall, fall) / (move @ fall)
            curvature -= np.outer(expected, expected) / (move @ expected)
    move = constrained_step(derivatives.layout, derivatives.point.covariance, gradient, curvature)
    n_free = len(derivatives.layout.lower[0])
    if np.abs(move[n_free:]).max(initial=0.0) > 1:
        # Towards a bound of the structures the information fades faster than the score. Shortening
        # the whole step would then stall the other parameters, so only theta's is damped.
        curvature = curvature + np.diag(np.r_[np.zeros(n_free), np.abs(gradient[n_free:])])
        covariance = derivatives.point.covariance
        move = constrained_step(derivatives.layout, covariance, gradient, curvature)
    return Step(move, float(gradient @ move - move @ curvature @ move / 2), gradient)


def moved(
    likelihood: FactorLikelihood, point: FactorPoint, move: Array, beta: Array | None = None
) -> FactorPoint | None:
    """The point after a move, or None if the likelihood is not defined there."""
    layout = likelihood.layout
    entries, theta = np.split(move, [len(layout.lower[0])])
    covariance = without_small(layout, point.covariance + layout.matrix(entries))
    try:
        with np.errstate(all="ignore"):
            trial = likelihood.at(covariance, point.theta + theta, beta)
    except np.linalg.LinAlgError:
        return None
    return trial if np.isfinite(trial.loglik) else None


def climb(derivatives: Derivatives, step: Step, beta: Array | None = None) -> FactorPoint:
    """Shorten the step until it gains; the same point if none does."""
    likelihood, point = derivatives.likelihood, derivatives.point
    n_free = len(likelihood.layout.lower[0])
    # V is linear in sigma^2 and sigma^2 G, so the step in G is longer by as much as sigma^2
    # shrinks.
    growth = 1 - derivatives.traces[:n_free] @ step.move[:n_free] / likelihood.count
    move = step.move / max(1.0, np.abs(step.move[n_free:]).max(initial=0.0))
    moves = [move * 0.3**shortened for shortened in range(16)]
    if step.promise > 1 and growth < 0.95:
        moves.insert(0, np.r_[move[:n_free] / max(growth, 0.01), move[n_free:]])
    for move in moves:
        trial = moved(likelihood, point, move, beta)
        if trial is not None and trial.loglik >= point.loglik:
            return trial
        if step.gradient @ move < 64 * EPS * abs(point.loglik):
            break
    return point


def vector_of(likelihood: FactorLikelihood, point: FactorPoint) -> Array:
    """A point's parameters."""
    return np.r_[point.covariance[likelihood.layout.lower], point.theta]
