"""Fits whose variances depend on their own fitted values.

As in nlme, each round holds the fitted values of the one before as the covariate and maximises
the likelihood. The estimate is the fixed point of that map, not a joint maximum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._runtime import Array, holding_warnings, warn
from ..covariance._internal import ErrorModel, Round

_MAX_ROUNDS = 100
_PATIENCE = 20  # rounds without a new least change
_FAILURES = 3  # rounds whose own search did not converge, which are the slow ones
_MEMORY = 3  # earlier rounds that the extrapolation uses


class Outcome(NamedTuple):
    """Of one round: the estimator's own result, and the structures with their estimate."""

    result: Any
    errors: ErrorModel | None
    theta: Array


def iterate_fitted(
    fit: Callable[[Round], Outcome], fitted_values: Callable[[], Array], tol: float, max_iter: int
) -> tuple[Any, int, float]:
    """The last round's result, the number of rounds, and the log deviations' last change.

    The change is zero if it was within `sqrt(tol)`. The first fit has no variance function. Only
    the last round's warnings are shown.
    """
    with holding_warnings():
        fit(Round())
    covariate, start, previous = fitted_values(), None, np.inf
    history: list[tuple[Array, Array]] = []
    changes: list[float] = []
    failures = 0
    while len(changes) < min(max_iter, _MAX_ROUNDS):
        with holding_warnings() as held:
            result, errors, start = fit(Round(covariate, start))
        assert errors is not None
        fitted = fitted_values()
        change = errors.drift(start, fitted)
        changes.append(change)
        if change <= max(tol, 1e-14) ** 0.5:
            change = 0.0
            break
        failures += any(category is ConvergenceWarning for _, category in held)
        if failures >= _FAILURES or len(changes) - np.argmin(changes) > _PATIENCE:
            break
        history = [*history[-_MEMORY:], (covariate, fitted)]
        if change > previous:  # the plain iteration can cycle; half a step breaks that
            covariate, history = (covariate + fitted) / 2, history[-1:]
        else:
            covariate = _extrapolate(history, errors.order) if change < 0.1 else fitted
        previous = change
    for message, category in held:
        warn(message, category)
    return result, len(changes), change


def _extrapolate(history: list[tuple[Array, Array]], rows: Array | slice) -> Array:
    """Anderson's step: the mixture of outputs whose mixed residual, output - input, is least."""
    inputs, outputs = np.transpose(history, (1, 2, 0))
    if len(history) == 1:
        return outputs[:, 0]
    residuals = (outputs - inputs)[rows]
    weights = np.linalg.lstsq(np.diff(residuals), residuals[:, -1], rcond=1e-8)[0]
    return outputs[:, -1] - np.diff(outputs) @ weights
