"""Maximise a log-likelihood: by L-BFGS in coordinates that undo its curvature, or by Newton."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ._arrays import EPS, Array, nonzero

Objective = Callable[[Array], tuple[float, Array]]
OnStep = Callable[[float], None]
_ROUND = 30  # iterations before the curvature is measured again
_NEWTON_STEPS = 20
_SHRINK = 0.3  # near the maximum, a gradient that scoring shrinks by less calls for L-BFGS
_ROUNDING = 1e-12  # a likelihood that falls by this share of its size may only have been rounded
_STEP = 1e-4  # of central differences, for parameters of order one


class Optimum(NamedTuple):
    """Where a search ended, and how."""

    x: Array
    value: float
    n_iter: int
    converged: bool


def maximize(
    objective: Objective,
    curvature: Callable[[Array], Array],
    start: Array,
    tol: float,
    max_iter: int,
    on_step: OnStep = lambda value: None,
) -> Optimum:
    """Climb until a Newton step promises less than `tol`, which depends on no unit.

    `objective` gives the value and the gradient, `curvature` a positive semi-definite
    approximation of minus the Hessian.
    """
    x, n_iter, stalled = start, 0, False
    while True:
        value, gradient = objective(x)
        axes = natural_axes(curvature(x))
        slope = float(np.linalg.norm(axes.T @ gradient))
        wanted, converged = _attainable(tol, value), is_flat(slope, value, tol, stalled)
        if converged or stalled or n_iter >= max_iter or not np.isfinite(slope):
            return Optimum(x, value, n_iter, converged)
        steps = min(_ROUND, max_iter - n_iter)
        x, gain, used = _climb(objective, x, value, axes, slope, wanted, steps, on_step)
        n_iter, stalled = n_iter + used, not gain > wanted / 10


def maximize_by_newton(
    objective: Objective,
    information: Callable[[Array], Array],
    start: Array,
    tol: float,
    max_iter: int,
    on_step: OnStep,
    *,
    secants: bool,
) -> Optimum:
    """Step by curvature^-1 score, no parameter by more than one, until `maximize` has to take over.

    The curvature is the information at each point, which is Fisher's scoring. With `secants` it
    begins so and learns the observed one by BFGS, which suits dear steps from a close start: unlike
    L-BFGS that never rescales the directions that it has right already.
    """
    x, n_iter, previous, curvature = start, 0, np.inf, None
    value, score = objective(x)
    while np.isfinite(value) and n_iter < min(max_iter, _NEWTON_STEPS):
        if curvature is None or not secants:
            curvature = information(x)
        _, step, failed = lapack.dposv(curvature, score)
        slope = float(np.sqrt(np.abs(step @ score)))
        if failed or not np.isfinite(slope):
            break
        if is_flat(slope, value, tol, stalled=False):
            if secants:  # only the information can judge the end
                break
            return Optimum(x, value, n_iter, True)
        if not secants and _SHRINK * previous < slope < 1:
            break
        step /= max(1.0, np.abs(step).max())
        with np.errstate(all="ignore"):
            trial_value, trial_score = objective(x + step)
        if not trial_value > value - _ROUNDING * abs(value):
            break
        if secants and (score - trial_score) @ step > 0:
            curvature = bfgs_update(curvature, step, score - trial_score)
        x, value, score, previous, n_iter = x + step, trial_value, trial_score, slope, n_iter + 1
        on_step(value)
    end = maximize(objective, information, x, tol, max_iter - n_iter, on_step)
    return end._replace(n_iter=n_iter + end.n_iter)


def is_flat(slope: float, value: float, tol: float, stalled: bool) -> bool:
    """The test of convergence, for the length of the gradient along the natural axes."""
    wanted = _attainable(tol, value)
    # When no step helps any more, the value's own rounding is the limit.
    return bool(slope**2 / 2 <= (max(1e3 * wanted, 1e-7) if stalled else wanted))


def _attainable(tol: float, value: float) -> float:
    return max(tol, 64 * EPS * max(abs(value), 1.0))


def natural_axes(curvature: Array) -> Array:
    """Directions along which a unit step costs a half, by the quadratic model."""
    scale = nonzero(np.sqrt(np.maximum(curvature.diagonal(), 0)))
    values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
    return vectors / np.sqrt(np.maximum(values, 1e-12)) / scale[:, None]


def bfgs_update(curvature: Array, step: Array, fall: Array) -> Array:
    """B + y y' / y's - B s s'B / s'B s, after a step s that lowered the gradient by y."""
    foreseen = curvature @ step
    curvature = curvature + np.outer(fall, fall) / (fall @ step)
    return curvature - np.outer(foreseen, foreseen) / (foreseen @ step)


def differences(function: Callable[[Array], float], x: Array, value: float) -> tuple[Array, Array]:
    """The gradient and the size of each second derivative, by central differences."""
    sides = np.array([[function(x + s), function(x - s)] for s in _STEP * np.eye(len(x))])
    up, down = sides.reshape(-1, 2).T - value
    noise = 64 * EPS * abs(value)
    return (up - down) / (2 * _STEP), (np.abs(up + down) + noise) / _STEP**2


def remember_last(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Value, gradient and curvature are asked for at the same point in turn."""
    last: dict[bytes, Any] = {}

    def remembered(x: Array) -> Any:
        if x.tobytes() not in last:
            result = function(x)
            last.clear()
            last[x.tobytes()] = result
        return last[x.tobytes()]

    return remembered


@contextmanager
def progress(name: str, verbose: bool | int, measure: str = "loglik") -> Iterator[OnStep]:
    """A callback for each iteration, which drives a progress bar if `verbose`."""
    if not verbose:
        yield lambda value: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=name) as bar:

        def step(value: float) -> None:
            bar.set_postfix({measure: f"{value:.8g}"}, refresh=False)
            bar.update()

        yield step


def _climb(
    objective: Objective,
    origin: Array,
    base: float,
    axes: Array,
    slope: float,
    wanted: float,
    max_iter: int,
    on_step: OnStep,
) -> tuple[Array, float, int]:
    # L-BFGS begins with a step of length one. Make that Newton's step, unless it is very long.
    relative_step = np.abs(axes @ (axes.T @ objective(origin)[1])) / (2 + np.abs(origin))
    stride = slope / max(1.0, relative_step.max())

    def scaled(u: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient = objective(origin + axes @ (stride * u))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e3 * slope / stride, np.zeros(len(u))  # makes the line search back off
        return (base - value) / stride**2, -(axes.T @ gradient) / stride

    def callback(intermediate_result: Any) -> None:
        on_step(base - intermediate_result.fun * stride**2)

    gtol = (wanted / len(origin)) ** 0.5 / stride
    options = {"maxiter": max_iter, "maxcor": _ROUND, "ftol": 0.0, "gtol": gtol, "maxls": 15}
    found = minimize(
        scaled,
        np.zeros(len(origin)),
        jac=True,
        method="L-BFGS-B",
        callback=callback,
        options=options,
    )
    # After a failed line search, scipy may report a trial's value beside the starting point.
    if not (found.fun < 0 and found.x.any()):
        return origin, 0.0, found.nit
    return origin + axes @ (stride * found.x), -found.fun * stride**2, found.nit
