"""The estimator for one equation with instruments."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import (
    ABSORB,
    COLUMN,
    COLUMNS,
    DEPENDENCE,
    FORMULA,
    ROW_COV_TYPES,
    Description,
    Reader,
    Regressor,
    View,
    absorbed_effects,
    between,
    check_dependence,
    check_partitions,
    check_repeated_rows,
    dependence_roles,
    fitting,
    listed_factors,
    one_of,
    only_if,
    refuse,
    refuse_absorbed,
    refuse_batches,
    row_method,
    sandwich_options,
)
from .._data import Column, Table, TooFewRowsError
from .._runtime import Array, warn
from ..exceptions import InferenceWarning, InputWarning, RankWarning
from ..inference import TestResult
from ..inference._internal import check_level, first_stage_table, list_terms
from ..linalg import RowSummary
from ._problem import IVProblem, listed_in, reduce_batch
from ._solve import IVOptions, solve
from ._view import InstrumentedView

#: With fewer, simulated 95% Anderson-Rubin sets cover less than 93% under cov_type="cluster".
_CLUSTERS_PER_INSTRUMENT = 50


class IVRegressor(Regressor):
    """Linear regression with endogenous regressors, by two-stage least squares or LIML.

    Parameters
    ----------
    formula : str, optional
        ``"y ~ w | x ~ z1 + z2"`` has the exogenous w, the endogenous x, and the excluded
        instruments z1 and z2. ``"y ~ w | firm + year | x ~ z"`` also absorbs two factors.
    endogenous : list of str or int, optional
        Without a formula, the regressors that may be correlated with the errors. Without any, the
        fit is least squares.
    excluded : list of str or int, optional
        Without a formula, the columns of X that are instruments and no regressors.
    method : {"2sls", "liml"}, default="2sls"
        Limited-information maximum likelihood is less biased under many or weak instruments, and
        has heavier tails. With one instrument for each endogenous column the two are equal.
    solver : {"auto", "gram-schmidt", "gentleman", "householder"}, default="auto"
        The factorization that reduces the rows. ``"auto"`` takes Cholesky where that is safe.
    fit_intercept : bool, default=True
        Whether the regressors and the instruments have an intercept.
    rcond : float, optional
        With the centred columns at unit length, singular values below this count as zero. The
        default is the rounding level.
    cov_type : {"classical", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC", \
"driscoll-kraay"}, default="classical"
        As in `WeightedLSRegressor`, for the coefficients and for all tests of the instruments.
        The coefficients' leverages are those of the regressors' projections on the instruments.
    weight_kind : {"precision", "frequency"}, default="precision"
        Whether a weight is an inverse variance or a count of equal rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with a gap in a column in use, and predicts NaN where a
        regressor has one.
    unseen_levels : {"raise", "average"}, default="raise"
        ``"average"`` predicts a factor's new level by the mean over the known ones.
    features : list of str or int, optional
        The regressors, endogenous ones included. By default all columns but those of clusters,
        units, dates, `absorb` and `excluded`.
    cluster_column : str, int or list of them, optional
        Column of X with cluster labels. ``"cluster"`` also takes two.
    time_column : str or int, optional
        For ``"HAC"`` and ``"driscoll-kraay"``, the column of X with the times.
    max_lag : int, optional
        For the same two, with the default of `WeightedLSRegressor`.
    group_column : str or int, optional
        Column of X with a panel's units. ``"HAC"`` then pairs only rows of one unit.
    absorb : list of str or int, optional
        Columns of X whose levels get fixed effects without dummies, beside any in the formula.
        They are taken out of the instruments too.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for columns that are no regressor. With a formula, one for each of `term_names_`.
    intercept_ : float
    absorbed_effects_ : dict of str to Series
        With absorbed factors, each one's effects.
    sigma2_ : float
        Error variance at weight one.
    kappa_ : float
        Of the k-class: one for 2SLS, and at least one for LIML.
    df_resid_ : int or float
    rank_ : int
        Independent regressors, the intercept and absorbed effects included.
    loglik_, aic_, bic_ : float
        NaN, as the equation alone has no likelihood.
    solver_ : str
        The factorization that ran.
    term_names_ : ndarray of str
        With a formula, the names of the entries of `coef_`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> import pandas as pd
    >>> from skls import IVRegressor
    >>> data = pd.DataFrame({"z": [0, 0, 1, 1], "x": [1, 2, 7, 8], "y": [1, 5, 13, 17]})
    >>> IVRegressor("y ~ 1 | x ~ z").fit(data).coef_.round(10)
    array([2.])
    """

    _multi_output = False
    _parameter_constraints = {
        "endogenous": COLUMNS,
        "excluded": COLUMNS,
        "method": [one_of("2sls", "liml")],
        "solver": [one_of("auto", "gram-schmidt", "gentleman", "householder")],
        "fit_intercept": ["boolean"],
        "rcond": [between(0, 1), None],
        "cov_type": [one_of(*ROW_COV_TYPES)],
        "weight_kind": [one_of("precision", "frequency")],
        "features": COLUMNS,
        "group_column": COLUMN,
        **DEPENDENCE,
        **FORMULA,
        **ABSORB,
    }

    _summary_: RowSummary
    _sums_: Array | None
    absorbed_effects_ = property(absorbed_effects)

    def __init__(
        self,
        formula: str | None = None,
        *,
        endogenous: Sequence[Column] | None = None,
        excluded: Sequence[Column] | None = None,
        method: str = "2sls",
        solver: str = "auto",
        fit_intercept: bool = True,
        rcond: float | None = None,
        cov_type: str = "classical",
        weight_kind: str = "precision",
        missing: str = "raise",
        unseen_levels: str = "raise",
        features: Sequence[Column] | None = None,
        cluster_column: Column | Sequence[Column] | None = None,
        time_column: Column | None = None,
        max_lag: int | None = None,
        group_column: Column | None = None,
        absorb: Sequence[Column] | None = None,
    ) -> None:
        self.formula = formula
        self.endogenous = endogenous
        self.excluded = excluded
        self.method = method
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.rcond = rcond
        self.cov_type = cov_type
        self.weight_kind = weight_kind
        self.missing = missing
        self.unseen_levels = unseen_levels
        self.features = features
        self.cluster_column = cluster_column
        self.time_column = time_column
        self.max_lag = max_lag
        self.group_column = group_column
        self.absorb = absorb

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @fitting(fresh=True)
    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The regressors and the instruments.
        y : array-like of shape (n_samples,), optional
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
        return self._solve_and_publish(reduce_batch(self, batch))

    @only_if(refuse_batches)
    @fitting(fresh=False)
    def partial_fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far. The result is that of `fit` on all of them.

        While the rows do not identify the equation they are kept, with a warning, and the model is
        not yet fitted.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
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
        problem = reduce_batch(self, batch)
        if not batch.is_first:
            problem = replace(problem, rows=problem.rows.added_to(self._summary_, self._sums_))
        rows = problem.rows
        try:
            return self._solve_and_publish(problem, rows.summary.n_rows <= len(rows.names) + 1)
        except TooFewRowsError as error:
            if self.__sklearn_is_fitted__():
                raise
            self._publish_schema(rows.schema)
            self._summary_, self._sums_ = rows.summary, rows.sums
            warn(f"The rows are kept, but the model is not fitted yet. {error}", InputWarning)
            return self

    @only_if(refuse_batches)
    @fitting(fresh=False)
    def forget(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Remove rows that were fitted earlier, as in a rolling window.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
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
        problem = reduce_batch(self, batch, sign=-1)
        rows = problem.rows.taken_from(self._summary_, self._sums_)
        return self._solve_and_publish(replace(problem, rows=rows))

    @only_if(refuse_absorbed)
    @row_method
    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Predict intervals for the outcome if the regressors were set to X, not observed there.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation, or for the equation's line.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows; by default one.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        table = self._read_new(X, per_row=[sample_weight])
        return self._interval(table, level, kind, self._noise_sd_, sample_weight)

    def first_stage(self) -> pd.DataFrame:
        """Tabulate the strength of the instruments, under the fit's `cov_type`.

        Returns
        -------
        DataFrame
            A row for each endogenous column. `f_statistic`, with `df_num`, `df_den` and `p_value`,
            tests the excluded instruments in its regression on all instruments, and `partial_r2`
            is their share of what the others leave. `conditional_f` is Sanderson and Windmeijer's
            F, given the other endogenous columns.
        """
        check_is_fitted(self)
        return first_stage_table(self._report_.first_stages).droplevel("target")

    def sargan_test(self) -> TestResult:
        """Test whether the instruments are uncorrelated with the errors.

        It needs more excluded instruments than endogenous columns. Under a robust `cov_type` it is
        Hansen's J from two-step GMM, whose first step is the fit. Each absorbed effect takes an
        observation from the count; otherwise short panels would reject too often.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test. If it rejects, an instrument is invalid or the equation is wrong.
            NaN if there are no more clusters or times than restrictions to test.
        """
        check_is_fitted(self)
        result = TestResult(*self._report_.sargan)
        if not result.df:
            raise ValueError(
                "sargan_test has nothing to test: the equation is exactly identified, or fits "
                "exactly. It needs more excluded instruments than endogenous columns."
            )
        return result

    def endogeneity_test(self) -> TestResult:
        """Test whether the endogenous regressors are exogenous after all (Wu and Hausman).

        Returns
        -------
        skls.inference.TestResult
            The F test of the first stages' residuals, added to the equation, under the fit's
            `cov_type`. If it rejects, least squares is biased.
        """
        check_is_fitted(self)
        result = TestResult(*self._report_.endogeneity)
        if not result.df:
            raise ValueError(
                "endogeneity_test has nothing to test: no regressor is endogenous, or the equation "
                "fits exactly."
            )
        return result

    def anderson_rubin(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Find the confidence set of the one endogenous coefficient that weak instruments allow.

        It holds each b for which the excluded instruments do not explain ``y - b * x``, by the F
        test under the fit's `cov_type`.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        list of (float, float)
            The ends of its intervals, in rising order. Some are infinite if the instruments may be
            irrelevant. The list is empty, with a warning, if they contradict each other.
        """
        check_is_fitted(self)
        report = self._report_
        if len(report.first_stages) != 1:
            raise ValueError(
                "anderson_rubin needs one endogenous column, and this fit has "
                f"{len(report.first_stages)}. To test given values b of several, regress y - X b "
                "on all instruments with WeightedLSRegressor, and test the excluded ones."
            )
        if report.reduced_forms is None:
            raise ValueError(
                "anderson_rubin has no test to invert: the equation fits exactly, or the robust "
                "covariance of the excluded instruments is singular. Use fewer instruments, or "
                "finer clusters."
            )
        found = report.reduced_forms.confidence_set(check_level(level))
        n_clusters, size = report.reduced_forms.df + 1, report.reduced_forms.values.shape[1]
        if report.cov_type == "cluster" and n_clusters < _CLUSTERS_PER_INSTRUMENT * size:
            warn(
                f"With {n_clusters:g} clusters for {size} excluded instrument(s), the "
                "Anderson-Rubin set tends to be too small under cov_type='cluster'. "
                "cov_type='CR2' corrects that, for one cluster column.",
                InferenceWarning,
            )
        if not found:
            warn(
                "The Anderson-Rubin set is empty: no coefficient agrees with all instruments, so "
                "one of them may be invalid. See sargan_test.",
                InferenceWarning,
            )
        return found

    def __skls_view__(self) -> View:
        return InstrumentedView(self)

    def _reader(self, **options: Any) -> Reader:
        # A formula's means and transforms have counted the earlier rows by the kind of weight.
        of_formula = [] if self.formula is None else ["weight_kind"]
        return super()._reader(
            frequencies=self.weight_kind == "frequency",
            settings=["fit_intercept", "solver", "features", "endogenous", "excluded", *of_formula],
            roles=partial(dependence_roles, self),
            regressors=lambda table: listed_in(self, table).used,
            absorb=listed_factors(self),
            instrumented=True,
        )

    def _read_new(
        self, X: Any, also: Iterable[int | None] = (), per_row: Iterable[Any] = ()
    ) -> Table:
        """A frame may lack the excluded instruments, with or without a formula."""
        check_is_fitted(self)
        if self._schema_.plan is None and self._schema_.named and isinstance(X, pd.DataFrame):
            lacking = [name for name in self._excluded_ if name not in X.columns]
            inputs = self._schema_.inputs
            if lacking and list(X.columns) == [name for name in inputs if name not in lacking]:
                X = X.reindex(columns=inputs)
        return super()._read_new(X, also, per_row)

    def _check_options(self) -> None:
        check_dependence(self)
        if self.formula is not None:
            listed = {name: getattr(self, name) is not None for name in ("endogenous", "excluded")}
            refuse(self, "a formula", "that names them, as in y ~ w | x ~ z", **listed)

    def _solve_and_publish(self, problem: IVProblem, filling: bool = False) -> Self:
        """Spanned instruments are told first, as the rest may not identify the equation."""
        rows, counts = problem.rows, self.weight_kind == "frequency"
        notes = []
        if dropped := problem.spanned_instruments(self.rcond):
            effects = "the absorbed effects, " if rows.absorption else ""
            notes.append(
                f"These instruments are dropped, as {effects}the exogenous regressors and the "
                f"instruments before them span them: {list_terms(pd.Index(dropped))}."
            )
            if not filling:
                warn(notes[0], RankWarning)
        fit = solve(problem, IVOptions(self.method, self.rcond, counts, sandwich_options(self)))
        self._publish(rows.schema, replace(fit, notes=[*notes, *fit.notes]), filling)
        self._summary_, self._sums_ = rows.summary, rows.sums
        self._report_, self._noise_sd_, self.kappa_ = fit.report, fit.noise_sd, fit.kappa
        self._excluded_ = [rows.names[at] for at in problem.excluded]
        with np.errstate(over="ignore"):
            self.sigma2_ = rows.schema.shaped(fit.noise_sd**2)
        return self

    def _describe(self, stats: dict[str, Any]) -> Description:
        report, tables = self._report_, {}
        if report.first_stages:
            tables["First stage"] = self.first_stage()
        author = "Sargan" if report.cov_type == "classical" else "Hansen J"
        tests = {
            "Endogeneity (Wu-Hausman F)": report.endogeneity,
            f"Overidentification ({author})": report.sargan,
        }
        rows = {name: [s, np.ravel(df)[0], p] for name, (s, p, df) in tests.items() if df}
        if rows:
            columns = ["statistic", "df", "p_value"]
            tables["Tests"] = pd.DataFrame(list(rows.values()), list(rows), columns)
        shown = {key: value for key, value in stats.items() if key not in ("loglik", "aic", "bic")}
        return Description(shown, [], tables)
