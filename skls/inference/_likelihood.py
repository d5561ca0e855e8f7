"""Gaussian log-likelihoods in R's conventions."""

import math
from typing import Any

import numpy as np


def profiled_loglik(residual_norm: Any, count: float, log_det: float = 0.0) -> Any:
    """Log-likelihood of `count` normal residuals at the best common variance.

    `log_det` belongs to their covariance without that variance. An exact fit gives infinity.
    """
    if count <= 0:
        return np.full(np.shape(residual_norm), np.nan)[()]
    with np.errstate(divide="ignore"):
        log_variance = 2 * np.log(residual_norm) - math.log(count)
    return -0.5 * (count * (math.log(2 * math.pi) + log_variance + 1) + log_det)


def residual_sd(residual_norm: Any, df: float) -> Any:
    """The errors' standard deviation; NaN without degrees of freedom."""
    return residual_norm / df**0.5 if df > 0 else residual_norm * np.nan
