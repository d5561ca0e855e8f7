"""How each kind of estimator amounts to a regression with white errors."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from .._data import Table, default_names, encode, read_weights
from .._runtime import Array, require_memory
from ..covariance._internal import ErrorModel, row_log_sd
from ..gls import GLSRegressor, KnownCovariance
from ..mixed import LaplaceMixedModel
from ..pls import PLSEstimator
from ..sur import SURRegressor
from ..wls import WeightedLSRegressor


class Regression(NamedTuple):
    """One target's equation. The keywords of the function that makes it are those of `fit`."""

    regressors: Array
    names: list[str]
    intercept: bool
    fitted: Array  # of all targets, without random effects
    rows: Array  # the observations, in the order of groups and time
    whiten: Callable[[Array], Array]  # takes all rows of X to one white row per observation
    groups: Array | None = None  # of the observations
    #: Takes all targets' residuals to those that `whiten` applies to, if they are not this one's.
    filter: Callable[[Array], Array] | None = None
    #: Whether the coefficients are those of least squares on the white rows.
    is_least_squares: bool = True
    #: Whether the regressors are scores made from X.
    is_reduced: bool = False


@singledispatch
def regression_of(model: Any, table: Table, target: int, **fit_params: Any) -> Regression:
    """The regression of one target."""
    raise NotImplementedError


def _linear(model: Any, table: Table, target: int) -> tuple[Array, list[str], bool, Array]:
    equation = model._estimates_.equations[target]
    names, fitted = [table.names[j] for j in equation.columns], model._linear_part(table)
    return table.numeric(equation.columns), names, equation.intercept, fitted


def _weighted(sample_weight: Any, n_rows: int) -> tuple[Array, Callable[[Array], Array]]:
    weights = read_weights(1.0 if sample_weight is None else sample_weight, n_rows)
    assert weights is not None
    rows = np.flatnonzero(weights)
    return rows, lambda columns: columns[rows] * np.sqrt(weights[rows])[:, None]


@regression_of.register
def _wls(
    model: WeightedLSRegressor, table: Table, target: int, sample_weight: Any = None
) -> Regression:
    counts = read_weights(sample_weight, table.n_rows)
    if model.weight_kind == "precision" or counts is None:
        return Regression(*_linear(model, table, target), *_weighted(counts, table.n_rows))
    if (counts % 1).any():
        raise ValueError("Diagnostics need whole numbers in sample_weight if they are frequencies.")
    require_memory((int(counts.sum()), table.n_columns), "Diagnose a sample of rows.", copies=4)
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
    return Regression(*_linear(model, table, target), rows, lambda columns: columns[rows])


@regression_of.register
def _pls(model: PLSEstimator, table: Table, target: int, sample_weight: Any = None) -> Regression:
    scores, fit = model._scores(table), model._model_
    names, fitted = default_names("score", scores.shape[1]), scores @ fit.response + fit.y.mean
    regression = Regression(scores, names, True, fitted, *_weighted(sample_weight, table.n_rows))
    return regression._replace(
        is_least_squares=not np.isnan(table.numeric()).any(), is_reduced=True
    )


@regression_of.register
def _sur(model: SURRegressor, table: Table, target: int, sample_weight: Any = None) -> Regression:
    def innovations(residuals: Array) -> Array:
        result = residuals[:, target].copy()
        for lag, coef in enumerate(model.ar_coef_, 1):
            result[lag:] -= residuals[:-lag] @ coef[target]
            result[lag:][absent[:-lag]] = np.nan
        result[: len(model.ar_coef_)] = np.nan
        return result

    rows, whiten = _weighted(sample_weight, table.n_rows)
    absent = ~np.isin(np.arange(table.n_rows), rows)  # a row that is no observation is no lag
    return Regression(
        *_linear(model, table, target), rows, whiten, filter=innovations, is_least_squares=False
    )


@regression_of.register
def _gls(
    model: GLSRegressor,
    table: Table,
    target: int,
    sample_weight: Any = None,
    sigma: Any = None,
    sigma_factor: Any = None,
    groups: Any = None,
) -> Regression:
    weights = read_weights(sample_weight, table.n_rows)
    regression = _structured(model, table, groups, weights)
    if sigma is None and sigma_factor is None:
        return regression
    if model._evidence_ is None:
        raise ValueError("The model was fitted with structures, so it takes no sigma.")
    pieces = list(KnownCovariance(sigma, sigma_factor, weights, table.n_rows).pieces())
    noisy = np.isin(regression.rows, np.concatenate([at[factor.noisy] for at, factor in pieces]))

    def whiten(columns: Array) -> Array:
        white = np.empty(columns.shape)
        for at, factor in pieces:
            white[at[factor.noisy]] = factor.whiten(columns[at])
        return white[regression.rows[noisy]]

    return regression._replace(
        rows=regression.rows[noisy],
        whiten=whiten,
        groups=None if regression.groups is None else regression.groups[noisy],
        is_least_squares=bool(noisy.all()),
    )


@regression_of.register
def _mixed(model: LaplaceMixedModel, table: Table, target: int, groups: Any = None) -> Regression:
    errors = _structured(model, table, groups, None)
    errors = errors._replace(is_least_squares=model._stats_["family"] == "normal")
    if not model.effect_names_:
        return errors
    if errors.groups is None:
        raise ValueError("The model was fitted with groups=, so pass them here too.")
    effects, codes = model._effects_, errors.groups
    values, vectors = np.linalg.eigh(effects.spreads[-1])
    unit = np.exp(np.log(effects.sd) - model._log_sd_)
    Z = errors.whiten(effects.basis(table.finite(effects.basis.slopes)))
    A = Z @ (vectors * np.sqrt(np.maximum(values, 0)) * unit)

    starts = np.flatnonzero(np.diff(codes, prepend=-1))

    def by_group(right: Array) -> Array:
        return np.add.reduceat(A[:, :, None] * right[:, None], starts)

    # The symmetric root keeps each residual with its row: (I + AA')^-1/2 = I - A f(A'A) A'.
    values, vectors = np.linalg.eigh(by_group(A))
    roots = np.sqrt(1 + np.maximum(values, 0))
    middle = vectors / (roots * (1 + roots))[:, None] @ vectors.transpose(0, 2, 1)

    def whiten(columns: Array) -> Array:
        white = errors.whiten(columns)
        return white - np.einsum("ia,iak->ik", A, (middle @ by_group(white))[codes])

    return errors._replace(whiten=whiten)


def _structured(model: Any, table: Table, groups: Any, weights: Array | None) -> Regression:
    roles = model._roles_
    labels = roles.groups(table, groups)
    codes = None if labels is None else encode(labels)[0]
    plain = ErrorModel(None, None, roles, table, codes, weights)
    rows = np.arange(table.n_rows)[plain.order]
    factors = np.exp(-row_log_sd(model.variance_, roles, table))[rows]
    factors *= 1 if weights is None else np.sqrt(weights[rows])

    def whiten(columns: Array) -> Array:
        scaled, correlation = columns[rows] * factors[:, None], model.correlation_
        return scaled if correlation is None else correlation.whiten(scaled, plain.layout)[0]

    return Regression(
        *_linear(model, table, 0), rows, whiten, None if codes is None else codes[rows]
    )
