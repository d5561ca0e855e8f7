"""What each row does to the fit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data import Column
from ._whitened import NOT_THE_FIT, Whitened, documented


@documented
def residuals(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    target: Column | None = None,
    **fit_params: Any,
) -> pd.DataFrame:
    """Tabulate the fitted values and the residuals.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    DataFrame
        With the rows of X. `fitted` and `residual` leave out random effects. `whitened` residuals
        are uncorrelated and have equal variance under the model; they are NaN where a row is no
        observation, or has no error of its own. A mixed model adds `conditional_fitted` and
        `conditional_residual`, which take its random effects into account.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    columns = {
        "fitted": white.regression.fitted[:, white.target],
        "residual": white.raw,
        "whitened": white.by_row(white.residuals),
    }
    if white.regression.random is not None:
        columns["conditional_fitted"] = columns["fitted"] + white.regression.random
        columns["conditional_residual"] = white.raw - white.regression.random
    return white.frame_of(columns)


@documented
def influence(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    target: Column | None = None,
    **fit_params: Any,
) -> pd.DataFrame:
    """Tabulate each fitted row's leverage, studentized residual and Cook's distance.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    DataFrame
        With the rows of X and the columns `leverage`, `standardized`, `studentized` (by the fit
        without that row) and `cooks_distance`. They are NaN where a row is no observation, and the
        last three where its leverage is one.
    """
    white = Whitened(estimator, X, y, target, fit_params)
    white.require_exogenous()
    if not white.regression.is_least_squares:
        raise ValueError(
            "Influence is defined for least squares on whitened rows, and this fit is not that. "
            "For a system, fit the equation with WeightedLSRegressor; for a robust mixed model, "
            "use outliers(); for PLS with missing values, hotelling_t2; for GLS, a regular sigma."
        )
    unit, (n, rank) = white.unit_residuals(), white.frame.shape
    if not white.is_the_fit:
        raise ValueError(NOT_THE_FIT)
    leverage = np.minimum(np.einsum("ij,ij->i", white.frame, white.frame), 1)
    slack = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
    share = unit / np.sqrt(slack)  # its square is the part of the residual sum that the row adds
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "leverage": leverage,
            "standardized": share * np.sqrt(n - rank),
            "studentized": share * np.sqrt((n - rank - 1) / np.maximum(1 - share**2, 0)),
            "cooks_distance": share**2 * (n - rank) * leverage / slack / rank,
        }
    return white.frame_of({name: white.by_row(values) for name, values in columns.items()})
