"""Fits whose variances depend on their own fitted values.

As in nlme, each round holds the fitted values of the one before as the covariate and maximises
the likelihood. The estimate is the fixed point of that map, not a joint maximum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._runtime import Anderson, Array, holding_warnings, warn
from ..covariance import Variance
from ..covariance._internal import ErrorModel, Round, uses_fitted

_MAX_ROUNDS = 100
_PATIENCE = 20  # rounds without a new least change
_FAILURES = 3  # rounds whose own search did not converge, which are the slow ones
_MEMORY = 3  # earlier rounds that the extrapolation uses


class Outcome(NamedTuple):
    """Of one round: the estimator's own result, and the structures with their estimate."""

    result: Any
    errors: ErrorModel | None
    theta: Array
    fitted: Callable[[], Array]  # the values of "(fitted)" in all rows


class Rounds(NamedTuple):
    """The last round's result, and how the rounds ended."""

    result: Any
    n_rounds: int | None  # None if the variance does not read the fitted values
    settled: bool


def fit_in_rounds(
    solve_round: Callable[[Round], Outcome],
    variance: Variance | None,
    tol: float,
    max_iter: int,
    start: Array | None = None,
) -> Rounds:
    """Solve once from theta's `start`; for "(fitted)", until those values settle, or else warn."""
    if not uses_fitted(variance):
        return Rounds(solve_round(Round(theta=start)).result, None, True)
    result, n_rounds, change = _iterate(solve_round, tol, max_iter, start)
    if change:
        warn(
            f"The fitted values in {variance!r} did not reach a fixed point: after "
            f"{n_rounds} round(s) a row's log deviation still changes by {change:.2g}. Raise "
            "max_iter if it is below 100, fix the function's parameters, or use a column of X. "
            "Fitted values near zero need constant=None or ExpVariance.",
            ConvergenceWarning,
        )
    return Rounds(result, n_rounds, not change)


def _iterate(
    solve_round: Callable[[Round], Outcome], tol: float, max_iter: int, theta: Array | None
) -> tuple[Any, int, float]:
    """The last round's result, the number of rounds, and the log deviations' last change.

    The change is zero if it was within `sqrt(tol)`. The first fit has no variance function. Only
    the last round's warnings are shown.
    """
    with holding_warnings():
        covariate = solve_round(Round()).fitted()
    anderson, unit = Anderson(_MEMORY), np.abs(covariate).max() or 1.0
    changes: list[float] = []
    failures, previous = 0, np.inf
    while len(changes) < min(max_iter, _MAX_ROUNDS):
        with holding_warnings() as held:
            result, errors, theta, fitted_values = solve_round(Round(covariate, theta))
        assert errors is not None
        fitted = fitted_values()
        change = errors.drift(theta, fitted)
        changes.append(change)
        if change <= max(tol, 1e-14) ** 0.5:
            change = 0.0
            break
        failures += any(category is ConvergenceWarning for _, category in held)
        if failures >= _FAILURES or len(changes) - np.argmin(changes) > _PATIENCE:
            break
        proposal = anderson.proposals(fitted, (fitted - covariate)[errors.order] / unit)[0]
        if change > previous:  # the plain iteration can cycle; half a step breaks that
            covariate = (covariate + fitted) / 2
            anderson.restart()
        else:
            covariate = proposal if change < 0.1 else fitted
        previous = change
    for message, category in held:
        warn(message, category)
    return result, len(changes), change
