"""The weighted least-squares estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import (
    ABSORB,
    COLUMN,
    COLUMNS,
    DEPENDENCE,
    FORMULA,
    PENALTY,
    ROW_COV_TYPES,
    Batch,
    Reader,
    Regressor,
    Schema,
    View,
    WeightedProblem,
    absorbed_effects,
    between,
    check_dependence,
    check_partitions,
    check_repeated_rows,
    dependence_roles,
    fitting,
    listed_factors,
    migrate_fingerprint,
    one_of,
    only_if,
    refuse,
    refuse_absorbed,
    refuse_batches,
    regressors_beside,
    row_method,
    sandwich_options,
)
from .._data import Column, Rows, Table
from .._runtime import Array
from ..linalg import RowSummary
from ._iterative import needs_summary, solve_iteratively, takes_lsmr
from ._solve import WeightedFit, WeightedOptions, solve
from ._view import LeastSquaresView


def _refuse_second_pass(model: Any, action: str) -> None:
    refuse_batches(model, action)
    refuse(
        model,
        action,
        "it needs a second pass over all rows, so call fit",
        refine=model.refine != "auto" and bool(model.refine),
        solver=model.solver == "lsmr",
    )


class WeightedLSRegressor(Regressor):
    """Linear regression that minimises the weighted sum of squared residuals.

    Parameters
    ----------
    {formula}
    solver : {"auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd", "lsmr"}, \
default="auto"
        The factorization. ``"auto"`` takes Cholesky when a condition estimate shows that it is
        safe, and Householder otherwise. ``"cholesky"`` warns when it loses half the digits.
        ``"lsmr"`` iterates instead, and gives no standard errors. ``"auto"`` takes it in `fit`
        above 5000 sparse columns, unless another parameter needs a factorization.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    refine : bool or "auto", default="auto"
        Iterative refinement in double-double arithmetic. ``"auto"`` refines small problems always,
        and large ones when the estimated relative error exceeds 1e-12. A penalised fit is not
        refined.
    rcond : float, optional
        With the centred columns at unit length, singular values below this count as zero. The
        default is the rounding level, ``4 * eps * (n_features + sqrt(n_samples))``.
    cov_type : {"classical", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC", \
"driscoll-kraay"}, default="classical"
        The coefficients' covariance. The HC types hold when the weights are not the inverse
        variances, ``"cluster"`` and ``"CR2"`` when rows within a cluster are dependent, and
        ``"HAC"`` when neighbours in time are. ``"driscoll-kraay"`` is for a long panel whose units
        also depend on each other.
    weight_kind : {"precision", "frequency"}, default="precision"
        Whether a weight is an inverse variance or a count of equal rows. Counts act as repeated
        rows in the inference, in a formula's transforms and in marginal means.
    features : list of str or int, optional
        The regressors. By default all columns but those of clusters, units, dates and `absorb`.
    cluster_column : str, int or list of them, optional
        Column of X with cluster labels. ``"cluster"`` also takes two.
    time_column : str or int, optional
        For ``"HAC"`` and ``"driscoll-kraay"``, the column of X with the times: numbers, dates or
        an ordered categorical. Without it ``"HAC"`` takes each unit's rows in their order.
    max_lag : int, optional
        For ``"HAC"`` on one series it counts rows, by default
        ``floor(4 * (n_samples / 100) ** (2 / 9))``. In a panel with T times it counts steps of
        time, which are those of `GLSRegressor`, by default ``floor(T ** (1 / 4))``.
    alpha : float or "gcv", default=0.0
        Ridge's penalty on the sum of the squared coefficients; the intercept is free. ``"gcv"``
        chooses it by generalized cross-validation, one for all targets. A penalised fit has no
        standard errors or tests, and its prediction intervals are Bayesian.
    group_column : str or int, optional
        Column of X with a panel's units. ``"HAC"`` then pairs only rows of one unit.
        ``"driscoll-kraay"`` pairs all units, so there it only keeps the column from the regressors.
    absorb : list of str or int, optional
        Columns of X whose levels get fixed effects without dummies, beside any after the
        formula's bar, as in ``"y ~ x | worker + firm"``. ``"state^year"`` combines columns. The
        effects have no standard errors, and neither have predictions.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        Zero for columns that are no regressor.
    intercept_ : float or ndarray of shape (n_targets,)
    absorbed_effects_ : dict of str to Series
        With absorbed factors, each one's effects, which have a weighted mean of zero beside
        `intercept_`. For several targets they are DataFrames.
    sigma2_ : float or ndarray of shape (n_targets,)
        Error variance at weight one.
    alpha_ : float
        The penalty that was given or chosen.
    df_resid_ : int or float
        With a penalty, the observations less the effective degrees of freedom.
    rank_ : int
        Independent columns, the intercept and absorbed effects included. With a penalty all
        count. After ``"lsmr"`` it is NaN, as are `df_resid_`, `sigma2_`, `aic_` and `bic_`.
    condition_number_ : float
        Of the weighted, centred columns at unit length; infinite if the rank is deficient. NaN
        with a penalty or ``"lsmr"``.
    loglik_, aic_, bic_ : float or ndarray of shape (n_targets,)
    solver_ : str
        The solver that ran.
    term_names_ : ndarray of str
        With a formula, the names of the entries of `coef_`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> from skls import WeightedLSRegressor
    >>> model = WeightedLSRegressor().fit([[1], [2], [3]], [1, 4, 9], [1, 1 / 4, 1 / 9])
    >>> (13 * model.coef_).round(10)
    array([48.])
    """

    _parameter_constraints = {
        "solver": [
            one_of("auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd", "lsmr")
        ],
        "fit_intercept": ["boolean"],
        "refine": ["boolean", one_of("auto")],
        "rcond": [between(0, 1), None],
        "cov_type": [one_of(*ROW_COV_TYPES)],
        "features": COLUMNS,
        **DEPENDENCE,
        "group_column": COLUMN,
        "weight_kind": [one_of("precision", "frequency")],
        **FORMULA,
        **PENALTY,
        **ABSORB,
    }

    _summary_: RowSummary | None  # None after "lsmr"
    _sums_: Array | None
    absorbed_effects_ = property(absorbed_effects)

    def __init__(
        self,
        formula: str | None = None,
        *,
        solver: str = "auto",
        fit_intercept: bool = True,
        refine: bool | str = "auto",
        rcond: float | None = None,
        cov_type: str = "classical",
        weight_kind: str = "precision",
        missing: str = "raise",
        unseen_levels: str = "raise",
        features: Sequence[Column] | None = None,
        cluster_column: Column | Sequence[Column] | None = None,
        time_column: Column | None = None,
        max_lag: int | None = None,
        alpha: float | str = 0.0,
        group_column: Column | None = None,
        absorb: Sequence[Column] | None = None,
    ) -> None:
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.refine = refine
        self.rcond = rcond
        self.cov_type = cov_type
        self.weight_kind = weight_kind
        self.formula = formula
        self.missing = missing
        self.unseen_levels = unseen_levels
        self.features = features
        self.cluster_column = cluster_column
        self.time_column = time_column
        self.max_lag = max_lag
        self.alpha = alpha
        self.group_column = group_column
        self.absorb = absorb

    @fitting(fresh=True)
    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
            Non-negative. A row of weight zero is no observation.

        Returns
        -------
        self
        """
        self._check_options()
        check_repeated_rows(self, sample_weight)
        batch = self._reader().read(X, y, sample_weight)
        check_partitions(self, batch.source)
        columns, options = self._columns(batch), self._options()
        if batch.schema.absorbed:
            refuse(self, "absorbed effects", "take another", solver=self.solver == "lsmr")
        elif takes_lsmr(batch.source, columns, options):
            in_parts = not isinstance(batch.source, Rows)
            refuse(self, "Dask input", "it needs all rows at once", solver=in_parts)
            return self._publish_fit(batch.counted(), solve_iteratively(batch, columns, options))
        problem = self._reduce(batch)
        return self._publish_fit(problem.schema, solve(problem, options), problem)

    @only_if(_refuse_second_pass)
    @fitting(fresh=False)
    def partial_fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far. The result is that of an unrefined `fit` on all of them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        self
        """
        self._check_options()
        batch = self._reader().read(X, y, sample_weight, streaming=True)
        if batch.is_empty and not batch.is_first:
            self._publish_schema(batch.counted())
            return self
        earlier = None if batch.is_first else self._earlier_rows()
        problem = replace(self._reduce(batch), source=None)
        if earlier is not None:
            problem = problem.added_to(*earlier)
        filling = problem.summary.n_rows <= problem.summary.n_features + 1
        return self._publish_fit(problem.schema, solve(problem, self._options()), problem, filling)

    @only_if(_refuse_second_pass)
    @fitting(fresh=False)
    def forget(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Remove rows that were fitted earlier, as in a rolling window.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
            The weights that these rows were fitted with.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        self._check_options()
        batch = self._reader().read(X, y, sample_weight, streaming=True)
        if batch.is_empty:
            self._publish_schema(batch.counted(sign=-1))
            return self
        earlier = self._earlier_rows()
        problem = self._reduce(batch, sign=-1).taken_from(*earlier)
        return self._publish_fit(problem.schema, solve(problem, self._options()), problem)

    @only_if(refuse_absorbed)
    @row_method
    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Predict intervals.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation, or for the regression line.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows; by default one. An observation's variance is
            ``sigma2_ / weight``.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_targets, 2)
            Lower and upper ends.
        """
        table = self._read_new(X, per_row=[sample_weight])
        self._refuse_lsmr("predict_interval")
        return self._interval(table, level, kind, self._noise_sd_, sample_weight)

    def __skls_view__(self) -> View:
        return LeastSquaresView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "coef_" in state:
            state = state | {"_sums_": None, "_features_": None}
            state["_settings_"] = state["_settings_"] | {"features": "None"}
        if version == 2 and "coef_" in state:
            state = migrate_fingerprint(state) | {"alpha_": 0.0}
            del state["_features_"]
        return super()._migrate(state, version)

    def _reader(self, **options: Any) -> Reader:
        # A formula's means and transforms have counted the earlier rows by the kind of weight.
        of_formula = [] if self.formula is None else ["weight_kind"]
        return super()._reader(
            frequencies=self.weight_kind == "frequency",
            settings=["fit_intercept", "solver", "features", *of_formula],
            roles=partial(dependence_roles, self),
            regressors=self._regressors_in,
            absorb=listed_factors(self),
        )

    def _regressors_in(self, table: Table) -> list[int]:
        return regressors_beside(table, dependence_roles(self), self.features)

    def _columns(self, batch: Batch) -> list[int] | None:
        """The regressors; None if they are all of X, or a formula's."""
        table, absorbed = batch.source.example.table, batch.schema.absorbed_columns
        if self.formula is not None:
            return None
        if self.features is not None:
            return self._regressors_in(table)
        if not (absorbed or dependence_roles(self)):
            return None
        return [j for j in self._regressors_in(table) if table.names[j] not in absorbed]

    def _earlier_rows(self) -> tuple[RowSummary, Array | None]:
        if self._summary_ is None:
            raise ValueError(
                "Rows cannot be added to or removed from a fit by 'lsmr', which 'auto' takes for "
                "many sparse columns: it keeps no summary of them. Call fit on all rows."
            )
        return self._summary_, self._sums_

    def _reduce(self, batch: Batch, sign: int = 1) -> WeightedProblem:
        """Of rows that are added, or with a `sign` of -1 of rows that leave."""
        method = "householder" if self.solver == "svd" or sign < 0 else self.solver
        if batch.schema.absorbed:
            clusters = list(sandwich_options(self).cluster_columns)
            return WeightedProblem.within(batch, self._columns(batch), method, clusters)
        return WeightedProblem.of(batch, self._columns(batch), method, sign)

    def _options(self) -> WeightedOptions:
        counts = self.weight_kind == "frequency"
        return WeightedOptions(
            self.solver, self.refine, self.rcond, counts, sandwich_options(self), self.alpha
        )

    def _publish_fit(
        self,
        schema: Schema,
        fit: WeightedFit,
        problem: WeightedProblem | None = None,
        filling: bool = False,
    ) -> Self:
        """The summary of a `problem` is kept, so that rows can be added and removed."""
        self._publish(schema, fit, filling)
        self._summary_, self._sums_ = (problem.summary, problem.sums) if problem else (None, None)
        self.alpha_ = fit.alpha
        self._noise_sd_, self.condition_number_ = fit.noise_sd, fit.condition_number
        with np.errstate(over="ignore"):
            self.sigma2_ = schema.shaped(fit.noise_sd**2)
        return self

    def _deviation(self, table: Table, noise_sd: Array, sample_weight: Any) -> Array:
        self._refuse_lsmr("return_std")
        return super()._deviation(table, noise_sd, sample_weight)

    def _refuse_lsmr(self, action: str) -> None:
        """Before sparse rows are made dense in vain. Other penalised fits have a posterior."""
        if self.solver_ == "lsmr":
            self._estimates_.require_errors(action)

    def _check_options(self) -> None:
        """Refuse the first pair of parameters that do not go together."""
        check_dependence(self)
        options = self._options()
        if self.solver == "lsmr":
            reason = "it needs a factorization, so take another solver"
            refuse(self, "solver='lsmr'", reason, **needs_summary(options))
