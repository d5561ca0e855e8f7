"""The weighted least-squares estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.utils.validation import check_is_fitted

from .._base import (
    COLUMNS,
    DEPENDENCE,
    FORMULA,
    View,
    between,
    fitting,
    later_fingerprint,
    one_of,
)
from .._data import Column, Rows, Source, summarize
from .._runtime import Array, serial_blas, warn
from ..linalg import LeastSquaresSolution, RowSummary, solve_summary
from ..linalg._internal import add_exactly, refine, removal_doubt
from ._accuracy import needs_refinement
from ._baseline import column_sums
from ._dependent import Residuals
from ._fitted import FittedLeastSquares
from ._robust import Sandwich, robust_roots
from ._view import WeightedView


class WeightedLSRegressor(FittedLeastSquares):
    """Linear regression that minimises the weighted sum of squared residuals.

    Parameters
    ----------
    solver : {"auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd"}, default="auto"
        The factorization. ``"auto"`` takes Cholesky when a condition estimate shows that it is
        safe, and Householder otherwise. ``"cholesky"`` warns when it loses half the digits.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    refine : bool or "auto", default="auto"
        Iterative refinement in double-double arithmetic. ``"auto"`` refines small problems always,
        and large ones when the estimated relative error exceeds 1e-12.
    rcond : float, optional
        With the centred columns at unit length, singular values below this count as zero. The
        default is the rounding level, ``4 * eps * (n_features + sqrt(n_samples))``.
    cov_type : {"classical", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC"}, \
default="classical"
        The coefficients' covariance. The HC types hold when the weights are not the inverse
        variances, ``"cluster"`` and ``"CR2"`` when rows within a cluster are dependent, and
        ``"HAC"`` when neighbours in time are.
    weight_kind : {"precision", "frequency"}, default="precision"
        Whether a weight is an inverse variance or a count of equal rows. Counts act as repeated
        rows in the inference, in a formula's transforms and in marginal means.
    {formula}
    features : list of str or int, optional
        The regressors. By default all columns but those of clusters and dates.
    cluster_column : str, int or list of them, optional
        Column of X with cluster labels. ``"cluster"`` also takes two.
    time_column : str or int, optional
        For ``"HAC"``, the column of X that orders the rows: numbers, dates or an ordered
        categorical. By default they are in time order.
    max_lag : int, optional
        For ``"HAC"``, in rows. The default is ``floor(4 * (n_samples / 100) ** (2 / 9))``.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        Zero for columns that are no regressor.
    intercept_ : float or ndarray of shape (n_targets,)
    sigma2_ : float or ndarray of shape (n_targets,)
        Error variance at weight one.
    df_resid_ : int or float
    rank_ : int
        Independent columns, the intercept included.
    condition_number_ : float
        Of the weighted, centred columns at unit length; infinite if the rank is deficient.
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
        "solver": [one_of("auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd")],
        "fit_intercept": ["boolean"],
        "refine": ["boolean", one_of("auto")],
        "rcond": [between(0, 1), None],
        "cov_type": [one_of("classical", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC")],
        "features": COLUMNS,
        **DEPENDENCE,
        "weight_kind": [one_of("precision", "frequency")],
        **FORMULA,
    }

    def __init__(
        self,
        *,
        solver: str = "auto",
        fit_intercept: bool = True,
        refine: bool | str = "auto",
        rcond: float | None = None,
        cov_type: str = "classical",
        weight_kind: str = "precision",
        formula: str | None = None,
        missing: str = "raise",
        unseen_levels: str = "raise",
        features: Sequence[Column] | None = None,
        cluster_column: Column | Sequence[Column] | None = None,
        time_column: Column | None = None,
        max_lag: int | None = None,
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
        self._check_dependence()
        if self.cov_type == "HAC" and sample_weight is not None:
            reason = "repeated rows have no order in time"
            self._refuse("cov_type='HAC'", reason, weight_kind=self._has_frequencies())
        source = self._read(X, y, sample_weight)
        self._check_source(source)
        summary, self._sums_ = self._summarize(source)
        self._count_rows(source)
        solution = self._solve(summary)
        refined = needs_refinement(summary, solution) if self.refine == "auto" else self.refine
        if refined:
            solution = _refine(source, self._features_, summary, solution)
        robust = self._sandwich(source, summary, solution)
        self._finish(summary, solution, robust, bool(refined))
        if isinstance(source, Rows) and summary.n_targets == 1:
            self._in_parts_ = False
            self._fingerprint_ = later_fingerprint(
                source.table, self._features_, summary.intercept, source.Y[:, 0], source.weights
            )
        if robust is not None:
            self._check_sandwich(robust, solution)
        return self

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
        self._refuse_second_pass("partial_fit")
        source = self._read(X, y, sample_weight, streaming=True)
        if self._skips_batch(source):
            return self
        summary, sums = self._summarize(source)
        self._count_rows(source, later=self._summary_ is not None)
        if self._summary_ is not None:
            summary = self._summary_.merge(summary)
            sums = None if self._sums_ is None or sums is None else self._sums_ + sums
        self._sums_ = sums
        filling = summary.n_rows <= summary.n_features + 1
        return self._finish(summary, self._solve(summary), quiet=filling)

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
        assert self._summary_ is not None
        self._refuse_second_pass("forget")
        source = self._read(X, y, sample_weight, streaming=True)
        if self._skips_batch(source, sign=-1):
            return self
        leaving, sums = self._summarize(source, "householder")
        self._count_rows(source, later=True, sign=-1)
        summary = self._summary_.remove(leaving)
        if self._sums_ is not None and sums is not None:
            self._sums_ = self._sums_ - sums
        names = [self._names_[j] for j in self._positions(summary)]
        if doubt := removal_doubt(summary, names + self._target_names_):
            warn(doubt, LinAlgWarning)
        return self._finish(summary, self._solve(summary))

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
        return self._interval(table, level, kind, self._noise_sd_, sample_weight)

    def __skls_view__(self) -> View:
        return WeightedView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "coef_" in state:
            state = state | {"_sums_": None, "_features_": None, "_y_norm_": np.nan}
            state |= {"_fingerprint_": None, "_in_parts_": True}
            state["_settings_"] = state["_settings_"] | {"features": "None"}
        return super()._migrate(state, version)

    def _refuse_second_pass(self, action: str) -> None:
        self._check_dependence()
        self._refuse(
            action,
            "it needs a second pass over all rows, so call fit",
            cov_type=self.cov_type != "classical",
            refine=self.refine != "auto" and bool(self.refine),
        )

    def _summarize(
        self, source: Source, method: str | None = None
    ) -> tuple[RowSummary, Array | None]:
        # A formula's means and transforms have counted the earlier rows by the kind of weight.
        of_formula = [] if self._plan_ is None else ["weight_kind"]
        self._require_unchanged("fit_intercept", "solver", "features", *of_formula)
        self._features_ = None
        if self._plan_ is None and (self.features is not None or self._role_columns()):
            self._features_ = self._regressor_columns(source.example.table)
        method = method or ("householder" if self.solver == "svd" else self.solver)
        summary = summarize(source, self._has_intercept(), method, self._features_)
        return summary, None if summary.intercept else source.reduce(
            partial(column_sums, columns=self._features_), lambda a, b: a + b
        )

    def _sandwich(
        self, source: Source, summary: RowSummary, solution: LeastSquaresSolution
    ) -> Sandwich | None:
        if self.cov_type == "classical":
            return None
        frequency, n_obs = self._has_frequencies(), self._count(summary)
        if self.cov_type not in ("cluster", "CR2", "HAC"):
            return robust_roots(
                source, self._features_, summary, solution, self.cov_type, frequency, n_obs
            )
        residuals, none = Residuals(summary, solution, self._features_), np.zeros(0, dtype=bool)
        if self.cov_type == "CR2":
            root, freedom = residuals.cr2(source.example, self._cluster_columns()[0], frequency)
            return Sandwich(residuals.roots(root), none, freedom=freedom if solution.rank else None)
        meat = self._dependent_meat(source, residuals.scores, residuals.width, n_obs, solution.rank)
        return Sandwich(residuals.roots(meat.root), none, meat.df)

    def _solve(self, summary: RowSummary) -> LeastSquaresSolution:
        with serial_blas(32 < summary.n_features < 1000):
            return solve_summary(summary, rcond=self.rcond, svd=self.solver == "svd")


def _refine(
    source: Source, columns: list[int] | None, summary: RowSummary, solution: LeastSquaresSolution
) -> LeastSquaresSolution:
    return refine(
        solution,
        summary,
        lambda work: source.reduce(
            lambda rows: work(rows.table.matrix(columns), rows.Y, rows.weights), add_exactly
        ),
    )
