"""Estimated variances: the residual one with its likelihood, and intervals for all of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from .._runtime import Array, record
from ._estimates import check_level

_SCALES: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "log": (np.log, np.exp),
    "logit": (logit, expit),
    "atanh": (np.arctanh, np.tanh),
    "identity": (np.positive, np.positive),
}
_LEAST_SHARE = 1e-7  # an optimiser only approaches the bounds of a share


@record("variance_row")
@dataclass(frozen=True)
class VarianceRow:
    """A reported number, with the gradient of its value on `scale` in the variance parameters."""

    name: str
    value: float
    scale: str
    gradient: Array


@record("variance_estimates")
@dataclass(frozen=True)
class VarianceEstimates:
    """The parameters are the error variance's relative change, entries of D, and then theta."""

    covariance: Array
    rows: list[VarianceRow]  # of the residual deviation and the structures
    entries: list[list[int]]  # the factor, row and column of each entry of D, over sigma squared

    @property
    def has_flat_direction(self) -> bool:
        """Whether some parameters have huge errors that all but cancel."""
        sd = np.sqrt(self.covariance.diagonal())
        if not (np.isfinite(sd).all() and sd.min() > 0 and sd.max() > 30):
            return False
        return bool(np.linalg.eigvalsh(self.covariance / sd / sd[:, None])[0] < 2e-6)


def error_rows(
    sigma: float,
    reported: list[tuple[str, float, str]],
    slopes: Array,
    log_scale_slopes: Array,
    size: int,
) -> list[VarianceRow]:
    """Of sigma, and of the estimated among the `reported` names, values and scales.

    `slopes` are their derivatives in theta, a line for each.
    """
    gradients, first = np.zeros((1 + len(reported), size)), size - len(log_scale_slopes)
    gradients[0, 0], gradients[0, first:], gradients[1:, first:] = 0.5, -log_scale_slopes, slopes
    rows = [("(residual): sd", sigma, "log"), *reported]
    return [VarianceRow(*row, own) for row, own in zip(rows, gradients) if own.any()]


def variance_table(rows: list[VarianceRow], covariance: Array, level: float) -> pd.DataFrame:
    """Wald intervals on each row's scale. A value on the boundary of its range has none."""
    quantile, table = -ndtri((1 - check_level(level)) / 2), []
    for row in rows:
        forward, back = _SCALES[row.scale]
        with np.errstate(all="ignore"):
            half = quantile * np.sqrt(row.gradient @ covariance @ row.gradient)
            if row.scale == "logit" and not _LEAST_SHARE < row.value < 1 - _LEAST_SHARE:
                half = np.nan
            table.append([row.value, *back(forward(row.value) + np.array([-half, half]))])
    index = pd.Index([row.name for row in rows], name="parameter")
    return pd.DataFrame(table, index, ["estimate", "ci_low", "ci_high"])


def profiled_loglik(residual_norm: Any, count: float, log_det: float = 0.0) -> Any:
    """Log-likelihood of `count` normal residuals at the best common variance, as in R.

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
