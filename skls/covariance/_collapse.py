"""A variance function that has given a few rows no error at all."""

import numpy as np

from .._runtime import Array, warn
from ._base import Variance

_RATIO = 1000  # of deviations


def warn_if_collapsed(fitted: Variance, log_sd: Array, n_exact: int) -> None:
    """The likelihood grows as the deviation of rows that the model fits exactly goes to zero.

    It can fit `n_exact` rows so.
    """
    if np.ptp(log_sd) < np.log(_RATIO):
        return
    ordered = np.sort(log_sd)[: min(n_exact, len(log_sd) // 2) + 1]
    jumps = np.diff(ordered)
    if jumps.max(initial=0) > np.log(_RATIO):
        warn(
            f"The estimated {type(fitted).__name__} gives {jumps.argmax() + 1} row(s) a deviation "
            f"of {np.exp(-jumps.max()):.1g} times the others'. The fit passes through them, and "
            "its standard errors and p-values cannot be trusted. Merge a small stratum with "
            "another, or fix the function's parameters."
        )
