"""What can be asked of any fitted linear model. `skls.inference` does the statistics."""

import copy
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data import AbsorbedEffects, Rows, Table
from .._runtime import Array, OnDemand, fill_docstring, warn
from ..exceptions import InferenceWarning, RankWarning
from ..inference import Summary, TestResult
from ..inference._internal import (
    Equation,
    Estimates,
    Restrictions,
    Terms,
    anova_table,
    check_level,
    equations_means,
    means_table,
    pairs_table,
    t_quantile,
    wald_test,
)
from ._absorbed import needing_errors, refuse_absorbed
from ._compat import input_feature_names
from ._dependence import stored_clusters
from ._estimator import Estimator
from ._fingerprint import FitFingerprint
from ._likelihood_ratio import likelihood_ratio
from ._parameters import FORMULA_PARAMETERS
from ._persistence import State
from ._prediction import (
    by_blocks,
    check_weights_have_use,
    is_observation,
    linear_part,
    prediction_errors,
    weighted_noise,
)
from ._reader import Reader
from ._result import Description, LinearFit, notes_on, rank_warning, terms_of
from ._schema import Schema
from ._scoring import Scored, r2, scored
from ._wrappers import only_if


def _require_formula(model: Any, action: str) -> None:
    """A fitted model goes by its fit, whatever was set since."""
    if not (model._schema_.plan if hasattr(model, "_schema_") else model._formulas()):
        raise ValueError(
            "design_matrix needs a model with a formula; without one it is X itself."
            if action == "design_matrix"
            else "Marginal means need a model with a formula, which knows the factors. Otherwise "
            "use contrast."
        )
    if action == "marginal_means":
        refuse_absorbed(model, action)


class Regressor(RegressorMixin, Estimator):
    """A linear model with a formula and standard errors. Its fit ends in `_publish`."""

    fit_intercept: bool
    missing: str
    unseen_levels: str
    _noise_sd_: Array  # of each target at weight one, if the rows' errors are alike
    _estimates_ = OnDemand[Estimates]()
    _fingerprint_ = OnDemand[FitFingerprint]()
    _stats_ = OnDemand[dict[str, Any]]()  # for the summary to show; no logic reads it
    _absorbed_: AbsorbedEffects | None = None
    _skips_new_levels = False  # true only in the copy from `_for_training_rows`

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "{formula}" in (cls.__doc__ or ""):
            fill_docstring(cls, formula=FORMULA_PARAMETERS)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        formulas = self._formulas()
        tags.target_tags.required = not (
            formulas and all(re.match(r"\s*[^~\s][^~]*~", f) for f in formulas)
        )
        tags.input_tags.allow_nan |= self.missing == "drop"
        return tags

    def predict(
        self, X: ArrayLike, *, return_std: bool = False, sample_weight: ArrayLike | None = None
    ) -> Any:
        """Predict `X @ coef_.T + intercept_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        return_std : bool, default=False
            Also return the standard deviation of a new observation about each prediction, which
            includes the uncertainty of the coefficients.
        sample_weight : array-like of shape (n_samples,), optional
            With `return_std`, the weights of the new rows; by default one.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
        std : ndarray of the same shape
            Only with `return_std`.
        """
        check_weights_have_use(sample_weight, return_std)
        table = self._read_new(X, per_row=[sample_weight])
        centre = self._schema_.shaped(table.spread(self._linear_part(table)), axis=1)
        if not return_std:
            return centre
        return centre, self._deviation(table, self._noise_sd_, sample_weight)

    def transform(self, X: ArrayLike) -> Array:
        """Return the predictions as one column per target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_targets)
        """
        table = self._read_new(X)
        return table.spread(self._linear_part(table))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the names seen in `fit`.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        input_feature_names(self, input_features, generate_names=False)
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}_{name}" for name in self._output_names()], dtype=object)

    def fit_transform(self, X: ArrayLike, y: ArrayLike | None = None, **fit_params: Any) -> Array:
        """Fit, and then transform the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        **fit_params
            Passed to `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_targets)
            NaN where a factor has a level that occurs only in rows that the fit left out.
        """
        fitted = self.fit(X, **fit_params) if y is None else self.fit(X, y, **fit_params)
        return fitted._for_training_rows().transform(X)

    @only_if(_require_formula)
    def design_matrix(self, X: ArrayLike) -> pd.DataFrame:
        """Return the columns that the formula makes of X, one for each of `term_names_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        DataFrame
            With the index of X, and without the intercept.
        """
        table = self._read_new(X)
        values = table.spread(table.finite(allow_nan=self._allows_nan()).astype(np.float64))
        return pd.DataFrame(
            values, X.index if isinstance(X, pd.DataFrame) else None, self.term_names_
        )

    def score(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the coefficient of determination of the predictions, averaged over the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The columns of a DataFrame are matched by name. A formula's left side may stand in for
            y.
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        return r2(self, X, y, sample_weight)

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the coefficients with t tests and intervals, and the fit's statistics.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.

        Returns
        -------
        skls.inference.Summary
        """
        check_is_fitted(self)
        schema, estimates = self._schema_, self._estimates_
        table = estimates.table(self._terms().index(), check_level(level))
        title = f"{type(self).__name__}: {', '.join(schema.targets[:8])}"
        title += ", ..." if len(schema.targets) > 8 else ""
        stats = {"n_obs": self._n_obs_, "df_resid": self.df_resid_, "rank": self.rank_}
        if self.missing == "drop":
            stats["n_dropped"] = schema.n_dropped
        stats |= self._stats_
        stats |= {"loglik": self.loglik_, "aic": self.aic_, "bic": self.bic_}
        stats["solver"] = self.solver_
        df = pd.Series(np.concatenate([e.df for e in estimates.equations]), table.index, name="df")
        df, own = df.where(estimates.estimable()), self._describe(stats)
        ending = getattr(self, "converged_", True), getattr(self, "singular_", False)
        return Summary(
            title,
            table,
            stats,
            own.tables,
            level,
            df,
            own.notes + self._notes_ + notes_on(estimates, table["std_error"], df, *ending),
            _formulas=[] if schema.plan is None else list(schema.plan.formulas),
            _targets=list(schema.targets),
            _described=own.stats,
        )

    def wald_test(self, restrictions: Restrictions) -> TestResult:
        """Test linear restrictions on the coefficients jointly, by an F test.

        Parameters
        ----------
        restrictions : str, or list of str or of (dict, float)
            Text such as ``"a = 2*b, c = -1"``; with several targets a term is ``target.term``, and
            backticks quote a name. The pair
            ``({term: weight, ...}, value)`` says that the weighted sum of the terms equals the
            value. A term is a column's name or position, or ``"(intercept)"``; with several
            targets it is ``(target, column)``. Redundant restrictions count once.

        Returns
        -------
        skls.inference.TestResult
            Its `df` holds the numerator's and the denominator's degrees of freedom.
        """
        check_is_fitted(self)
        estimates = self._estimates_.require_errors("wald_test")
        return wald_test(estimates, *self._terms().matrix(restrictions))

    def likelihood_ratio_test(self, other: "Regressor") -> TestResult:
        """Test the smaller of two nested models against the larger.

        Fits that are shown not to be nested, by their rows, groups, structures or weights, are
        refused. Where that cannot be told, as for a recombined regressor, the test warns.
        When they differ by a random effect, or by the t family's `df`, the null lies on the
        boundary and the p-value is conservative.

        Parameters
        ----------
        other : regressor
            Fitted on the same data. Weighted and generalized least squares belong to the normal
            family, and the former counts as ``method="ml"``. A system needs another system.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test.
        """
        if not isinstance(other, Regressor):
            raise ValueError(
                f"other must be a weighted, generalized, system or mixed regressor, not {other!r}."
            )
        check_is_fitted(self)
        check_is_fitted(other)
        result, doubts = likelihood_ratio(self._fingerprint_, other._fingerprint_)
        for doubt in doubts:
            warn(doubt, InferenceWarning)
        return result

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance.

        Returns
        -------
        DataFrame
            Labelled like the summary's table, with NaN for terms that are not estimable.
        """
        check_is_fitted(self)
        index = self._terms().index()
        return pd.DataFrame(
            self._estimates_.require_errors("cov_params").covariance(), index, index
        )

    def contrast(self, combinations: Restrictions, level: float = 0.95) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients, each with its own t test.

        Parameters
        ----------
        combinations : str or list of str
            Such as ``"a - b"`` or ``["(a + b) / 2", "c = 1"]``, or any form that `wald_test` takes.
            An equation stands for its left side less its right.
        level : float, default=0.95

        Returns
        -------
        DataFrame
            The summary's columns and `df`; NaN for a combination that is not estimable.
        """
        check_is_fitted(self)
        labels, weights, values = self._terms().combinations(combinations)
        if not weights.any(axis=1).all():
            raise ValueError(f"{labels[weights.any(axis=1).argmin()]!r} gives no term a weight.")
        return self._estimates_.combinations(
            weights, -values, check_level(level), pd.Index(labels, name="contrast")
        )

    def anova(self, kind: int = 2) -> pd.DataFrame:
        """Test each term of the formula but the intercept; without a formula, each column.

        Parameters
        ----------
        kind : {2, 3}, default=2
            Kind 2 tests a term after all terms that do not contain it. Kind 3 tests it after all
            others, averaged over their factors' levels and with numbers at zero, under any coding.

        Returns
        -------
        DataFrame
            Columns `statistic`, `df_num`, `df_den` and `p_value` of F tests; NaN where the data do
            not determine a term.
        """
        check_is_fitted(self)
        estimates = self._estimates_.require_errors("anova")
        return anova_table(estimates, self._terms(), self._schema_.plan, kind)

    @only_if(_require_formula)
    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the mean at each level of a factor, as R's emmeans does.

        The other factors' levels are weighted equally. Numbers are at their mean, but one that has
        only two values, or that makes a factor as in ``cut``, is averaged over its values.

        Parameters
        ----------
        factor : str or list of str
            A factor of the formula, or a number whose values `at` gives.
        by : str or list of str, optional
            Further factors, within whose levels to do so.
        at : dict, optional
            Values or lists of values for some columns, instead of all levels or the mean.
        level : float, default=0.95

        Returns
        -------
        DataFrame
            The summary's columns and `df`, on the scale of the formula's left side.
        """
        return self._by_target(partial(means_table, level=check_level(level)), factor, by, at)

    @only_if(_require_formula)
    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        adjust: str | None = "tukey",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the marginal means of each pair of levels: the earlier less the later.

        Parameters
        ----------
        factor : str or list of str
            A factor of the formula, or a number whose values `at` gives.
        by : str or list of str, optional
            Further factors, within whose levels to do so.
        at : dict, optional
            Values or lists of values for some columns, instead of all levels or the mean.
        adjust : {"tukey", "holm", None}, default="tukey"
            For the p-values and the intervals, within each level of `by`. Under ``"holm"`` the
            intervals are Bonferroni's.
        level : float, default=0.95

        Returns
        -------
        DataFrame
            The summary's columns and `df`.
        """
        return self._by_target(
            partial(pairs_table, adjust=adjust, level=check_level(level)), factor, by, at
        )

    @classmethod
    def _migrate(cls, state: State, version: int) -> State:
        if version == 2 and "_estimates_" in state:
            columns = [equation["columns"] for equation in state["_estimates_"]["equations"]]
            state = state | {"_regressors_": np.unique(np.concatenate(columns)), "_notes_": []}
        state = super()._migrate(state, version)
        if version == 2 and "_estimates_" in state and (clusters := stored_clusters(state)):
            state["_stats_"] = state["_stats_"] | {"n_clusters": clusters}
        return state

    def _formulas(self) -> list[str]:
        """One for each equation, or none. The parameters may not have been checked yet."""
        formula = getattr(self, "formula", None)
        return [formula] if isinstance(formula, str) else []

    def _reader(self, **options: Any) -> Reader:
        return super()._reader(
            formula=getattr(self, "formula", None),
            intercept=self.fit_intercept,
            missing=self.missing,
            unseen_levels=self.unseen_levels,
            features=getattr(self, "features", None),
            **options,
        )

    def _publish(self, schema: Schema, fit: LinearFit, filling: bool = False) -> None:
        """Set what all regressors have, and warn. While `filling`, too few rows are no news."""
        self._publish_schema(schema)
        estimates = fit.estimates
        coef = np.zeros((len(estimates.equations), schema.n_coefficients))
        for row, equation in zip(coef, estimates.equations):
            row[equation.columns] = equation.values[int(equation.intercept) :]
        intercepts = [e.values[0] if e.intercept else 0.0 for e in estimates.equations]
        if fit.absorbed is not None:
            self._absorbed_, intercepts = fit.absorbed, list(fit.absorbed.constant)
        self.coef_, self.intercept_ = schema.shaped(coef), schema.shaped(np.array(intercepts))
        self._regressors_, self._estimates_ = estimates.used_columns(), fit.inference or estimates
        self.rank_, self.df_resid_, self.solver_ = fit.rank, fit.df_resid, fit.solver
        likelihood = fit.likelihood
        self.loglik_, self.aic_, self.bic_ = likelihood.value, likelihood.aic, likelihood.bic
        self._n_obs_, self._n_parameters_ = likelihood.n_obs, likelihood.n_parameters
        self._fingerprint_, self._stats_ = fit.fingerprint, fit.stats
        self._notes_ = list(fit.notes)
        if filling:
            return
        if message := rank_warning(schema, estimates):
            warn(message, RankWarning)
        for message, category in fit.warnings:
            warn(message, category)

    def _describe(self, stats: dict[str, Any]) -> Description:
        """What the summary says of this kind of model."""
        return Description(stats, [], {})

    def _output_names(self) -> list[str]:
        return self._schema_.targets

    def _terms(self) -> Terms:
        return terms_of(self._schema_, self._estimates_)

    def _read_new(
        self, X: Any, also: Iterable[int | None] = (), per_row: Iterable[Any] = ()
    ) -> Table:
        """Under missing="drop", only rows with the regressors, the columns `also` and `per_row`."""
        check_is_fitted(self)
        used = [*self._regressors_, *(j for j in also if j is not None)]
        if self._absorbed_ is not None:
            used += [j for factor in self._absorbed_.columns for j in factor]
        return self._reader().read_new(X, used, per_row, self._skips_new_levels)

    def _for_training_rows(self) -> Self:
        """The model, giving NaN for a level that only dropped rows or those of weight zero have.

        A copy carries that setting, so that it holds for a lazy result and for no later call.
        """
        schema = self._schema_
        has_factors = schema.plan is not None or schema.absorbed
        may_lack_levels = has_factors and (schema.n_dropped or schema.weighted)
        if not may_lack_levels or self.unseen_levels == "average":
            return self
        model = copy.copy(self)
        model._skips_new_levels = True
        return model

    def _linear_part(self, table: Table) -> Array:
        """The fitted values of all targets, without random effects."""
        by_equation = self._estimates_.equations if self._allows_nan() else None
        linear = linear_part(table, self._regressors_, self.coef_, self.intercept_, by_equation)
        if self._absorbed_ is None:
            return linear
        unseen = "nan" if self._skips_new_levels else self.unseen_levels
        return linear + self._absorbed_.of_rows(table, unseen)

    def _interval(
        self, table: Table, level: float, kind: str, noise_sd: Array, sample_weight: Any
    ) -> Array:
        """t intervals around the predictions; `noise_sd` broadcasts to (rows, targets)."""
        check_level(level)
        centre = self._linear_part(table)
        noise = np.zeros(centre.shape)
        if is_observation(kind):
            noise += self._weighted_noise(noise_sd, table, sample_weight)
        equations = self._estimates_.equations
        df = np.column_stack([self._row_df(e, table, sd) for e, sd in zip(equations, noise.T)])
        half = prediction_errors(self._estimates_, table, noise) * t_quantile(level, df)
        ends = np.stack([centre - half, centre + half], axis=-1)
        return self._schema_.shaped(table.spread(ends), axis=1)

    def _deviation(self, table: Table, noise_sd: Array, sample_weight: Any) -> Array:
        """Of new observations about the predictions; `noise_sd` is as for `_interval`."""
        refuse_absorbed(self, "return_std")
        noise = self._weighted_noise(noise_sd, table, sample_weight)
        errors = prediction_errors(self._estimates_, table, noise)
        return self._schema_.shaped(table.spread(errors), axis=1)

    def _row_df(self, equation: Equation, table: Table, noise_sd: Array) -> Array:
        """The degrees of freedom of an interval at each row."""
        if equation.freedom is None and not equation.df.size:  # only sigma is estimated
            return np.full(table.n_rows, float(self.df_resid_))
        return by_blocks(equation.row_df, table.matrix(equation.columns), noise_sd)

    def _weighted_noise(self, noise_sd: Array, table: Table, sample_weight: Any) -> Array:
        has_precisions = self._schema_.weighted and not self._reader().frequencies
        return weighted_noise(noise_sd, table, sample_weight, has_precisions)

    def _scored(self, rows: Rows) -> list[Scored]:
        return scored(self._reader().to_score(rows), self._predict_rows, self.missing)

    def _predict_rows(self, rows: Rows) -> Array:
        return self.predict(rows.table.data, **rows.per_row)

    def _by_target(
        self, tabulate: Callable[..., pd.DataFrame], factor: Any, by: Any, at: Any
    ) -> pd.DataFrame:
        """A table of the means of each equation that has the factor."""
        check_is_fitted(self)
        plan, targets, estimates = self._schema_.plan, self._schema_.targets, self._estimates_
        assert plan is not None
        found = equations_means(estimates, plan, factor, by, at)
        for means in found.values():
            for name in means.index.names[means.n_by :]:
                if name in self._schema_.absorbed_columns:
                    raise needing_errors(f"Comparing the levels of {name!r}")
        tables = {targets[e]: tabulate(estimates.equations[e], found[e]) for e in found}
        return tables[targets[0]] if len(targets) == 1 else pd.concat(tables, names=["target"])
