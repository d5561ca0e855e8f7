"""What each row does to the fit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data import Column
from .._runtime import Array, norm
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
    by: str | None = None,
    **fit_params: Any,
) -> pd.DataFrame:
    """Tabulate each fitted row's leverage, studentized residual and Cook's distance.

    For a mixed model the fitted values include the random effects, so `leverage` and
    `cooks_distance` are lme4's `hatvalues` and `cooks.distance`, and `standardized` is its
    `rstudent`. The variances' ratios are not estimated again without a row or a group.

    Parameters
    ----------
    {data}
    by : str, optional
        A mixed model's grouping factor, named as in `effects_covs_`, to tabulate its levels.
    {keywords}

    Returns
    -------
    DataFrame
        With the rows of X and the columns `leverage`, `standardized`, `studentized` (by the fit
        without that row) and `cooks_distance`. They are NaN where a row is no observation, and the
        last three where its leverage is one. With `by`, each level's `n_rows`, their mean
        `leverage`, and the `cooks_distance` by which the coefficients move without them; NaN if
        the other rows do not determine the coefficients.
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
    frame, effects = white.frame, white.regression.effects
    leverage, df = np.zeros(n), float(n - rank)
    if effects is not None:
        # Whitened once more, the residuals are the conditional ones.
        conditional = effects.whiten(np.column_stack([frame, unit]))
        frame, unit, leverage = conditional[:, :-1], conditional[:, -1], effects.leverage()
        df = (norm(white.residuals) / effects.sigma) ** 2  # n under ML
    leverage = np.minimum(leverage + np.einsum("ij,ij->i", frame, frame), 1)
    if by is not None:
        return _by_group(white, by, leverage)
    slack = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
    share = unit / np.sqrt(slack)  # its square is the part of the residual sum that the row adds
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "leverage": leverage,
            "standardized": share * np.sqrt(df),
            "studentized": share * np.sqrt((df - 1) / np.maximum(1 - share**2, 0)),
            "cooks_distance": share**2 * df * leverage / slack / rank,
        }
    return white.frame_of({name: white.by_row(values) for name, values in columns.items()})


def _by_group(white: Whitened, factor: str, leverage: Array) -> pd.DataFrame:
    effects, rank = white.regression.effects, white.frame.shape[1]
    if effects is None:
        raise ValueError("by names a grouping factor of a mixed model, and this model has none.")
    codes, labels = effects.levels(factor)
    columns = np.column_stack([white.frame, white.residuals / effects.sigma])
    distances = np.full(len(labels), np.nan)
    for level, lost in enumerate(effects.lost_products(columns, codes)):
        # In the frame's coordinates all rows have the information I, and a score of zero.
        values, vectors = np.linalg.eigh(np.eye(rank) - lost[:-1, :-1])
        if rank and values[0] > 1e-9:
            distances[level] = ((lost[-1, :-1] @ vectors / values) ** 2).mean()
    sizes = np.bincount(codes)
    means = np.bincount(codes, leverage) / sizes
    return pd.DataFrame({"n_rows": sizes, "leverage": means, "cooks_distance": distances}, labels)
