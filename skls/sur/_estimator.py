"""The estimator for systems of seemingly unrelated regressions."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.utils.validation import check_is_fitted

from .._base import (
    DEPENDENCE,
    ITERATION,
    Description,
    Reader,
    Regressor,
    View,
    at_least,
    between,
    check_partitions,
    dependence_roles,
    fitting,
    migrate_fingerprint,
    one_of,
    only_if,
    refuse,
    sandwich_options,
    warn_unless,
)
from .._data import Column, Table, TooFewRowsError
from .._runtime import Array, progress, warn
from ..exceptions import InferenceWarning, InputWarning
from ..inference import TestResult
from ..inference._internal import Restrictions, first_stage_table
from ..linalg._internal import removal_doubt
from ._equations import entries_of
from ._fingerprint import refusal
from ._instruments import warn_of_dot
from ._problem import SystemProblem, columns_in_use, read_batch, reduce_batch, refuse_second_pass
from ._solve import SystemFit, SystemOptions, solve
from ._solvers import SOLVERS
from ._statistics import breusch_pagan
from ._summaries import Summaries, suggesting_missing_use
from ._view import SystemView

_NOT_ROBUST = (
    "This model was stored with Sargan's tests that assume independent rows of constant variance, "
    "whatever cov_type is. Fit it again."
)
_HANSEN = "Under this cov_type, the Sargan tests are Hansen's J."
_STORED_FIRST_STAGE = (
    "This model was stored with first-stage F statistics that ignore cov_type. Fit it again."
)
#: How far the true variances may exceed the reported ones. 95% intervals then cover about 93%.
_TOLERATED_EXCESS = 0.15


def _refuse_removal(model: Any, action: str) -> None:
    refuse_second_pass(model, action)
    reason = "a rare pattern has too few rows to remove any accurately, so call fit"
    refuse(
        model, action, reason, missing=model.missing == "use" or len(model._summaries_ or ()) > 1
    )


def _has_instruments(model: Any) -> bool:
    """A fitted model goes by its fit, whatever was set since."""
    return getattr(model, "_instrumented_", model.instruments) is not None


def _refuse_instruments(model: Any, action: str) -> None:
    reason = "its distribution holds for exogenous regressors only. See residual_corr_"
    refuse(model, action, reason, instruments=_has_instruments(model))


def _require_instruments(model: Any, action: str) -> None:
    if not _has_instruments(model):
        raise ValueError(f"{action} needs a model that was fitted with instruments.")


class SURRegressor(Regressor):
    """A system of regressions whose errors are correlated across equations (Zellner's SUR).

    X holds every regressor once, and y one column per equation. Formulas with left sides take
    both from one frame.

    Parameters
    ----------
    equations : dict, list or str, optional
        Each equation's columns of X, or its formula, such as ``"Q ~ P + season"``: a dict by
        target, or a list in the order of y. The key of a formula with a left side may be any name.
        A single formula is one equation. By default every equation has all columns but those of
        clusters and dates.
    fit_intercept : bool, default=True
        Whether the equations have an intercept. A formula drops its own with ``- 1``.
    method : {"two-step", "iterated"}, default="two-step"
        Estimate sigma once, from least squares, or until convergence, which without
        `instruments` is maximum likelihood.
    solver : {"auto", "cholesky", "qr", "gqr"}, default="auto"
        Zellner's normal equations, QR of the whitened system, or generalized QR, which allows a
        singular sigma. ``"auto"`` chooses by the condition of the residual correlations.
    sigma : array-like of shape (n_targets, n_targets), optional
        The errors' covariance, if it is known. It may be singular.
    sigma_structure : {"full", "diagonal", "cumulative"}, default="full"
        Under ``"cumulative"`` each equation's error is the previous one's plus an independent term.
    shrinkage : float, default=0.0
        From 0 to 1: how far to pull the estimate of sigma toward its diagonal.
    dof_correction : {"geomean", "max"}, optional
        Divide the residuals' cross-products by the geometric mean or the lesser of the two
        equations' degrees of freedom, instead of by the number of rows.
    restrictions : str, or list of str or of (dict, float), optional
        Text such as ``"demand.price = -supply.price"``, as for `wald_test`. The pair
        ``({(target, column): weight, ...}, value)`` fixes that weighted sum of coefficients.
    missing : {"raise", "use", "drop"}, default="raise"
        With ``"use"``, NaN removes a row from only the equations that it touches. ``"drop"``
        removes it from all, and predicts NaN there.
    ar_order : int, default=0
        Order of autoregressive errors. Rows must be in time order.
    ar_structure : {"diagonal", "full"}, default="diagonal"
        One autoregression per equation, or a vector autoregression. Shares that add up have one
        between them, if the fit is iterated or `sigma` is given.
    cov_type : {"classical", "HC0", "cluster", "HAC"}, default="classical"
        The coefficients' covariance. ``"HC0"`` allows sigma to vary between rows. ``"cluster"``
        also allows rows within a cluster to be dependent, and ``"HAC"`` neighbours in time.
        The tests of the `instruments` follow it.
    max_iter : int, default=1000
        Limit for ``method="iterated"``, and for the EM steps that missing values need.
    tol : float, default=1e-9
        Stop when the fitted values change by less, relative to the residuals.
    verbose : bool, default=False
        Show a progress bar.
    unseen_levels : {"raise", "average"}, default="raise"
        ``"average"`` predicts a factor's new level by the mean over the known ones.
    cluster_column : str, int or list of them, optional
        Column of X with cluster labels. ``"cluster"`` also takes two.
    time_column : str or int, optional
        For ``"HAC"``, the column of X that orders the rows. By default they are in time order.
    max_lag : int, optional
        For ``"HAC"``, in rows. The default is ``floor(4 * (n_samples / 100) ** (2 / 9))``.
    instruments : list, str or dict, optional
        The exogenous columns or terms, such as ``["rain", "log(pay)"]`` or ``"~ rain + season"``:
        for all equations, or in a dict by equation. The intercept is one. Regressors that are not
        among them are endogenous. The fit is 3SLS, or 2SLS with ``sigma_structure="diagonal"``,
        which under restrictions across equations weights each by its inverse variance.

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features) or (n_features,)
        Zero where a column is not in an equation. With formulas, the columns are `term_names_`.
    term_names_ : ndarray of str
        With formulas, the columns that any of them makes, without the intercept.
    intercept_ : ndarray of shape (n_targets,) or float
    sigma_ : ndarray of shape (n_targets, n_targets)
        The covariance that the last solve used; with `ar_order`, of the innovations.
    residual_corr_ : ndarray of shape (n_targets, n_targets)
        Correlations of the final residuals.
    ar_coef_ : ndarray of shape (ar_order, n_targets, n_targets)
        ``ar_coef_[l, i, j]`` is the effect of error j on error i, ``l + 1`` rows later.
    mcelroy_r2_ : float
    loglik_, aic_, bic_ : float
        With sigma estimated from the final residuals, even if it was given. NaN with `instruments`.
    rank_ : int
        Free coefficients in the system.
    df_resid_ : int
        Observations in all equations, less `rank_`. Neither counts an equation that a singular
        sigma makes redundant.
    solver_ : str
    n_iter_ : int
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> from skls import SURRegressor
    >>> from skls.datasets import load_longley
    >>> data = load_longley().frame
    >>> equations = {"Employed": ["GNP"], "Unemployed": ["GNP", "Population"]}
    >>> model = SURRegressor(equations).fit(data[["GNP", "Population"]], data[list(equations)])
    >>> model.summary().table.shape
    (5, 6)
    """

    _summaries_: Summaries | None = None
    _parameter_constraints = {
        "equations": [Mapping, str, "array-like", None],
        "instruments": [Mapping, str, "array-like", None],
        "fit_intercept": ["boolean"],
        "method": [one_of("two-step", "iterated")],
        "solver": [one_of("auto", *SOLVERS)],
        "sigma": ["array-like", None],
        "sigma_structure": [one_of("full", "diagonal", "cumulative")],
        "shrinkage": [between(0, 1, "both")],
        "dof_correction": [one_of("geomean", "max"), None],
        "restrictions": [str, list, tuple, None],
        "missing": [one_of("raise", "use", "drop")],
        "unseen_levels": [one_of("raise", "average")],
        "ar_order": [at_least(0)],
        "ar_structure": [one_of("diagonal", "full")],
        "cov_type": [one_of("classical", "HC0", "cluster", "HAC")],
        **DEPENDENCE,
        **ITERATION,
    }

    def __init__(
        self,
        equations: Mapping[Column, Sequence[Column]]
        | Sequence[Sequence[Column]]
        | str
        | None = None,
        *,
        fit_intercept: bool = True,
        method: str = "two-step",
        solver: str = "auto",
        sigma: ArrayLike | None = None,
        sigma_structure: str = "full",
        shrinkage: float = 0.0,
        dof_correction: str | None = None,
        restrictions: Restrictions | None = None,
        missing: str = "raise",
        ar_order: int = 0,
        ar_structure: str = "diagonal",
        cov_type: str = "classical",
        max_iter: int = 1000,
        tol: float = 1e-9,
        verbose: bool = False,
        unseen_levels: str = "raise",
        cluster_column: Column | Sequence[Column] | None = None,
        time_column: Column | None = None,
        max_lag: int | None = None,
        instruments: str | Sequence[Column] | Mapping[Column, str | Sequence[Column]] | None = None,
    ) -> None:
        self.equations = equations
        self.fit_intercept = fit_intercept
        self.method = method
        self.solver = solver
        self.sigma = sigma
        self.sigma_structure = sigma_structure
        self.shrinkage = shrinkage
        self.dof_correction = dof_correction
        self.restrictions = restrictions
        self.missing = missing
        self.ar_order = ar_order
        self.ar_structure = ar_structure
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.unseen_levels = unseen_levels
        self.cluster_column = cluster_column
        self.time_column = time_column
        self.max_lag = max_lag
        self.instruments = instruments

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @fitting(fresh=True)
    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the system.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples, n_targets) or (n_samples,), optional
            Not needed if every formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
            A row's errors have the covariance ``sigma_ / weight``.

        Returns
        -------
        self
        """
        batch = read_batch(self, self._reader(), X, y, sample_weight)
        check_partitions(self, batch.source)
        problem = reduce_batch(self, batch)
        fit = self._solve(problem)
        return self._publish_fit(problem, fit)

    @only_if(refuse_second_pass)
    @fitting(fresh=False)
    def partial_fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far. The result is that of `fit` on all of them.

        While the rows are too few for the system they are kept, with a warning, and the model is
        not yet fitted.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples, n_targets) or (n_samples,), optional
            Not needed if every formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        self
        """
        batch = read_batch(self, self._reader(), X, y, sample_weight, streaming=True)
        if batch.is_empty and self.__sklearn_is_fitted__():
            self._publish_schema(batch.counted())
            return self
        problem = reduce_batch(self, batch, self._summaries_).added_to(self._summaries_ or {})
        try:
            fit = self._solve(problem)
        except TooFewRowsError as error:
            if self.__sklearn_is_fitted__():
                raise
            self._publish_schema(problem.schema)
            self._summaries_ = problem.summaries
            warn(f"The rows are kept, but the model is not fitted yet. {error}", InputWarning)
            return self
        return self._publish_fit(problem, fit)

    @only_if(_refuse_removal)
    @fitting(fresh=False)
    def forget(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Remove rows that were fitted earlier, as in a rolling window.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples, n_targets) or (n_samples,), optional
            Not needed if every formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
            The weights that these rows were fitted with.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        earlier = self._summaries_
        assert earlier is not None
        batch = read_batch(self, self._reader(), X, y, sample_weight, streaming=True)
        if batch.is_empty:
            self._publish_schema(batch.counted(sign=-1))
            return self
        problem = reduce_batch(self, batch, earlier, sign=-1).taken_from(earlier)
        schema, (rest,) = problem.schema, problem.summaries.values()
        names = [schema.names[j] for j in problem.layout.used] + schema.targets
        if doubt := removal_doubt(rest, names):
            warn(doubt, LinAlgWarning)
        return self._publish_fit(problem, self._solve(problem))

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Predict an interval for each target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation with its marginal variance, or for the regression line.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows; by default one.

        Returns
        -------
        ndarray of shape (n_samples, n_targets, 2) or (n_samples, 2)
            Lower and upper ends.
        """
        return self._interval(self._read_new(X), level, kind, self._noise_sd_, sample_weight)

    @only_if(_refuse_instruments)
    def breusch_pagan_test(self) -> TestResult:
        """Test whether the equations' errors are uncorrelated, from the first step's residuals.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test. If it does not reject, separate regressions do about as well.
        """
        check_is_fitted(self)
        if len(self.sigma_) < 2:
            raise ValueError("The Breusch-Pagan test needs at least two equations.")
        return breusch_pagan(*self._first_correlations_)

    @only_if(_require_instruments)
    def first_stage(self) -> pd.DataFrame:
        """Tabulate the strength of the instruments, under the fit's `cov_type`.

        Returns
        -------
        DataFrame
            By target and endogenous term, the columns of `IVRegressor.first_stage`.
        """
        check_is_fitted(self)
        assert self._instrumented_ is not None
        return first_stage_table(self._instrumented_.first_stages)

    @only_if(_require_instruments)
    def sargan_test(self) -> TestResult:
        """Test whether the instruments are uncorrelated with the errors, in all equations jointly.

        It needs more instruments than coefficients, and tests any `restrictions` too. Unless
        `sigma` is given, it takes the full covariance of the 2SLS residuals. Under a robust
        `cov_type` it is Hansen's J from two-step GMM, which is NaN if the clusters are too few. The
        summary also has a test for each equation.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test. If it rejects, an instrument is invalid or an equation is wrong.
        """
        check_is_fitted(self)
        assert self._instrumented_ is not None
        result = TestResult(*self._instrumented_.overall)
        if not result.df:
            raise ValueError(
                "sargan_test has nothing to test: the system is exactly identified. It needs more "
                "instruments than coefficients, in equations with errors of their own."
            )
        if self._fingerprint_.robust and not self._instrumented_.is_robust:
            warn(_NOT_ROBUST, InferenceWarning)
        return result

    def __skls_view__(self) -> View:
        return SystemView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "n_features_in_" in state:
            state = state | {"_settings_": state["_settings_"] | {"instruments": "None"}}
        if version == 2:
            unused = ("_layout_", "_formulas_", "_equation_names_")
            state = {name: value for name, value in state.items() if name not in unused}
        if version == 2 and "coef_" in state:
            has_instruments = state.setdefault("_instrumented_", None) is not None
            if has_instruments and state["cov_type"] != "classical":
                report = state["_instrumented_"]
                doubts = [*report["doubts"], _STORED_FIRST_STAGE]
                state["_instrumented_"] = report | {"doubts": doubts}
            state = migrate_fingerprint(
                state,
                refusal=refusal(has_instruments, state["sigma"] is not None, state["shrinkage"]),
                sigma_structure=state["sigma_structure"],
                autoregression=(state["ar_order"], state["ar_structure"]),
            )
        return super()._migrate(state, version)

    def _formulas(self) -> list[str]:
        if hasattr(self, "_schema_"):
            return [] if self._schema_.plan is None else self._schema_.plan.formulas
        entries = entries_of(self.equations) if np.iterable(self.equations) else []
        return [entry if isinstance(entry, str) else "" for entry in entries]

    def _reader(self, **options: Any) -> Reader:
        return super()._reader(
            settings=("fit_intercept", "equations", "ar_order", "instruments"),
            roles=partial(dependence_roles, self),
            regressors=partial(columns_in_use, self),
        )

    def _options(self) -> SystemOptions:
        return SystemOptions(
            method=self.method,
            solver=self.solver,
            sigma=self.sigma,
            sigma_structure=self.sigma_structure,
            shrinkage=self.shrinkage,
            dof_correction=self.dof_correction,
            restrictions=self.restrictions,
            ar_order=self.ar_order,
            ar_structure=self.ar_structure,
            max_iter=self.max_iter,
            tol=self.tol,
            sandwich=sandwich_options(self),
            allow_nan=self.missing == "use",
            lists_equations=self.equations is not None,
        )

    def _solve(self, problem: SystemProblem) -> SystemFit:
        with progress(type(self).__name__, self.verbose, "change") as on_step:
            return solve(problem, self._options(), on_step)

    def _publish_fit(self, problem: SystemProblem, fit: SystemFit) -> Self:
        schema = problem.schema
        self._publish(schema, fit)
        self.sigma_, self.ar_coef_, self._noise_sd_ = fit.sigma, fit.ar_coef, fit.noise_sd
        self.residual_corr_, self._first_correlations_ = fit.residual_corr, fit.first_correlations
        self.mcelroy_r2_, self._equation_fits_ = fit.mcelroy_r2, fit.equation_fits
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged
        self._summaries_, self._instrumented_ = problem.summaries, fit.instrumented
        if schema.plan is not None and fit.instrumented and not fit.instrumented.first_stages:
            warn_of_dot(schema.plan)
        warn_unless(fit.converged, type(self).__name__, self.max_iter, self.max_iter)
        return self

    def _describe(self, stats: dict[str, Any]) -> Description:
        names, report, notes = self._schema_.targets, self._instrumented_, self._few_rows_notes()
        tables = {
            "Equations": pd.DataFrame(self._equation_fits_, index=names),
            "Residual correlations": pd.DataFrame(self.residual_corr_, names, names),
        }
        if report is None:
            return Description(stats, notes, tables)
        notes += [*report.doubts, "A fit with instruments has no likelihood."]
        if self._fingerprint_.robust:
            notes.append(_HANSEN if report.is_robust else _NOT_ROBUST)
        shown = {key: value for key, value in stats.items() if key not in ("loglik", "aic", "bic")}
        return Description(shown, notes, tables | report.tables(names))

    def _few_rows_notes(self) -> list[str]:
        """With n rows, variances are too small by about (k + 2 (G - 1)) / n.

        An equation's k coefficients count unless `dof_correction` allows for them. The other G - 1
        equations count if the fit is weighted by their estimated correlations: that adds as much
        to the true variance as it takes from the reported one. With common regressors that is an
        upper bound, and the corrected intervals are exact.
        """
        if self.sigma is not None or self.shrinkage >= 0.5:
            return []
        n_rows, df = self._equation_fits_["n_obs"], self._equation_fits_["df_resid"]
        is_classical = not self._fingerprint_.robust
        is_plain = not (self.restrictions or self.ar_order or self._instrumented_)
        designs = {(frozenset(e.columns), e.intercept) for e in self._estimates_.equations}
        is_diagonal = self.sigma_structure == "diagonal"
        is_separate = is_diagonal or (is_plain and len(designs) == 1 and self.missing != "use")
        is_corrected = is_classical and self.dof_correction is not None
        own = 0 if is_corrected else n_rows - df
        others = 0 if is_diagonal or (is_separate and is_corrected) else 2 * (len(n_rows) - 1)
        if np.max((own + others) / n_rows) <= _TOLERATED_EXCESS:
            return []
        note = (
            "With so few rows, the intervals may be too short, as they treat the errors' "
            "covariance as known."
        )
        if is_classical and is_plain:
            remedy = "" if is_separate else "sigma_structure='diagonal' with "
            note += f" {remedy}dof_correction='geomean' holds their level within each equation."
        elif is_classical and not is_corrected:
            note += " dof_correction='geomean' makes up for a part of that."
        return [note]

    def _linear_part(self, table: Table) -> Array:
        with suggesting_missing_use():
            return super()._linear_part(table)
