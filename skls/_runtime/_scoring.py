"""Fisher's scoring, for likelihoods whose information is cheap and close to their curvature."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ._arrays import Array
from ._optimize import Objective, OnStep, Optimum, is_flat, maximize

_SHRINK = 0.3  # near the maximum, a gradient that shrinks by less in a step calls for L-BFGS
_MAX_STEPS = 20


def maximize_by_scoring(
    objective: Objective,
    information: Callable[[Array], Array],
    start: Array,
    tol: float,
    max_iter: int,
    on_step: OnStep,
) -> Optimum:
    """Step by information^-1 score, no parameter by more than one. `maximize` takes over as soon
    as a step fails to climb, or the steps shrink slowly.
    """
    x, n_iter, previous = start, 0, np.inf
    value, score = objective(x)
    while n_iter < min(max_iter, _MAX_STEPS):
        _, step, failed = lapack.dposv(information(x), score)
        slope = float(np.sqrt(np.abs(step @ score)))
        if failed or not np.isfinite(slope):
            break
        if is_flat(slope, value, tol, stalled=False):
            return Optimum(x, value, n_iter, True)
        if _SHRINK * previous < slope < 1:
            break
        trial = x + step / max(1.0, np.abs(step).max())
        with np.errstate(all="ignore"):
            trial_value, trial_score = objective(trial)
        if not trial_value > value:
            break
        x, value, score, previous, n_iter = trial, trial_value, trial_score, slope, n_iter + 1
        on_step(value)
    end = maximize(objective, information, x, tol, max_iter - n_iter, on_step)
    return end._replace(n_iter=n_iter + end.n_iter)
