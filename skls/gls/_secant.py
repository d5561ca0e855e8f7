"""The last steps of a search whose every evaluation is dear and whose start is near the maximum."""

from collections.abc import Callable

import numpy as np

from .._runtime import Array, OnStep, Optimum, maximize, natural_axes

_MAX_STEPS = 20
_ROUNDING = 1e-14  # of a likelihood, relative to its size


def maximize_by_secants(
    objective: Callable[[Array], tuple[float, Array]],
    information: Callable[[Array], Array],
    start: Array,
    tol: float,
    max_iter: int,
    on_step: OnStep,
) -> Optimum:
    """Newton's steps, whose curvature B begins as the information and learns the observed one.

    A step s that lowers the score by y gives B <- B + y y' / y's - B s s'B / s'B s, which is the
    update of BFGS. Unlike L-BFGS it never rescales the directions that B has right already.
    `maximize` judges the end, and takes over if a step fails to climb.
    """
    x, n_iter = start, 0
    value, score = objective(x)
    curvature = information(x) if np.isfinite(value) else np.zeros((len(x), len(x)))
    while n_iter < min(max_iter, _MAX_STEPS):
        axes, rounding = natural_axes(curvature), _ROUNDING * abs(value)
        step = axes @ (axes.T @ score)
        if not step @ score > 2 * max(tol, rounding):
            break
        step /= max(1.0, np.abs(step).max())
        with np.errstate(all="ignore"):
            trial_value, trial_score = objective(x + step)
        if not trial_value > value - 100 * rounding:
            break
        fall, foreseen = score - trial_score, curvature @ step
        if fall @ step > 0:
            curvature = curvature + np.outer(fall, fall) / (fall @ step)
            curvature -= np.outer(foreseen, foreseen) / (foreseen @ step)
        x, value, score, n_iter = x + step, trial_value, trial_score, n_iter + 1
        on_step(value)
    end = maximize(objective, information, x, tol, max_iter - n_iter, on_step)
    return end._replace(n_iter=n_iter + end.n_iter)
