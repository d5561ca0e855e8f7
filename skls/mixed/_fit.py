"""The fit that both mixed models share."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import Outcome, fitting, warn_unless
from .._data import Roles, Rows, Source, mapped, rows_where
from .._runtime import Array, progress, serial_blas, warn
from ..covariance._internal import Round
from ._attributes import MixedAttributes
from ._clustered import report_clustered
from ._families import Normal, new_family
from ._problem import MixedProblem, MixedSolution
from ._solve import solve
from ._standardize import StandardColumns, Summaries
from ._terms import EffectTerm, choose_tails, factors_of


class MixedModel(MixedAttributes):
    """Validates, reduces, maximises and reports. Subclasses hold the parameters."""

    @fitting(fresh=True)
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
            Not needed if the formula has a left side.
        groups : array-like of shape (n_samples,), optional
            Group labels, instead of `group_column`. Scorers do not pass them on to `predict`.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions: each divides its row's error variance. A row of weight zero is no
            observation.

        Returns
        -------
        self
        """
        given = self._read(X, y, sample_weight, groups=groups)
        terms = self._random_terms(given.example.table, groups is not None)
        self._check_options(given, terms)
        self._check_tails(given, terms)
        with serial_blas():
            problem = self._problem(
                given if sample_weight is None else mapped(given, _observed), terms
            )
        self._count_rows(given)
        solution = self._fit_in_rounds(partial(self._fit_round, problem), problem.source)
        if problem.by_rows:
            self._warn_of_rows(problem, solution)
        clustered = self.family == "normal" and self.cov_type in ("cluster", "CR2")
        if clustered and self.df_method != "between-within":
            report_clustered(self, problem, solution.levels)
        return self

    def fit_transform(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Fit, and then transform the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        ndarray of shape (n_samples, 2)
            NaN where a factor has a level that occurs only in rows that the fit left out.
        """
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        self.fit(X, y, groups=groups, **weights)
        return self._for_training_rows().transform(X, groups=groups)

    def _fit_round(self, problem: MixedProblem, earlier: Round) -> Outcome:
        solution = self._solve(replace(problem, earlier=earlier))
        self._report_fit(problem, solution)
        warn_unless(self.converged_, type(self).__name__, self.n_iter_, self.max_iter)
        return Outcome(solution, solution.errors, solution.theta)

    def _warn_of_rows(self, problem: MixedProblem, solution: MixedSolution) -> None:
        if self.tails == "auto" and solution.levels.outermost is not None:
            warn(
                "The factors are nested in these data, but not in the model as written, so "
                "tails='auto' gives each row its own scale. Say tails='rows' to keep that. To "
                "weigh whole groups, say tails='groups' or write the nesting as (1 | a/b)."
            )
        y = problem.source.example.Y
        if np.mean(y == np.median(y)) > 0.5:
            warn(
                "Most rows have the same y, so tails='rows' may take all others for outliers and "
                "report standard errors near zero. Use family='normal'."
            )

    def _problem(self, source: Source, terms: list[EffectTerm]) -> MixedProblem:
        table = source.example.table
        roles = Roles.of(
            table, self.features, None, self.time_column, self.variance, self.correlation
        )
        roles = roles.with_coordinates(table, self.correlation, self.features)
        if self.features is None and self._plan_ is None:
            groups = {term.group for term in terms}
            roles = replace(roles, features=[j for j in roles.features if j not in groups])
        summaries = Summaries(source, roles.features, self._has_intercept())
        factors = factors_of(terms, summaries)
        standardize = StandardColumns(summaries, [factor.basis for factor in factors])
        structures = [s for s in (self.correlation, self.variance) if s is not None]
        if standardize.exact and (
            factors[0].width or any(None in s._stats().values() for s in structures)
        ):
            raise ValueError(
                "The variances cannot be estimated: the regressors fit y exactly, in "
                f"{standardize.summary.n_rows} sample(s)."
            )
        has_no_scale = self.family == "laplace-effects" and not factors[0].width
        is_classical = self.cov_type == "auto" and (self.family == "normal" or has_no_scale)
        tails = choose_tails(self.tails, self.family, terms)
        by_rows = tails == "rows" and factors[0].width > 0
        cov_type = "sandwich" if by_rows and self.cov_type == "auto" else self.cov_type
        return MixedProblem(
            source,
            replace(roles, group=factors[0].group),
            factors,
            standardize,
            self.correlation,
            self.variance,
            Normal() if has_no_scale else new_family(self.family, self.df),
            self.method == "reml",
            self.solver,
            "classical" if is_classical else cov_type,
            self.tol,
            self.max_iter,
            self.df_method == "kenward-roger",
            tails,
        )

    def _solve(self, problem: MixedProblem) -> MixedSolution:
        with progress(type(self).__name__, self.verbose) as show:
            solution = solve(problem, on_step=show)
        for message, category in solution.warnings:
            warn(message, category)
        return solution


def _observed(rows: Rows) -> Rows:
    """Without the rows of weight zero, which are no observation and make no group."""
    if rows.weights is None or rows.weights.all():
        return rows
    return rows_where(rows, rows.weights > 0)
