"""Coefficients with a root of their covariance.

Roots keep every variance a sum of squares: never negative, and accurate far from the origin, where
a covariance matrix would cancel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import betaln, stdtr, stdtrit

from .._runtime import Array, column_norms, norm, record, require_memory
from ..linalg._internal import Design, Estimability, RidgePosterior
from ._freedom import Freedom, Variation


@record("equation")
@dataclass(frozen=True)
class Equation:
    """One target's parameters. Their error is `kron(loading, root) @ v` for white noise v.

    All equations of a model share v. With a common design they share `root` too, and the loadings
    are the rows of a root of the targets' covariance.
    """

    columns: Array  # positions in X
    intercept: bool
    values: Array  # the intercept first
    root: Array
    loading: Array
    df: Array  # of each parameter's t test
    estimability: Estimability | None  # None if the rank is full
    #: None if a combination of parameters just has the least of their `df`.
    freedom: Freedom | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        columns: ArrayLike,
        values: Array,
        root: Array,
        loading: ArrayLike,
        df: ArrayLike,
    ) -> "Equation":
        """For a design, with one `df` for all parameters or one for each."""
        positions, dfs = np.asarray(columns, dtype=np.intp), np.full(len(values), df, dtype=float)
        return cls(
            positions, design.intercept, values, root, np.asarray(loading), dfs, design.estimability
        )

    def with_freedom(self, freedom: Freedom) -> "Equation":
        """With degrees of freedom of their own for each parameter, contrast and test."""
        return replace(self, freedom=freedom, df=freedom.of_rows(np.eye(len(self.values))))

    def df_of(self, rows: Array) -> Array:
        """Of each row of weights on the parameters."""
        if self.freedom is not None:
            return self.freedom.of_rows(rows)
        return np.where(rows != 0, self.df, np.inf).min(axis=1, initial=np.inf)

    def std_errors(self) -> Array:
        """Of the minimum-norm parameters, whether estimable or not."""
        return column_norms(self.root.T) * norm(self.loading)

    def with_ones(self, X: Array) -> Array:
        """Rows of weights on the parameters, from rows of the regressors."""
        return np.column_stack([np.ones((len(X), int(self.intercept))), X])

    def mean_error(self, X: Array) -> Array:
        """Standard error of the fitted mean at each row; NaN where it is not estimable."""
        rows = self.with_ones(X)
        errors = column_norms((rows @ self.root).T) * norm(self.loading)
        return np.where(self.estimable(rows), errors, np.nan)

    def row_df(self, X: Array, noise_sd: Array) -> Array:
        """For an interval at each row that has an error of its own beside the coefficients'."""
        if self.freedom is None:
            return np.full(len(X), self.df.min(initial=np.inf))
        rows = self.with_ones(X)
        if not isinstance(self.freedom, Variation):
            return self.freedom.of_rows(rows)
        return self.freedom.with_noise(rows @ self.freedom.root, noise_sd, np.ones((len(X), 1)))

    def estimable(self, rows: Array) -> Array:
        """Whether each row of weights on the parameters is determined by the data."""
        if self.estimability is None:
            return np.ones(len(rows), dtype=bool)
        return self.estimability.of_rows(rows)


@record("point_equation")
@dataclass(frozen=True, kw_only=True)
class PointEquation(Equation):
    """Parameters without standard errors. Their `root` and `df` are NaN, and so is every test."""

    reason: str  # why there are none, and the remedy
    posterior: RidgePosterior | None  # for Bayesian intervals of predictions
    df_resid: float

    @classmethod
    def without_errors(
        cls,
        columns: ArrayLike,
        values: Array,
        reason: str,
        posterior: RidgePosterior | None = None,
        sd: float = np.nan,
        df_resid: float = np.nan,
    ) -> "PointEquation":
        """A value more than there are columns is the intercept."""
        positions, unknown = np.asarray(columns, dtype=np.intp), np.full(len(values), np.nan)
        intercept = len(values) > len(positions)
        fields = positions, intercept, values, unknown[:, None], np.array([sd]), unknown, None
        return cls(*fields, reason=reason, posterior=posterior, df_resid=df_resid)

    def mean_error(self, X: Array) -> Array:
        """The posterior's deviation of the mean at each row."""
        assert self.posterior is not None
        return self.posterior.mean_sd(X) * self.loading[0]

    def row_df(self, X: Array, noise_sd: Array) -> Array:
        """Those of the residuals."""
        return np.full(len(X), self.df_resid)


@record("estimates")
@dataclass(frozen=True)
class Estimates:
    """The parameters of all targets, one after another."""

    equations: list[Equation]
    system_df: float | None = None  # of a test across equations; None for the least of theirs

    def used_columns(self) -> Array:
        """Positions of the columns of X that are a regressor somewhere."""
        return np.unique(np.concatenate([equation.columns for equation in self.equations]))

    def why_no_errors(self) -> str:
        """Empty unless the method of fitting gives no standard errors."""
        first = self.equations[0]
        return first.reason if isinstance(first, PointEquation) else ""

    def require_errors(self, action: str) -> "Estimates":
        """Refuse an action that needs standard errors, if the method gives none."""
        if reason := self.why_no_errors():
            raise ValueError(f"{action} needs standard errors, and this fit has none: {reason}.")
        return self

    def estimable(self) -> Array:
        """Whether each parameter is determined by the data."""
        return np.concatenate(
            [
                e.estimability.of_terms() if e.estimability else np.ones(len(e.values), dtype=bool)
                for e in self.equations
            ]
        )

    def split(self, matrix: Array) -> list[tuple[Equation, Array]]:
        """Each equation with its columns of `matrix`."""
        edges = np.cumsum([len(equation.values) for equation in self.equations])
        return list(zip(self.equations, np.split(matrix, edges[:-1], axis=1)))

    def table(self, index: pd.Index, level: float) -> pd.DataFrame:
        """Estimates with their standard errors, t tests and intervals."""
        values = np.concatenate([e.values for e in self.equations])
        df = np.concatenate([e.df for e in self.equations])
        errors = np.concatenate([e.std_errors() for e in self.equations])
        errors[~self.estimable()] = np.nan
        return t_table(values, errors, df, level, index)

    def root_of(self, weights: Array) -> Array:
        """A root of some combinations' covariance: the sum of `loading kron (weights @ root)`."""
        first = self.equations[0]
        root = np.zeros((len(weights), first.loading.size * first.root.shape[1]))
        for equation, part in self.split(weights):
            rows = part.any(axis=1)
            if rows.any():
                root[rows] += np.kron(equation.loading, part[rows] @ equation.root)
        return root

    def covariance(self) -> Array:
        """Of all parameters; NaN for those that are not estimable."""
        size = sum(len(equation.values) for equation in self.equations)
        require_memory(
            (size, size), "Use contrast or wald_test for the terms of interest.", copies=3
        )
        roots = np.vstack([equation.root for equation in self.equations])
        loadings = np.vstack([np.tile(e.loading, (len(e.values), 1)) for e in self.equations])
        covariance, lost = (roots @ roots.T) * (loadings @ loadings.T), ~self.estimable()
        covariance[lost], covariance[:, lost] = np.nan, np.nan
        return covariance

    def combinations(
        self, weights: Array, constants: Array, level: float, index: pd.Index
    ) -> pd.DataFrame:
        """The summary's columns and `df`, for `weights @ parameters + constants`; NaN
        if not estimable.
        """
        parts = self.split(weights)
        values = sum(part @ equation.values for equation, part in parts) + constants
        errors = column_norms(self.root_of(weights).T)
        involved = np.array([part.any(axis=1) for _, part in parts])
        df = np.where(involved, [equation.df_of(part) for equation, part in parts], np.inf).min(
            axis=0
        )
        if self.system_df is not None:
            df[involved.sum(axis=0) > 1] = self.system_df
        # Measured against the terms' own errors, what a restriction fixed is at rounding level.
        errors[errors < 1e-13 * sum(np.abs(part) @ e.std_errors() for e, part in parts)] = 0
        lost = ~np.all([equation.estimable(part) for equation, part in parts], axis=0)
        values[lost], errors[lost], df[lost] = np.nan, np.nan, np.nan
        return t_table(values, errors, df, level, index).assign(df=df)


def t_table(values: Array, errors: Array, df: Array, level: float, index: pd.Index) -> pd.DataFrame:
    """Estimates with their standard errors, t tests and intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(errors > 0, values / errors, np.nan)
    half = np.where(errors == 0, 0.0, errors * t_quantile(level, df))
    columns = {
        "estimate": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * stdtr(_usable(df), -np.abs(statistic)),
        "ci_low": values - half,
        "ci_high": values + half,
    }
    return pd.DataFrame(columns, index=index)


def t_quantile(level: float, df: Array | float) -> Array:
    """Half-width of a central interval in standard errors; NaN without degrees of freedom."""
    df = _usable(df)
    if df.size > 1 and (df == df.flat[0]).all():
        return np.full(df.shape, _upper_t(df.flat[0], (1 - level) / 2))
    if df.size > 10_000:
        return at_each_df(lambda nodes: _upper_t(nodes, (1 - level) / 2), df, 2049)
    return _upper_t(df, (1 - level) / 2)


def _upper_t(df: Array, tail: float) -> Array:
    """Older scipy gives only nine digits, so one Newton step follows."""
    t, df = -stdtrit(df, tail), np.minimum(df, 1e15)
    with np.errstate(all="ignore"):
        log_density = -(df + 1) / 2 * np.log1p(t**2 / df) - betaln(df / 2, 0.5) - np.log(df) / 2
        step = (stdtr(df, -t) - tail) / np.exp(log_density)
    return t + np.where(np.abs(step) < 1e-6 * t, step, 0.0)


def at_each_df(quantile: Callable[[Array], Array], df: Array, n_nodes: int) -> Array:
    """A costly quantile at many degrees of freedom. Its logarithm is all but linear in 1 / df."""
    result, known = np.full(df.shape, np.nan), df > 0
    inverse = 1 / np.minimum(df[known], 1e15)
    if not inverse.size:
        return result
    if np.ptp(inverse) < 1e-11:
        result[known] = quantile(1 / inverse[:1])
    elif inverse.size <= n_nodes:
        result[known] = quantile(1 / inverse)
    else:
        nodes = np.linspace(inverse.min(), inverse.max(), n_nodes)
        result[known] = np.exp(CubicSpline(nodes, np.log(quantile(1 / nodes)))(inverse))
    return result


def check_level(level: float) -> float:
    """A probability strictly between zero and one."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    return level


def _usable(df: Array | float) -> Array:
    return np.where(np.asarray(df) > 0, np.minimum(df, 1e15), np.nan)
