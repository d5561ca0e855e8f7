"""The generalized least-squares estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    COLUMN,
    COLUMNS,
    DF_METHOD,
    FORMULA,
    ITERATION,
    View,
    between,
    fitting,
    one_of,
)
from .._data import Column, Roles, Rows
from .._runtime import warn
from ..covariance import Correlation, Variance
from ..linalg._internal import Solver
from ._clustered import check_clustered, clustered_estimates
from ._history import History
from ._known import solve_known
from ._solved import Solved
from ._solving import StructuredGLS
from ._view import GeneralizedView


class GLSRegressor(StructuredGLS):
    """Linear regression with correlated errors, whose covariance is known or estimated.

    The errors' covariance is `sigma2_` times a matrix that is passed to `fit`, or that
    `correlation` and `variance` describe.

    Parameters
    ----------
    correlation : skls.covariance.Correlation, optional
        Correlation within groups, such as ``AR1()``.
    variance : skls.covariance.Variance, optional
        Variance function, such as ``PowerVariance("size")``.
    group_column : str or int, optional
        Column of X with group labels. Rows of different groups are uncorrelated.
    time_column : str or int, optional
        Column of X with times: numbers, dates or ordered labels. By default row order within a
        group is time.
    features : list of str or int, optional
        The regressors. By default all columns but those of groups, strata and dates.
    method : {"reml", "ml"}, default="reml"
        The likelihood that is maximised and reported, and the divisor of `sigma2_`.
    solver : {"auto", "cholesky", "paige"}, default="auto"
        For a known covariance: whiten by its Cholesky factor, or use Paige's rotations, which
        allow a singular one. ``"auto"`` chooses by a condition estimate. Structures are whitened.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    consistency_tol : float, default=1e-8
        With a singular covariance, the tolerated misfit of the exact relations, relative to the
        variation of y.
    max_iter : int, default=500
        Limit of the optimiser's iterations.
    tol : float, default=1e-10
        Stop when a further step promises less log-likelihood than this.
    verbose : bool, default=False
        Show a progress bar.
    {formula}
    df_method : {"satterthwaite", "kenward-roger", "between-within", "residual"}, \
default="satterthwaite"
        The degrees of freedom of tests and intervals. Kenward and Roger's method also widens the
        standard errors, and is for REML. ``"between-within"`` is the rule of nlme's lme for the
        groups of a correlation, and ``"residual"`` that of its gls. With a known covariance all
        give the residual degrees of freedom, which are then exact.
    cov_type : {"classical", "cluster", "CR2"}, default="classical"
        The coefficients' covariance. The last two assume only that the groups are independent.
    prediction : {"marginal", "conditional"}, default="marginal"
        Conditional predictions add what the residuals of a new row's group say about its error: a
        forecast in time, kriging in space. The model then keeps the fitted rows. `transform`,
        residuals, diagnostics and plots stay marginal.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for columns that are no regressor.
    intercept_ : float
    sigma2_ : float
        The factor on the covariance.
    correlation_, variance_ : structure or None
        Copies with the estimated parameters.
    df_resid_ : int
    rank_ : int
        Independent regressors, the intercept included.
    loglik_, aic_, bic_ : float
        As in nlme's gls.
    solver_ : str
    n_iter_ : int
    converged_ : bool
    term_names_ : ndarray of str
        With a formula, the names of the entries of `coef_`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> from skls import GLSRegressor
    >>> from skls.covariance import Exchangeable
    >>> from skls.datasets import load_orthodont
    >>> X, y = load_orthodont(return_X_y=True)
    >>> model = GLSRegressor(correlation=Exchangeable(), group_column="Subject", features=["age"])
    >>> round(model.fit(X, y).correlation_.rho, 4)
    0.6857
    """

    _parameter_constraints = {
        "correlation": [Correlation, None],
        "variance": [Variance, None],
        "group_column": COLUMN,
        "time_column": COLUMN,
        "features": COLUMNS,
        "method": [one_of("reml", "ml")],
        "solver": [one_of("auto", "cholesky", "paige")],
        "fit_intercept": ["boolean"],
        "consistency_tol": [between(0, None)],
        "cov_type": [one_of("classical", "cluster", "CR2")],
        "prediction": [one_of("marginal", "conditional")],
        **ITERATION,
        **FORMULA,
        **DF_METHOD,
    }

    def __init__(
        self,
        *,
        correlation: Correlation | None = None,
        variance: Variance | None = None,
        group_column: Column | None = None,
        time_column: Column | None = None,
        features: Sequence[Column] | None = None,
        method: str = "reml",
        solver: str = "auto",
        fit_intercept: bool = True,
        consistency_tol: float = 1e-8,
        max_iter: int = 500,
        tol: float = 1e-10,
        verbose: bool = False,
        formula: str | None = None,
        missing: str = "raise",
        unseen_levels: str = "raise",
        df_method: str = "satterthwaite",
        cov_type: str = "classical",
        prediction: str = "marginal",
    ) -> None:
        self.correlation = correlation
        self.variance = variance
        self.group_column = group_column
        self.time_column = time_column
        self.features = features
        self.method = method
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.consistency_tol = consistency_tol
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.cov_type = cov_type
        self.formula = formula
        self.missing = missing
        self.unseen_levels = unseen_levels
        self.df_method = df_method
        self.prediction = prediction

    @fitting(fresh=True)
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        sigma: Any = None,
        sigma_factor: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
            Not needed if the formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
            Divides each row's variance. A row of weight zero is no observation.
        sigma : array-like, sparse matrix or skls.covariance.Covariance, optional
            The covariance up to a factor: variances of shape (n_samples,), or a square matrix. It
            may be singular. To survive cross-validation a matrix must be a `Covariance`, or a
            DataFrame whose index equals its columns.
        sigma_factor : array-like of shape (n_samples, m), optional
            B, for the covariance BB'.
        groups : array-like of shape (n_samples,), optional
            Group labels for `correlation`, instead of `group_column`.

        Returns
        -------
        self
        """
        source = self._read(
            X, y, sample_weight, sigma=sigma, sigma_factor=sigma_factor, groups=groups
        )
        if self.cov_type != "classical":
            check_clustered(self, source)
        elif groups is not None and self.correlation is None:
            warn("groups has no effect without a correlation structure, such as Exchangeable().")
        roles = self._assign_roles(source.example)
        if self.correlation is None and self.variance is None:
            solved = solve_known(source, roles, self._solver())
            self._count_rows(source)
            return self._report_fit(solved, roles)._cluster(source.example, solved)
        self._refuse(
            "correlation or variance",
            "a covariance is either known or described by structures, which are whitened",
            sigma=sigma is not None,
            sigma_factor=sigma_factor is not None,
            solver=self.solver == "paige",
        )
        rows = self._in_memory(source, "correlation", "variance")
        self._count_rows(rows)
        solved = self._fit_in_rounds(partial(self._fit_round, rows, roles), rows)
        if self.prediction == "conditional" and self.correlation is not None:
            (equation,) = self._estimates_.equations
            self._history_ = History.of(rows, roles, solved.errors, solved.optimum.x, equation)
        return self._cluster(rows, solved)

    @fitting(fresh=False)
    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        sigma: Any = None,
        sigma_factor: ArrayLike | None = None,
    ) -> Self:
        """Add a block of rows whose errors are independent of all earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
            Not needed if the formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
        sigma, sigma_factor : optional
            This block's covariance, as for `fit`, on the same scale as the earlier blocks'.

        Returns
        -------
        self
        """
        self._refuse(
            "partial_fit",
            "it needs all rows at once",
            cov_type=self.cov_type != "classical",
            correlation=self.correlation is not None,
            variance=self.variance is not None,
        )
        source = self._read(
            X, y, sample_weight, streaming=True, sigma=sigma, sigma_factor=sigma_factor
        )
        if self._skips_batch(source):
            return self
        roles, solver = self._assign_roles(source.example), self._solver()
        fit, total_sd, *_ = solve_known(source, roles, solver)
        earlier = getattr(self, "_evidence_", None)
        self._count_rows(source, later=earlier is not None)
        if earlier is not None:
            fit = replace(solver, method="paige").combine(earlier.join(fit.evidence()))
            total_sd = np.hypot(total_sd, self._total_sd_)
        filling = fit.tally.n_rows <= len(roles.features) + 1
        return self._report_fit(Solved(fit, total_sd), roles, quiet=filling)

    def __skls_view__(self) -> View:
        return GeneralizedView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            state = state | {"df_method": "residual"}
        return super()._migrate(state, version)

    def _can_use_groups(self) -> bool:
        return self.correlation is not None or self.cov_type != "classical"

    def _assign_roles(self, rows: Rows) -> Roles:
        if self.df_method == "kenward-roger":
            self._refuse(
                "df_method='kenward-roger'",
                "it adjusts the covariance of a REML fit",
                method=self.method != "reml",
            )
        self._require_unchanged(
            "fit_intercept", "features", "group_column", "correlation", "variance"
        )
        roles = Roles.of(
            rows.table,
            self.features,
            self.group_column,
            self.time_column,
            self.variance,
            self.correlation,
        ).with_coordinates(rows.table, self.correlation, self.features)
        self._check_prediction(rows, roles)
        return roles

    def _cluster(self, rows: Rows, solved: Solved) -> Self:
        if self.cov_type != "classical":
            classical = self._estimates_.equations[0].std_errors()
            self._estimates_ = clustered_estimates(self, rows, solved.fit.design)
            self._warn_of_vanishing_errors([classical])
            self._stats_.pop("df_method", None)
            self._stats_["cov_type"] = self.cov_type
        return self

    def _solver(self) -> Solver:
        return Solver(self._has_intercept(), self.solver, self.consistency_tol)
