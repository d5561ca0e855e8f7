"""What can be asked of a fitted linear model's coefficients. `skls.inference` does the work."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._runtime import OnDemand
from ..inference import Summary, TestResult
from ..inference._internal import (
    Estimates,
    Restrictions,
    Terms,
    anova_table,
    check_level,
    equations_means,
    means_table,
    pairs_table,
    wald_test,
)
from ._formulas import FormulaEstimator


class LinearInference(FormulaEstimator):
    """Summaries, tests, contrasts and marginal means, from the `Estimates` that a fit
    hands over.
    """

    _estimates_ = OnDemand[Estimates]()
    _n_obs_: float
    loglik_: Any
    aic_: Any
    bic_: Any
    _stats_ = OnDemand[dict[str, Any]]()
    df_resid_: Any
    rank_: int
    solver_: str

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
        table = self._estimates_.table(self._terms().index(), check_level(level))
        title = f"{type(self).__name__}: {', '.join(self._target_names_[:8])}"
        title += ", ..." if len(self._target_names_) > 8 else ""
        likelihood = {"loglik": self.loglik_, "aic": self.aic_, "bic": self.bic_}
        stats = {"n_obs": self._n_obs_, "df_resid": self.df_resid_, "rank": self.rank_}
        if self.missing == "drop":
            stats["n_dropped"] = self._n_dropped_
        stats |= self._stats_ | likelihood | {"solver": self.solver_}
        df = pd.Series(
            np.concatenate([e.df for e in self._estimates_.equations]), table.index, name="df"
        )
        df, notes = df.where(self._estimates_.estimable()), self._notes()
        if (df < 2).any():
            few = list_terms(df.index[df < 2])
            notes.append(
                f"Fewer than 2 degrees of freedom are left for {few}: the data say little of "
                "their errors."
            )
        untested = table.index[table["std_error"].isna()]
        if len(untested):
            notes.append(f"The data determine no standard error for {list_terms(untested)}.")
        if not stats.get("converged", getattr(self, "converged_", True)):
            notes.append("The fit did not converge, so these may not be the best estimates.")
        if stats.get("singular"):
            notes.append(
                "The fit is singular: some random effect, or a combination, has no variance."
            )
        return Summary(
            title,
            table,
            stats,
            self._details(),
            level,
            df,
            notes,
            _formulas=[] if self._plan_ is None else list(self._plan_.formulas),
            _targets=list(self._target_names_),
            _described=self._described(stats),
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
        return wald_test(self._estimates_, *self._terms().matrix(restrictions))

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance.

        Returns
        -------
        DataFrame
            Labelled like the summary's table, with NaN for terms that are not estimable.
        """
        check_is_fitted(self)
        index = self._terms().index()
        return pd.DataFrame(self._estimates_.covariance(), index, index)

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
        return anova_table(self._estimates_, self._terms(), self._plan_, kind)

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the mean at each level of a factor, as R's emmeans does.

        The other factors' levels are weighted equally, and numbers are at their mean.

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

    def _by_target(
        self, tabulate: Callable[..., pd.DataFrame], factor: Any, by: Any, at: Any
    ) -> pd.DataFrame:
        """A table of the means of each equation that has the factor."""
        check_is_fitted(self)
        if self._plan_ is None:
            raise ValueError(
                "Marginal means need a model with a formula, which knows the factors. Otherwise "
                "use contrast."
            )
        found = equations_means(self._estimates_, self._plan_, factor, by, at)
        tables = {
            self._target_names_[e]: tabulate(self._estimates_.equations[e], found[e]) for e in found
        }
        if len(self._target_names_) == 1:
            return tables[self._target_names_[0]]
        return pd.concat(tables, names=["target"])

    def _terms(self) -> Terms:
        equations = self._estimates_.equations
        columns = [equation.columns for equation in equations]
        return Terms(self._names_, self._target_names_, columns, [e.intercept for e in equations])

    def _described(self, stats: dict[str, Any]) -> dict[str, Any]:
        """The statistics as the summary shows them."""
        return stats

    def _notes(self) -> list[str]:
        """What the summary should say of this kind of fit."""
        return []

    def _details(self) -> dict[str, pd.DataFrame]:
        """Further tables for the summary."""
        return {}


def list_terms(terms: pd.Index) -> str:
    """The first ten, for a message."""
    return ", ".join(map(repr, terms[:10].tolist())) + (", ..." if len(terms) > 10 else "")
