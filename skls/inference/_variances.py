"""Intervals for deviations, correlations and the structures' parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._runtime import Array, record
from ._estimates import check_level

_SCALES: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "log": (np.log, np.exp),
    "atanh": (np.arctanh, np.tanh),
    "identity": (np.positive, np.positive),
}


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


def error_rows(
    sigma: float,
    reported: Callable[[Array], list[tuple[str, float, str]]],
    theta: Array,
    log_scale_slopes: Array,
    size: int,
) -> list[VarianceRow]:
    """Of sigma, and of the estimated among the names, values and scales that
    `reported(theta)` gives.
    """
    gradient = np.zeros(size)
    gradient[0], gradient[size - len(theta) :] = 0.5, -log_scale_slopes
    rows = [VarianceRow("(residual): sd", sigma, "log", gradient)]
    if not theta.size:
        return rows
    found = reported(theta)
    scales = np.array([scale for _, _, scale in found])

    def on_scales(point: Array) -> Array:
        values = np.array([value for _, value, _ in reported(point)], dtype=np.float64)
        for scale, (forward, _) in _SCALES.items():
            values[scales == scale] = forward(values[scales == scale])
        return values

    jacobian = np.zeros((len(found), size))
    with np.errstate(all="ignore"):
        centre = on_scales(theta)
        for j, step in enumerate(1e-6 * np.eye(len(theta)), size - len(theta)):
            jacobian[:, j] = (on_scales(theta + step) - centre) / 1e-6
    return rows + [VarianceRow(*row, own) for row, own in zip(found, jacobian) if own.any()]


def variance_table(rows: list[VarianceRow], covariance: Array, level: float) -> pd.DataFrame:
    """Wald intervals on each row's scale. A value on the boundary of its range has none."""
    quantile, table = -ndtri((1 - check_level(level)) / 2), []
    for row in rows:
        forward, back = _SCALES[row.scale]
        with np.errstate(all="ignore"):
            half = quantile * np.sqrt(row.gradient @ covariance @ row.gradient)
            table.append([row.value, *back(forward(row.value) + np.array([-half, half]))])
    index = pd.Index([row.name for row in rows], name="parameter")
    return pd.DataFrame(table, index, ["estimate", "ci_low", "ci_high"])
