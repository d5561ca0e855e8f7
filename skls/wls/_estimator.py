"""The weighted least-squares estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from scipy.special import fdtrc
from sklearn.utils.validation import check_is_fitted

from .._base import FORMULA, Regressor, View, between, fitting, list_terms, one_of
from .._data import Source, summarize
from .._runtime import Array, serial_blas, warn
from ..inference._internal import Equation, profiled_loglik, residual_sd
from ..linalg import LeastSquaresSolution, RowSummary, solve_summary
from ..linalg._internal import add_exactly, refine, solved_design
from ._accuracy import cholesky_doubt, needs_refinement, removal_doubt
from ._baseline import Baseline, baseline, column_sums
from ._robust import robust_f, robust_roots
from ._view import WeightedView


class WeightedLSRegressor(Regressor):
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
    cov_type : {"classical", "HC0", "HC1", "HC2", "HC3"}, default="classical"
        The coefficients' covariance. The HC types hold when the weights are not the inverse
        variances.
    weight_kind : {"precision", "frequency"}, default="precision"
        Whether a weight is an inverse variance or a count of equal rows. This changes only the
        inference.
    {formula}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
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

    _summary_: RowSummary | None = None
    _sums_: Array | None = None  # X'w, if there is no intercept
    _parameter_constraints = {
        "solver": [one_of("auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd")],
        "fit_intercept": ["boolean"],
        "refine": ["boolean", one_of("auto")],
        "rcond": [between(0, 1), None],
        "cov_type": [one_of("classical", "HC0", "HC1", "HC2", "HC3")],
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
        source = self._read(X, y, sample_weight)
        summary, self._sums_ = self._summarize(source)
        self._count_rows(source)
        solution = self._solve(summary)
        refined = needs_refinement(summary, solution) if self.refine == "auto" else self.refine
        if refined:
            solution = _refine(source, summary, solution)
        if self.cov_type == "classical":
            return self._finish(summary, solution, None, bool(refined))
        frequency, n_obs = self.weight_kind == "frequency", self._count(summary)
        sandwich = robust_roots(source, summary, solution, self.cov_type, frequency, n_obs)
        self._finish(summary, solution, sandwich.roots, bool(refined))
        if sandwich.unsupported.any():
            terms = self._terms().index()[np.tile(sandwich.unsupported, summary.n_targets)]
            warn(
                f"A row has leverage one, so it has no residual from which {self.cov_type} could "
                f"learn its variance. The standard errors of {list_terms(terms)} are too small. "
                "Drop the row and the column that singles it out, or use cov_type='classical'."
            )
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
        if doubt := removal_doubt(
            summary, self._names_[: summary.n_features] + self._target_names_
        ):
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
            state = state | {"_sums_": None}
        return super()._migrate(state, version)

    def _refuse_second_pass(self, action: str) -> None:
        self._refuse(
            action,
            "it needs a second pass over all rows, so call fit",
            cov_type=self.cov_type != "classical",
            refine=self.refine != "auto" and bool(self.refine),
        )

    def _summarize(
        self, source: Source, method: str | None = None
    ) -> tuple[RowSummary, Array | None]:
        self._require_unchanged("fit_intercept", "solver")
        method = method or ("householder" if self.solver == "svd" else self.solver)
        summary = summarize(source, self._has_intercept(), method)
        return summary, None if summary.intercept else source.reduce(
            column_sums, lambda a, b: a + b
        )

    def _solve(self, summary: RowSummary) -> LeastSquaresSolution:
        with serial_blas(32 < summary.n_features < 1000):
            return solve_summary(summary, rcond=self.rcond, svd=self.solver == "svd")

    def _count(self, summary: RowSummary) -> float:
        return summary.sum_weights if self.weight_kind == "frequency" else summary.n_rows

    def _finish(
        self,
        summary: RowSummary,
        solution: LeastSquaresSolution,
        robust: list[Array] | None = None,
        refined: bool = False,
        quiet: bool = False,
    ) -> Self:
        n_obs, norms = self._count(summary), solution.residual_norm
        self._summary_ = summary
        self.solver_ = summary.method if self.solver == "auto" else self.solver
        self.rank_, self.condition_number_ = solution.rank, solution.condition_number
        self.df_resid_ = max(n_obs - self.rank_, 0)
        self._noise_sd_ = residual_sd(norms, self.df_resid_)
        with np.errstate(over="ignore"):
            self.sigma2_ = self._shaped(self._noise_sd_**2)
        self._report(_equations(solution, self.df_resid_, robust), quiet)
        log_det = 0.0 if self.weight_kind == "frequency" else -summary.sum_log_weights
        loglik = self._shaped(profiled_loglik(norms, n_obs, log_det))
        self._report_likelihood(loglik, self.rank_ + 1, n_obs)
        self._stats_ = self._fit_statistics(baseline(summary, solution, self._sums_), norms)
        checked = self.solver == "cholesky" and not quiet
        if checked and (doubt := cholesky_doubt(summary, solution, refined)):
            warn(doubt, LinAlgWarning)
        return self

    def _fit_statistics(self, null: Baseline, norms: Array) -> dict[str, Any]:
        df_model, df = np.float64(self.rank_ - null.rank), np.float64(self.df_resid_)
        with np.errstate(divide="ignore", invalid="ignore"):
            left = (norms / null.residual_norm) ** 2
            stats = {"sigma": self._noise_sd_, "r2": 1 - left}
            stats["r2_adjusted"] = 1 - left * (df + df_model) / df
            if df_model > 0:
                classical = np.maximum(1 / left - 1, 0) * df / df_model
                robust = self.cov_type != "classical"
                stats["f_statistic"] = (
                    robust_f(self._estimates_, null.slopes) if robust else classical
                )
                stats["f_p_value"] = fdtrc(df_model, df, stats["f_statistic"])
        shaped = {name: self._shaped(value) for name, value in stats.items()}
        return shaped | {"condition_number": self.condition_number_, "cov_type": self.cov_type}


def _refine(
    source: Source, summary: RowSummary, solution: LeastSquaresSolution
) -> LeastSquaresSolution:
    return refine(
        solution,
        summary,
        lambda work: source.reduce(
            lambda rows: work(rows.table.matrix(), rows.Y, rows.weights), add_exactly
        ),
    )


def _equations(
    solution: LeastSquaresSolution, df: float, robust: list[Array] | None
) -> list[Equation]:
    design, (k, n_targets) = solved_design(solution), solution.params.shape
    if robust is None:
        roots = [solution.cov_root] * n_targets
        loadings = (
            solution.residual_root.T if solution.residual_root.size else np.zeros((n_targets, 1))
        )
        loadings = residual_sd(loadings, df)
    else:
        roots, loadings = robust, np.ones((n_targets, 1))
    columns = np.arange(k - design.intercept)
    return [
        Equation.of(design, columns, values, root, loading, df)
        for values, root, loading in zip(solution.params.T, roots, loadings)
    ]
