"""The default solver: quasi-Newton steps on the exact likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._runtime import Array, OnStep, maximize, remember_last
from ._likelihood import Likelihood, Point


class Outcome(NamedTuple):
    """Where a solver ended, and how."""

    point: Point
    n_iter: int
    converged: bool


def quasi_newton(
    likelihood: Likelihood,
    start: Point,
    tol: float,
    max_iter: int,
    on_step: OnStep = lambda value: None,
    moving: slice = slice(None),
) -> Outcome:
    """Maximise over the `moving` part of the likelihood's vector."""
    origin = likelihood.pack(start.parameters)

    @remember_last
    def local(part: Array) -> tuple[Point, Array, Callable[[], Array]]:
        x = origin.copy()
        x[moving] = part
        unmoved = np.array_equal(x, origin)
        point = start if unmoved else likelihood.at(likelihood.unpack(x, latest[0].parameters))
        latest[0] = max(latest[0], point, key=lambda p: p.loglik)
        return point, *likelihood.derivatives(point)

    def objective(part: Array) -> tuple[float, Array]:
        try:
            point, gradient, _ = local(part)
        except np.linalg.LinAlgError:  # a trial step made a residual correlation singular
            return -np.inf, part
        return point.loglik, gradient[moving]

    latest = [start]  # the best point so far, whose beta starts the next profiling
    found = maximize(
        objective,
        lambda part: local(part)[2]()[moving, moving],
        origin[moving],
        tol,
        max_iter,
        on_step,
    )
    return Outcome(local(found.x)[0], found.n_iter, found.converged)
