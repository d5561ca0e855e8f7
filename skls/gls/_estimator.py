"""The generalized least-squares estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    COLUMN,
    COLUMNS,
    ITERATION,
    GroupedRegressor,
    between,
    fitting,
    is_observation,
    one_of,
    warn_unless,
)
from .._data import Column, Roles, Rows, Source, encode, require_rows
from .._runtime import Array, as_real, norm, progress, serial_blas, warn
from ..covariance import Correlation, Variance
from ..covariance._internal import ErrorModel, Structures, row_log_sd
from ..inference._internal import Equation, profiled_loglik, residual_sd
from ..linalg._internal import BlockFit, Evidence, Solver, check_variances
from ._known import KnownCovariance
from ._structured import Profile


class GLSRegressor(GroupedRegressor):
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
        Column of X with times, as numbers or dates. By default row order within a group is time.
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
        **ITERATION,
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

    @fitting(fresh=True)
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sigma: Any = None,
        sigma_factor: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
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
        if groups is not None and self.correlation is None:
            warn("groups has no effect without a correlation structure, such as Exchangeable().")
        if self.correlation is None and self.variance is None:
            return self._fit_known(source)
        self._refuse(
            "correlation or variance",
            "a covariance is either known or described by structures, which are whitened",
            sigma=sigma is not None,
            sigma_factor=sigma_factor is not None,
            solver=self.solver == "paige",
        )
        return self._fit_structured(self._in_memory(source, "correlation", "variance"))

    @fitting(fresh=False)
    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sigma: Any = None,
        sigma_factor: ArrayLike | None = None,
    ) -> Self:
        """Add a block of rows whose errors are independent of all earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
        sigma, sigma_factor : optional
            This block's covariance, as for `fit`, on the same scale as the earlier blocks'.

        Returns
        -------
        self
        """
        self._refuse(
            "partial_fit",
            "structures need all rows at once",
            correlation=self.correlation is not None,
            variance=self.variance is not None,
        )
        source = self._read(X, y, sample_weight, sigma=sigma, sigma_factor=sigma_factor)
        return self._fit_known(source, streaming=True)

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ) -> Array:
        """Predict intervals. A new observation is taken to be uncorrelated with the fitted ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation with its marginal variance, or for the regression line.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows; by default one.
        sigma : array-like of shape (n_samples,), optional
            After a fit with a known covariance, the new rows' variances on its scale; by default
            the mean of its diagonal.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        table = self._read_new(X)
        if not is_observation(kind):
            return self._interval(table, level, kind, np.zeros(1), sample_weight)
        noise = np.exp(self._log_sd_ + row_log_sd(self.variance_, self._roles_, table))
        if sigma is None:
            noise *= self._total_sd_ / self._n_obs_**0.5
        elif self._evidence_ is None or np.shape(sigma) != noise.shape:
            raise ValueError(
                "sigma must hold one variance per row, after a fit without structures."
            )
        else:
            noise *= check_variances(as_real(sigma, "sigma", 1))
        return self._interval(table, level, kind, noise[:, None], sample_weight)

    def _assign_roles(self, rows: Rows) -> Roles:
        self._require_unchanged(
            "fit_intercept", "features", "group_column", "correlation", "variance"
        )
        arguments = self.features, self.group_column, self.time_column, self.variance
        return self.__dict__.setdefault("_roles_", Roles.of(rows.table, *arguments))

    def _fit_known(self, source: Source, streaming: bool = False) -> Self:
        roles = self._assign_roles(source.example)
        solver = Solver(bool(self.fit_intercept), self.solver, self.consistency_tol)
        fit, total_sd = _solve_known(source, roles, solver)
        if hasattr(self, "_evidence_"):
            assert self._evidence_ is not None
            fit = replace(solver, method="paige").combine(self._evidence_.join(fit.evidence()))
            total_sd = np.hypot(total_sd, self._total_sd_)
        self._evidence_: Evidence | None = fit.evidence()
        self._total_sd_: float = total_sd
        self._y_norm_ = norm(source.Y) if isinstance(source, Rows) and not streaming else np.nan
        self.n_iter_, self.converged_ = 1, True
        quiet = streaming and fit.tally.n_rows <= len(roles.features) + 1
        return self._finish(fit, Structures(None, None), 0, quiet)

    def _fit_structured(self, rows: Rows) -> Self:
        roles, table = self._assign_roles(rows), rows.table
        require_rows(rows.n_observations)
        labels = roles.groups(table, rows.per_row["groups"])
        codes = None if labels is None else encode(labels)[0]
        errors = ErrorModel(self.correlation, self.variance, roles, table, codes, rows.weights)
        with serial_blas(), rows.naming_bad_values(roles.features):
            X, reml = table.numeric(roles.features), self.method == "reml"
            profile = Profile(X, rows.Y, errors, bool(self.fit_intercept), reml)
            with progress(type(self).__name__, self.verbose, "relative loglik") as on_step:
                optimum = profile.maximize(self.tol, self.max_iter, on_step)
            fit = profile.fit(optimum.x)
        self._evidence_, self._total_sd_, self._y_norm_ = None, fit.tally.n_rows**0.5, norm(rows.Y)
        self.n_iter_, self.converged_ = max(optimum.n_iter, 1), optimum.converged
        self._finish(fit, errors.at(optimum.x), errors.size)
        if errors.is_at_boundary(optimum.x):
            warn(
                "The estimated correlation is one, or nearly so, which leaves the intercept and "
                "sigma2_ undetermined. A series may have a unit root; consider differencing it."
            )
        if errors.time_unit:
            self._stats_["time_unit"] = errors.time_unit
        warn_unless(self.converged_, type(self).__name__, self.n_iter_, self.max_iter)
        return self

    def _finish(
        self, fit: BlockFit, structures: Structures, n_estimated: int, quiet: bool = False
    ) -> Self:
        design, tally, reml = fit.design, fit.tally, self.method == "reml"
        self.solver_, self.rank_, self.df_resid_ = fit.method, design.rank, fit.df
        # As in nlme, tests and intervals use the unbiased variance under ML too.
        sd = residual_sd(tally.residual_norm, fit.df)
        reported = sd if reml else residual_sd(tally.residual_norm, tally.n_noisy)
        self._report_structures(structures, sd, reported)
        equation = Equation.of(design, self._roles_.features, fit.params, fit.root, [sd], fit.df)
        self._report([equation], quiet)
        n_parameters = fit.estimate.root.shape[1] + 1 + n_estimated
        self._report_likelihood(
            _loglik(fit, reml), n_parameters, tally.n_rows, fit.df if reml else None
        )
        self._stats_ = {"sigma": self.sigma2_**0.5, **structures.stats(), "method": self.method}
        return self


def _loglik(fit: BlockFit, reml: bool) -> float:
    """In nlme's convention. With a singular covariance, the density on the errors' range."""
    tally = fit.tally
    if not reml:
        return float(profiled_loglik(tally.residual_norm, tally.n_noisy, tally.log_det))
    log_det = tally.log_det - 2 * fit.design.log_volume(fit.estimate.root)
    return float(profiled_loglik(tally.residual_norm, fit.df, log_det))


def _solve_known(source: Source, roles: Roles, solver: Solver) -> tuple[BlockFit, float]:
    """The fit, and the root of the sum of the rows' variances."""

    def covariance_of(rows: Rows) -> KnownCovariance:
        given = rows.per_row["sigma"], rows.per_row["sigma_factor"]
        return KnownCovariance(*given, rows.weights, rows.table.n_rows)

    if isinstance(source, Rows):
        require_rows(source.n_observations)
        if not (known := covariance_of(source)).is_diagonal:
            X, y = source.table.finite(roles.features), source.targets.finite()[:, 0]
            return known.fit(X, y, solver), known.total_sd()

    def reduce(rows: Rows) -> tuple[Evidence, float]:
        known = covariance_of(rows)
        with rows.naming_bad_values(roles.features):
            evidence = known.evidence(rows.table.numeric(roles.features), rows.Y[:, 0], solver)
        return evidence, known.total_sd()

    evidence, total_sd = source.reduce(
        reduce, lambda a, b: (solver.merge(a[0], b[0]), float(np.hypot(a[1], b[1])))
    )
    require_rows(evidence.tally.n_rows)
    return solver.combine(evidence), total_sd
