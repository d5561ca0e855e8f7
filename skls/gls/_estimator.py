"""The generalized least-squares estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import (
    COLUMN,
    COLUMNS,
    DF_METHOD,
    FORMULA,
    ITERATION,
    PENALTY,
    Batch,
    GroupedRegressor,
    Reader,
    View,
    between,
    fitting,
    is_observation,
    migrate_fingerprint,
    one_of,
    only_if,
    refuse,
)
from .._data import Column, Roles, Rows, Table
from .._runtime import Array, OnDemand, as_real, warn
from ..covariance import Correlation, Variance
from ..inference._internal import Equation, Variation, check_level
from ..linalg._internal import Evidence, check_variances
from ._checks import check_arguments
from ._conditional import Forecast
from ._problem import EarlierRows, GeneralizedOptions, GeneralizedProblem
from ._solve import GeneralizedFit, solve
from ._view import GeneralizedView


def _refuse_batches(model: Any, action: str) -> None:
    refuse(
        model,
        action,
        "it needs all rows at once",
        cov_type=model.cov_type != "classical",
        correlation=model.correlation is not None,
        variance=model.variance is not None,
    )


class GLSRegressor(GroupedRegressor):
    """Linear regression with correlated errors, whose covariance is known or estimated.

    The errors' covariance is `sigma2_` times a matrix that is passed to `fit`, or that
    `correlation` and `variance` describe.

    Parameters
    ----------
    {formula}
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
    alpha : float or "gcv", default=0.0
        Ridge's penalty on the sum of the squared coefficients; the intercept is free. ``"gcv"``
        chooses it by generalized cross-validation. A penalised fit has no
        standard errors or tests, and its prediction intervals are Bayesian.
        It needs a known covariance that is not singular.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for columns that are no regressor.
    intercept_ : float
    sigma2_ : float
        The factor on the covariance.
    correlation_, variance_ : structure or None
        Copies with the estimated parameters.
    alpha_ : float
        The penalty that was given or chosen.
    df_resid_ : int or float
        With a penalty, the rows less the effective degrees of freedom.
    rank_ : int
        Independent regressors, the intercept included. With a penalty all count.
    loglik_, aic_, bic_ : float
        As in nlme's gls. With a penalty, the ordinary likelihood at the estimates.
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
        **PENALTY,
    }
    _evidence_ = OnDemand[Evidence | None]()  # None after a fit with structures

    def __init__(
        self,
        formula: str | None = None,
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
        missing: str = "raise",
        unseen_levels: str = "raise",
        df_method: str = "satterthwaite",
        cov_type: str = "classical",
        prediction: str = "marginal",
        alpha: float | str = 0.0,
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
        self.alpha = alpha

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
        batch = self._reader().read(
            X, y, sample_weight, sigma=sigma, sigma_factor=sigma_factor, groups=groups
        )
        problem = self._problem(batch)
        return self._publish_fit(problem, solve(problem, self._options()))

    @only_if(_refuse_batches)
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
        batch = self._reader().read(
            X, y, sample_weight, streaming=True, sigma=sigma, sigma_factor=sigma_factor
        )
        if batch.is_empty and not batch.is_first:
            self._publish_schema(batch.counted())
            return self
        problem = self._problem(batch)
        fit = solve(problem, self._options())
        filling = fit.likelihood.n_obs <= len(problem.roles.features) + 1
        if filling:  # too few rows are no news yet, but a doubtful sigma is
            for message, category in fit.warnings:
                warn(message, category)
        return self._publish_fit(problem, fit, filling)

    def predict(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, return_std: bool = False
    ) -> Any:
        """Predict `X @ coef_ + intercept_`, and if conditional the errors too.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows, which set the size of a predicted error. By default one, or
            at the time or place of a fitted row that row's.
        return_std : bool, default=False
            Also return the standard deviation of a new observation about each prediction, which
            includes the uncertainty of the coefficients.

        Returns
        -------
        y : ndarray of shape (n_samples,)
        std : ndarray of shape (n_samples,)
            Only with `return_std`.
        """
        if self._is_conditional():
            table = self._read_new(X, self._site_columns(), [sample_weight])
            forecast = self._forecast(table, sample_weight)
            if not return_std:
                return table.spread(forecast.centre)
            errors, _ = forecast.errors(self._estimates_.equations[0], self._row_sd(table))
            return table.spread(forecast.centre), table.spread(errors)
        if not return_std:
            table = self._read_new(X)
            return table.spread(self._linear_part(table))[:, 0]
        table = self._read_new(X, self._noise_columns("observation"), [sample_weight])
        errors = self._deviation(table, self._marginal_sd(table, None), sample_weight)
        return table.spread(self._linear_part(table))[:, 0], errors

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ) -> Array:
        """Predict intervals around `predict`, which include the coefficients' uncertainty.

        A marginal one takes a new observation to be uncorrelated with the fitted ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation, or for its expectation: the regression line, or if conditional
            the expectation given the fitted rows.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows, as for `predict`.
        sigma : array-like of shape (n_samples,), optional
            After a fit with a known covariance, the new rows' variances on its scale; by default
            the mean of its diagonal.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        if self._is_conditional():
            refuse(
                self,
                "prediction='conditional'",
                "the structures give the new rows' variances",
                sigma=sigma is not None,
            )
            table = self._read_new(X, self._site_columns(), [sample_weight])
            return self._conditional_interval(table, check_level(level), kind, sample_weight)
        table = self._read_new(X, self._noise_columns(kind), [sample_weight, sigma])
        sigma = table.own(sigma, "sigma")
        if not is_observation(kind):
            return self._interval(table, level, kind, np.zeros(1), sample_weight)
        return self._interval(table, level, kind, self._marginal_sd(table, sigma), sample_weight)

    def __skls_view__(self) -> View:
        return GeneralizedView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            state = state | {"df_method": "residual"}
        if version == 2 and "coef_" in state:
            state = {"_history_": None, "alpha_": 0.0} | migrate_fingerprint(state)
        return super()._migrate(state, version)

    def _can_use_groups(self) -> bool:
        return self.correlation is not None or self.cov_type != "classical"

    def _reader(self, **options: Any) -> Reader:
        settings = ["fit_intercept", "features", "group_column", "correlation", "variance"]
        return super()._reader(settings=settings)

    def _problem(self, batch: Batch) -> GeneralizedProblem:
        """The batch with its columns' roles, and with the rows that it is added to."""
        table, features, correlation = batch.source.example.table, self.features, self.correlation
        roles = Roles.of(
            table, features, self.group_column, self.time_column, self.variance, correlation
        ).with_coordinates(table, correlation, features)
        check_arguments(self, batch.source, roles)
        if batch.is_first or self._evidence_ is None:
            return GeneralizedProblem(batch, roles)
        return GeneralizedProblem(batch, roles, EarlierRows(self._evidence_, self._total_sd_))

    def _options(self) -> GeneralizedOptions:
        parameters = (getattr(self, name) for name in GeneralizedOptions._fields[1:])
        return GeneralizedOptions(type(self).__name__, *parameters)

    def _publish_fit(
        self, problem: GeneralizedProblem, fit: GeneralizedFit, filling: bool = False
    ) -> Self:
        self._publish(problem.batch.counted(), fit, filling)
        self._publish_errors(fit.errors)
        self.n_iter_, self.converged_, self.alpha_ = fit.n_iter, fit.converged, fit.alpha
        self._evidence_, self._total_sd_, self._history_ = fit.evidence, fit.total_sd, fit.history
        return self

    def _is_conditional(self) -> bool:
        """Without a correlation the two kinds of prediction are the same."""
        check_is_fitted(self)
        if self.prediction == "marginal" or self.correlation_ is None:
            return False
        if self._history_ is None or self.prediction != "conditional":
            raise ValueError(
                f"prediction={self.prediction!r} was set after the fit, which has to keep the "
                "residuals for it. Fit again."
            )
        return True

    def _site_columns(self) -> list[int | None]:
        roles = self._roles_
        places: list[int | None] = [*roles.coordinates] or [roles.time]
        return [roles.group, *places, *roles.variance_columns]

    def _predict_rows(self, rows: Rows) -> Array:
        if self._is_conditional() and self._schema_.weighted:
            return self.predict(rows.table.data, rows.weights)
        return super()._predict_rows(rows)

    def _row_sd(self, table: Table) -> Array:
        """The deviation of each row's error under the variance function, at weight one."""
        return np.exp(self._log_sd_ + self._row_log_sd(table))

    def _marginal_sd(self, table: Table, sigma: Any) -> Array:
        """`_row_sd` as a column, times the roots of the known variances or of their mean."""
        noise = self._row_sd(table)
        if sigma is None:
            noise *= self._total_sd_ / self._n_obs_**0.5
        elif self._evidence_ is None or np.shape(sigma) != noise.shape:
            raise ValueError(
                "sigma must hold one variance per row, after a fit without structures."
            )
        else:
            noise *= check_variances(as_real(sigma, "sigma", 1))
        return noise[:, None]

    def _forecast(self, table: Table, sample_weight: Any) -> Forecast:
        history, correlation = self._history_, self.correlation_
        assert history is not None
        assert correlation is not None
        marginal = self._linear_part(table)[:, 0]
        return Forecast(
            history, correlation, self._roles_, table, sample_weight, marginal, self._row_log_sd
        )

    def _conditional_interval(
        self, table: Table, level: float, kind: str, sample_weight: Any
    ) -> Array:
        forecast, (equation,) = self._forecast(table, sample_weight), self._estimates_.equations
        noise = self._row_sd(table) if is_observation(kind) else None

        def noise_slopes(variation: Variation) -> Array:
            return self._noise_slopes(variation, table, self._variance_covariate(table))

        return table.spread(forecast.interval(equation, level, noise, noise_slopes))

    def _row_df(self, equation: Equation, table: Table, noise_sd: Array) -> Array:
        variation = equation.freedom
        if not (isinstance(variation, Variation) and self.variance_ and noise_sd.any()):
            return super()._row_df(equation, table, noise_sd)
        roots = equation.with_ones(table.numeric(equation.columns)) @ variation.root
        return variation.with_noise(
            roots, noise_sd, self._noise_slopes(variation, table, self._variance_covariate(table))
        )
