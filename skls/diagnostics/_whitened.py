"""The whitened rows that every diagnostic works on."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._base import View, view_of
from .._data import Column, warn_if_mismatched
from .._runtime import EPS, Array, fill_docstring, norm, warn
from ..exceptions import InferenceWarning
from ..linalg import solve_summary, summarize_rows
from ..linalg._internal import Design
from ._columns import ColumnsOfFit

_Function = TypeVar("_Function", bound=Callable[..., Any])
_DATA = """
    estimator : fitted estimator
        Of skls, or a `Pipeline` or search that ends in one.
    X : array-like of shape (n_samples, n_features)
    y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
        Not needed if the formula has a left side."""
_KEYWORDS = """
    target : str or int, optional
        Which target, if there are several.
    **fit_params
        The `sample_weight`, `sigma`, `sigma_factor` or `groups` that `fit` was given."""
_COLUMN = """
    column : str, int or array-like of shape (n_samples,), optional
        A column of the model or of X, ``"(row)"`` for the row order, or the values themselves. By
        default the fitted values."""
_COLUMNS = """
    columns : list of str or int, or array-like of shape (n_samples, n_columns), optional
        Terms or columns of the model or of X, ``"(row)"`` for the row order, or the values
        themselves. Labels count as a factor. By default the regressors; for PLS the scores."""
_ORDER = """
    order : str, int or array-like of shape (n_samples,), optional
        Sort the rows of each group by this column of the model or of X, by ``"(row)"`` for the row
        order, or by these values. By default by the model's times, or else as in X."""
NOT_THE_FIT = (
    "These are not the rows that the model was fitted on, or the sample_weight, sigma or groups "
    "that fit was given are missing here."
)


def documented(function: _Function) -> _Function:
    """Fill in the parameters that all diagnostics share."""
    fill_docstring(
        function, data=_DATA, keywords=_KEYWORDS, column=_COLUMN, columns=_COLUMNS, order=_ORDER
    )
    return function


class Whitened:
    """One target's design and residuals, with one row per observation."""

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        target: Column | None,
        fit_params: dict[str, Any],
        needs_y: bool = True,
    ) -> None:
        view, inner = view_of(estimator, X)
        view.check_has_residuals()
        self.view, self.target = view, view.choose_target(target)
        _check_keywords(view, fit_params)
        if inner is not X and not isinstance(inner, pd.DataFrame):
            warn_if_mismatched(X=X, y=y, **fit_params)
        self.table, Y, fit_params = view.read_all(view.without_extras(inner), y, fit_params)
        if Y is None and needs_y:
            raise ValueError("This needs y, or a model whose formula has a left side that X holds.")
        n_given = self.table.n_rows if self.table.kept is None else len(self.table.kept)
        self.index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_given)
        self.regression = fit = view.regression(self.table, self.target, **fit_params)
        errors = 0 * fit.fitted if Y is None else Y - fit.fitted
        self.raw = errors[:, self.target]
        own = self.raw if fit.filter is None else fit.filter(errors)
        observed = ~np.isnan(own[fit.rows])
        if not observed.any():
            raise ValueError("No row is an observation: all are missing, or have weight zero.")
        self.rows = fit.rows[observed]
        self._columns = ColumnsOfFit(self.table, self.rows, [inner, X])
        self.groups = None if fit.groups is None else fit.groups[observed]
        self.fitted = fit.fitted[self.rows, self.target]
        # Measured from one row, no offset costs digits and a constant column is exactly zero.
        shifted = fit.regressors - fit.intercept * fit.regressors[self.rows[0]].astype(np.float64)
        ones, size = np.ones((len(own), int(fit.intercept))), np.abs(fit.fitted[:, self.target])
        white = fit.whiten(np.column_stack([ones, shifted, own, size]))[observed]
        self._regressors, self.residuals = white[:, :-2], white[:, -2]
        self._observed = observed
        self._rounding = 1e3 * EPS * norm(white[:, -1])

    @cached_property
    def design(self) -> Array:
        """The intercept or the absorbed effects' dummies, and then the regressors."""
        fit = self.regression
        if fit.dummies is None:
            return self._regressors
        return np.hstack([fit.whiten(fit.dummies())[self._observed], self._regressors])

    @cached_property
    def frame(self) -> Array:
        """Orthonormal columns that span the design."""
        return _frame_of(self.design)

    @cached_property
    def is_the_fit(self) -> bool:
        """Whether the residuals are orthogonal to the design, as after a fit to these rows."""
        frame = self.frame if self.regression.dummies is None else _frame_of(self._regressors)
        explained = norm(self.residuals @ frame)
        return explained <= 1e-4 * norm(self.residuals) + 1e3 * self._rounding

    def checked(self) -> "Whitened":
        """Warn of forgotten weights. New rows are told from the fitted ones by their number."""
        as_many = self.view.n_obs in (len(self.rows), self.table.n_rows)
        if self.regression.is_least_squares and as_many and not self.is_the_fit:
            warn(NOT_THE_FIT, InferenceWarning)
        return self

    def require_exogenous(self) -> None:
        """Refuse a fit with instruments."""
        if self.regression.is_instrumented:
            raise ValueError(
                "This diagnostic takes the regressors to be independent of the errors, so it does "
                "not apply to a fit with instruments. See sargan_test() and the first stage in "
                "summary(), and allow for the errors with a robust cov_type."
            )

    def unit_residuals(self) -> Array:
        """The residuals at length one, for tests."""
        self.require_exogenous()
        if len(self.rows) < self.frame.shape[1] + 2 or norm(self.residuals) <= self._rounding:
            raise ValueError(
                "There are no residuals to examine: the model fits exactly, or leaves fewer than "
                "two degrees of freedom."
            )
        return self.residuals / norm(self.residuals)

    def column(self, column: Any, argument: str = "column") -> Array:
        """A column at the observations; by default the fitted values."""
        values = self.fitted if column is None else self._columns.numbers(column, argument)
        if not np.ptp(values) > 0:
            what = "The fitted value" if column is None else f"The column {column!r}"
            what = argument if np.ndim(column) else what
            raise ValueError(f"{what} is constant or has missing values; name another column.")
        return values

    def numbers(self, column: Any, argument: str) -> Array:
        """A column at the observations, which may be constant."""
        return self._columns.numbers(column, argument)

    def name_of(self, column: Any, argument: str) -> str:
        """What to call a column that was given by name, by position or as values."""
        if np.ndim(column):
            return str(getattr(column, "name", None) or argument)
        if isinstance(column, str):
            return column
        return self.table.names[self.table.locate(column, argument)]

    def group_codes(self, within: Any) -> Array:
        """Each observation's group as 0, 1, ..., by a column or else as the model has them."""
        if within is not None:
            return self._columns.codes(within, "within")
        if self.groups is None:
            return np.zeros(len(self.rows), dtype=np.intp)
        return pd.factorize(self.groups)[0]

    def columns(self, columns: Any) -> Array:
        """Columns and terms at the observations; by default the regressors."""
        if columns is None:
            return self.regression.regressors[self.rows]
        if isinstance(columns, pd.DataFrame):
            listed = [values for _, values in columns.items()]
        elif np.isscalar(columns):
            listed = [columns]
        elif not hasattr(columns, "shape") or len(columns) != len(self.index):
            listed = list(columns)
        else:
            listed = [columns] if len(columns.shape) == 1 else list(np.asarray(columns).T)
        terms = [self.view.columns_of(c) if isinstance(c, str) else [c] for c in listed]
        parts = [self._columns.regressors(c, "columns") for term in terms for c in term]
        return np.hstack([np.empty((len(self.rows), 0)), *parts])

    def sequence(self, order: Any) -> Array:
        """The observations' positions, sorted by a column within each group."""
        if order is None:
            return np.arange(len(self.rows))
        values = self.column(order, "order")
        return np.lexsort([values] if self.groups is None else [values, self.groups])

    def frame_of(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Values of the table's rows as a DataFrame with the rows of X."""
        spread = {name: self.table.spread(values) for name, values in columns.items()}
        return pd.DataFrame(spread, index=self.index)

    def by_row(self, values: Array) -> Array:
        """Put the observations' values in the order of X, with NaN for the other rows."""
        result = np.full(self.table.n_rows, np.nan)
        result[self.rows] = values
        return result


class Auxiliary(NamedTuple):
    """A regression that a test runs."""

    residual_squares: float
    rank: int


def regress(X: Array, y: Array, intercept: bool) -> Auxiliary:
    """Least squares on columns of any rank."""
    solution = solve_summary(summarize_rows(X, y, intercept=intercept, method="householder"))
    return Auxiliary(float(solution.residual_norm[0] ** 2), solution.rank)


def design_of(X: Array) -> Design:
    """Of columns that include any intercept."""
    return Design.of(summarize_rows(X, intercept=False, method="householder"))


def _frame_of(X: Array) -> Array:
    return design_of(X).coordinates(X)


def _check_keywords(view: View, fit_params: dict[str, Any]) -> None:
    known = list(inspect.signature(view.regression).parameters)[2:]
    if unknown := sorted(set(fit_params) - set(known)):
        raise ValueError(
            f"{unknown[0]} does not apply to {type(view.model).__name__}; it takes {known}."
        )
