"""One Newton step, with its line search."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import EPS, Array, bfgs_update, nonzero
from ._boundary import local_model, semidefinite
from ._interface import Derivatives, MixedLikelihood, Parameters, Point

_MEMORY = 8  # secants
_FLATTEST = 0.2  # a secant shrinks the curvature along it to no less than this share


class NewtonStep(NamedTuple):
    """A proposed move of the leading parameters, and the gain that the quadratic model expects."""

    move: Array
    promise: float


class Secants:
    """The last steps, each with the fall of the score along it. They correct the information."""

    def __init__(self, short: float) -> None:
        self.short = short
        self.pairs = deque[tuple[Array, Array]](maxlen=_MEMORY)
        self.promise = np.inf  # of the step from the last point
        self._last: tuple[Array, Array, int] | None = None

    def add(self, position: Array, score: Array, n_held: int) -> None:
        """A further point. Scores compare only over a short step in the same free parameters."""
        if self._last is None or (len(self._last[1]), self._last[2]) != (len(score), n_held):
            self.pairs.clear()
        elif self.promise < self.short and (move := position - self._last[0]).any():
            self.pairs.append((move, self._last[1] - score))
        self._last = position, score, n_held

    def corrected(self, information: Array, axes: Array | None) -> Array:
        """By BFGS. `axes` take the information's parameters to the plain ones."""
        back = None if axes is None or not self.pairs else np.linalg.inv(axes)
        for move, fall in self.pairs:
            if back is not None:
                move, fall = back @ move, fall @ axes
            expected = information @ move
            ratio = move @ fall / (move @ expected)
            if ratio < _FLATTEST:  # Powell's damping keeps it positive definite
                fall = expected + (fall - expected) * (1 - _FLATTEST) / (1 - ratio)
            if ratio < 50:
                information = bfgs_update(information, move, fall)
        return information


def newton_step(
    derivatives: Derivatives, secants: Secants | None = None, size: int | None = None
) -> NewtonStep:
    """In the first `size` parameters of the score. The point is added to the `secants`."""
    layout, model = derivatives.likelihood.layout, local_model(derivatives, size)
    information, score = model.information, model.score
    if secants is not None:
        plain = score if model.axes is None else np.linalg.solve(model.axes.T, score)
        secants.add(layout.vector(derivatives.point)[: len(score)], plain, len(model.held))
        if not derivatives.is_hessian:
            information = secants.corrected(information, model.axes)
    move = model.step(information)
    if np.abs(move[layout.n_entries :]).max(initial=0.0) > 1:
        # Towards a bound of the structures the information fades faster than the score. Shortening
        # the whole step would then stall G, so only the other parameters are damped.
        damping = np.r_[np.zeros(layout.n_entries), np.abs(score[layout.n_entries :])]
        information = information + np.diag(damping)
        move = model.step(information)
    promise = float(score @ move - move @ information @ move / 2)
    if secants is not None:
        secants.promise = promise
    return NewtonStep(move if model.axes is None else model.axes @ move, promise)


def line_search(derivatives: Derivatives, step: NewtonStep, hold_beta: bool = False) -> Point:
    """Shorten the step until it gains; the same point if none does."""
    likelihood, point = derivatives.likelihood, derivatives.point
    n_entries, score = likelihood.layout.n_entries, derivatives.score[: len(step.move)]
    move = step.move / max(1.0, np.abs(step.move[n_entries:]).max(initial=0.0))
    if step.promise > 1 and derivatives.sigma2_slopes is not None:
        # V is linear in sigma^2 and sigma^2 G, so G's step is longer by as much as sigma^2 shrinks.
        growth = 1 + derivatives.sigma2_slopes @ step.move[:n_entries]
        if growth < 0.95:
            longer = np.concatenate([move[:n_entries] / max(growth, 0.01), move[n_entries:]])
            trial = try_point(likelihood, likelihood.layout.moved(point, longer), hold_beta)
            if trial is not None and trial.loglik >= point.loglik:
                return trial
    for _ in range(16):
        trial = try_point(likelihood, likelihood.layout.moved(point, move), hold_beta)
        if trial is not None and trial.loglik >= point.loglik:
            return trial
        if score @ move < rounding_of(point):
            break
        move = move * 0.3
    return point


def try_point(
    likelihood: MixedLikelihood[Any], parameters: Parameters, hold_beta: bool = False
) -> Point | None:
    """With G made positive semi-definite. None if the likelihood is not defined there."""
    try:
        with np.errstate(all="ignore"):
            covariance = semidefinite(likelihood.layout, parameters.covariance)
            trial = likelihood.at(parameters.changed(covariance=covariance), hold_beta)
    except np.linalg.LinAlgError:
        return None
    return trial if np.isfinite(trial.loglik) else None


def rounding_of(point: Point) -> float:
    """The change of its log-likelihood that means nothing."""
    return 64 * EPS * abs(point.loglik)


def positive_definite(information: Array, sizes: Array) -> Array:
    """With negative eigenvalues reversed, and none below 1e-10 of the diagonal `sizes`."""
    scale = nonzero(np.sqrt(np.abs(sizes)))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-10)) * scale[:, None]
    return root @ root.T
