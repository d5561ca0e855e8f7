"""How nearly the regressors depend on each other."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data import Column
from .._runtime import EPS, column_norms, norm
from ..linalg import summarize_rows
from ..linalg._internal import Design, with_noise
from ._whitened import Whitened, design_of, documented


@documented
def variance_inflation_factors(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    target: Column | None = None,
    **fit_params: Any,
) -> pd.Series:
    """Return how many times the other regressors inflate each coefficient's variance.

    Parameters
    ----------
    {data}
        It serves only to leave out rows whose target is missing.
    {keywords}

    Returns
    -------
    Series
        ``1 / (1 - R2)`` of each regressor on the others; infinite where they determine it.
    """
    design, names = _slopes(Whitened(estimator, X, y, target, fit_params, needs_y=False))
    factors = column_norms((design.norms[:, None] * design.basis).T) ** 2
    if design.estimability is not None:
        factors[~design.estimability.of_terms()] = np.inf
    return pd.Series(factors, index=names, name="vif")


@documented
def condition_number(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    target: Column | None = None,
    **fit_params: Any,
) -> float:
    """Return the condition number of the centred regressors at unit length.

    Parameters
    ----------
    {data}
        It serves only to leave out rows whose target is missing.
    {keywords}

    Returns
    -------
    float
        Infinite if the rank is deficient. Above 30 some coefficients are poorly determined.
    """
    design, names = _slopes(Whitened(estimator, X, y, target, fit_params, needs_y=False))
    if design.estimability is not None or not names:
        return design.condition
    return float(np.linalg.cond(design.centred / design.norms))


def _slopes(white: Whitened) -> tuple[Design, list[str]]:
    """Of the regressors less the intercept or absorbed effects; for PLS of X, not of its scores."""
    white.require_exogenous()
    fit, columns, names = white.regression, white.design, white.regression.names
    if fit.is_reduced:
        X, names = white.table.finite().astype(np.float64), white.table.names
        columns = fit.whiten(np.column_stack([np.ones(len(X)), X - X[white.rows[0]]]))
    if fit.intercept:
        ones = columns[:, 0] / norm(columns[:, 0])
        columns = columns[:, 1:] - np.outer(ones, ones @ columns[:, 1:])
    elif fit.dummies is not None:
        dummies, columns = np.hsplit(columns, [columns.shape[1] - len(names)])
        effects, sizes = design_of(dummies).coordinates(dummies), column_norms(columns)
        columns = columns - effects @ (effects.T @ columns)
        summary = summarize_rows(columns, intercept=False, method="householder")
        return Design.of(with_noise(summary, 1e3 * EPS * sizes)), names
    return design_of(columns), names
