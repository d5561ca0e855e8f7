"""The fit that both mixed models share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    COLUMN,
    COLUMNS,
    DF_METHOD,
    FORMULA,
    ITERATION,
    Outcome,
    fitting,
    one_of,
    warn_unless,
)
from .._data import Column, Roles, Rows, Source, Table, locate_all, mapped, rows_where
from .._runtime import norm, progress, serial_blas, warn
from ..covariance import Correlation, Variance
from ..covariance._internal import Round, Structures
from ._clustered import report_clustered
from ._factors import solve_factors
from ._families import Normal
from ._fingerprint import fingerprint_of
from ._fitted import FittedMixedModel
from ._levels import between_within
from ._names import new_family
from ._problem import MixedProblem, MixedSolution
from ._report import equation_of, variance_shares
from ._search import SOLVERS
from ._single import solve_single, suits_single
from ._standardize import Standardizer
from ._tails import choose_tails
from ._terms import EffectTerm, factors_of


class MixedModel(FittedMixedModel):
    """Validates, reduces, maximises and reports. Subclasses hold the parameters."""

    random_slopes: Sequence[Column] | None
    random_intercept: bool
    features: Sequence[Column] | None
    family: str
    df: float | None
    tails: str
    effects_structure: str
    method: str
    solver: str
    cov_type: str
    max_iter: int
    tol: float
    verbose: bool
    _parameter_constraints = {
        "group_column": [*COLUMN, list, tuple],
        "random_slopes": COLUMNS,
        "random_intercept": ["boolean"],
        "features": COLUMNS,
        "effects_structure": [one_of("unstructured", "diagonal")],
        "correlation": [Correlation, None],
        "variance": [Variance, None],
        "time_column": COLUMN,
        "method": [one_of("ml", "reml")],
        "solver": [one_of(*SOLVERS)],
        "fit_intercept": ["boolean"],
        "cov_type": [one_of("auto", "classical", "cluster", "CR2")],
        **ITERATION,
        **DF_METHOD,
        **FORMULA,
    }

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
        self.tails_ = choose_tails(self.tails, self.family, terms)
        self._check_options(given, terms)
        self._check_tails(given, terms)
        with serial_blas():
            problem = self._problem(
                given if sample_weight is None else mapped(given, _observed), terms
            )
        self._count_rows(given)
        solution = self._fit_in_rounds(partial(self._fit_round, problem), problem.source)
        if problem.by_rows and self.tails == "auto" and solution.levels.outermost is not None:
            warn(
                "The factors are nested in these data, but not in the model as written, so "
                "tails='auto' gives each row its own scale. Say tails='rows' to keep that. To "
                "weigh whole groups, say tails='groups' or write the nesting as (1 | a/b)."
            )
        clustered = self.family == "normal" and self.cov_type in ("cluster", "CR2")
        if clustered and self.df_method != "between-within":
            report_clustered(self, problem, solution.levels)
        return self

    def _fit_round(self, problem: MixedProblem, earlier: Round) -> Outcome:
        solution = self._solve(replace(problem, earlier=earlier))
        self._report_fit(problem, solution)
        warn_unless(self.converged_, type(self).__name__, self.n_iter_, self.max_iter)
        return Outcome(solution, solution.errors, solution.theta)

    def _check_options(self, source: Source, terms: list[EffectTerm]) -> None:
        self._refuse(
            f"family={self.family!r}",
            "REML is for the normal family, and df for the t family",
            method=self.method == "reml" and self.family != "normal",
            df=self.df is not None and self.family != "t",
        )
        if self.df_method == "kenward-roger":
            self._refuse(
                "df_method='kenward-roger'",
                "it adjusts the classical covariance of a normal REML fit",
                family=self.family != "normal",
                method=self.method != "reml",
                cov_type=self.cov_type not in ("classical", "auto"),
            )
        if self.cov_type == "CR2":
            self._refuse(
                "cov_type='CR2'",
                "it is for the normal family, and has its own degrees of freedom",
                family=self.family != "normal",
                df_method=self.df_method != "satterthwaite",
            )
            self._refuse("Dask input", "use 'cluster'", cov_type=not isinstance(source, Rows))
            self._refuse("a fit without groups", "give group_column or groups", cov_type=not terms)
        if len({term.parts for term in terms}) > 1:
            self._refuse(
                "several grouping factors",
                "use 'laplace' or 't'",
                family=self.family == "laplace-effects",
            )
        if not terms:
            self._refuse(
                "a fit without groups",
                "give group_column or groups",
                random_slopes=self.random_slopes is not None and np.size(self.random_slopes) > 0,
                correlation=self.correlation is not None,
            )
        example = self._in_memory(source, "correlation", "variance")
        if example is not source and not terms:
            raise ValueError(
                "Dask input needs group_column or groups: without them every row is a group, and "
                "gathering the groups would collect X."
            )

    def _check_tails(self, source: Source, terms: list[EffectTerm]) -> None:
        if self.tails_ is None:
            reason = "it is for the 'laplace' and 't' families"
            self._refuse(f"family={self.family!r}", reason, tails=self.tails != "auto")
        if self.tails_ != "rows" or not terms:
            return
        name = "tails='rows'" + (", which these factors get" if self.tails == "auto" else "")
        remedy = "Use family='normal', or tails='groups' if the factors are nested"
        if not isinstance(source, Rows):
            raise ValueError(
                f"Dask input cannot be used with {name}: each step weighs every row. {remedy}."
            )
        self._refuse(
            name,
            f"a row with a scale of its own is independent of the others. {remedy}",
            correlation=self.correlation is not None,
        )
        self._refuse(name, "it has a variational EM of its own", solver=self.solver != "auto")

    def _check_random_terms(self, count: int) -> None:
        """Bars leave nothing for the parameters that describe random effects to say."""
        self._refuse(
            "a formula",
            "write the random effects in it, as in (x | g) or (x || g)",
            random_slopes=self.random_slopes is not None,
            random_intercept=count > 0 and not self.random_intercept,
            effects_structure=count > 0 and self.effects_structure != "unstructured",
            group_column=count > 0 and self.group_column is not None,
        )

    def _regressor_columns(self, table: Table) -> list[int]:
        return super()._regressor_columns(table) + self._slopes(table)

    def _slopes(self, table: Table) -> list[int]:
        listed = self.random_slopes
        return [] if listed is None else locate_all(listed, table.names, "random_slopes")

    def _random_terms(self, table: Table, has_groups: bool) -> list[EffectTerm]:
        plan = self._plan_
        if plan is not None and plan.random:
            self._refuse("a formula that names the groups", "leave it out", groups=has_groups)
            return [
                EffectTerm(
                    t.name, table.names.index(t.name), t.intercept, t.slopes, t.diagonal,
                    frozenset(variable.name for variable in t.groups),
                )
                for t in plan.random
            ]  # fmt: skip
        columns = [
            table.locate(*role) for role in self._role_columns() if role[1] == "group_column"
        ]
        slopes, diagonal = self._slopes(table), self.effects_structure == "diagonal"
        if set(columns) & set(slopes):
            raise ValueError(f"random_slopes lists the group column {self.group_column!r}.")
        if len(columns) > 1:
            self._refuse("several group columns", "leave it out", groups=has_groups)
            if not (slopes or self.random_intercept):
                raise ValueError(
                    "With random_intercept=False, several group columns need random_slopes."
                )
        named: list[tuple[str, int | None]] = [(table.names[j], j) for j in columns]
        return [
            EffectTerm(name, j, bool(self.random_intercept), slopes, diagonal, frozenset([name]))
            for name, j in named or ([("group", None)] if has_groups else [])
        ]

    def _problem(self, source: Source, terms: list[EffectTerm]) -> MixedProblem:
        table, factors = source.example.table, factors_of(terms, source)
        roles = Roles.of(
            table, self.features, None, self.time_column, self.variance, self.correlation
        )
        roles = roles.with_coordinates(table, self.correlation, self.features)
        if self.features is None and self._plan_ is None:
            groups = {factor.group for factor in factors}
            roles = replace(roles, features=[j for j in roles.features if j not in groups])
        standardize = Standardizer(
            source, roles.features, self._has_intercept(), [f.basis for f in factors]
        )
        structures = [s for s in (self.correlation, self.variance) if s is not None]
        if standardize.exact and (
            factors[0].width or any(None in s._stats().values() for s in structures)
        ):
            raise ValueError("The variances cannot be estimated: the regressors fit y exactly.")
        has_no_scale = self.family == "laplace-effects" and not factors[0].width
        is_classical = self.cov_type == "auto" and (self.family == "normal" or has_no_scale)
        by_rows = self.tails_ == "rows" and bool(terms)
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
            by_rows,
        )

    def _solve(self, problem: MixedProblem) -> MixedSolution:
        offset = (
            0.0 if problem.standardize.exact else problem.standardize.loglik_offset(problem.reml)
        )
        with progress(type(self).__name__, self.verbose) as show:
            if not suits_single(problem):
                return solve_factors(problem, lambda loglik: show(loglik + offset))
            with serial_blas():
                return solve_single(problem, lambda loglik: show(loglik + offset))

    def _report_fit(self, problem: MixedProblem, solution: MixedSolution) -> None:
        standardize, levels, errors = problem.standardize, solution.levels, solution.errors
        design = standardize.design
        sd = standardize.unit * solution.sigma
        by_levels, self.df_resid_ = between_within(levels, standardize)
        self._report([equation_of(problem, solution, self.df_method, by_levels)])
        inner = problem.factors[levels.innermost or 0]
        self._roles_, self.rank_ = replace(problem.roles, group=inner.group), design.rank
        self._report_search(problem, solution)
        self._report_effects(solution)
        self._report_rows(problem.source.example.table, solution)
        structures = Structures(None, None) if errors is None else errors.at(solution.theta)
        self._report_structures(structures, sd, sd)
        sensitivity = solution.sensitivity
        has_theta = len(sensitivity.covariance) > 1 + len(sensitivity.entries)
        self._report_variances(
            sensitivity.covariance,
            errors if has_theta else None,
            solution.theta,
            sensitivity.entries,
        )
        if errors is not None:
            errors.warn_at_bound(solution.theta)
        counts = [len(sizes) for sizes in levels.sizes]
        self._stats_ = {
            "n_groups": counts[0] if len(counts) == 1 else dict(zip(solution.random.names, counts)),
            "family": self.family,
            **({} if self.tails_ is None else {"tails": self.tails_}),
            **({} if self.df_ is None else {"df": self.df_}),
            **({"effects_held": solution.rows.held} if solution.rows else {}),
            **structures.stats(),
            **variance_shares(problem, solution, np.atleast_1d(self.coef_)),
            "method": self.method,
            "df_method": self.df_method,
            "cov_type": "pooled sandwich" if problem.cov_type == "auto" else problem.cov_type,
            "singular": self.singular_,
            "converged": self.converged_,
        }

    def _report_search(self, problem: MixedProblem, solution: MixedSolution) -> None:
        standardize, search, source = problem.standardize, solution.search, problem.source
        n, rank = standardize.summary.n_rows, standardize.design.rank
        offset = 0.0 if standardize.exact else standardize.loglik_offset(problem.reml)
        self.solver_, self.n_iter_, self.converged_ = search.solver, search.n_iter, search.converged
        self.loglik_path_ = np.array(search.path) + offset
        in_variances = (
            sum(int(factor.entries.sum()) for factor in problem.factors) + 1 + len(solution.theta)
        )
        n_parameters = rank + in_variances + problem.family.n_parameters
        self._report_likelihood(
            float(self.loglik_path_[-1]), n_parameters, n, n - rank if problem.reml else n
        )
        self._fingerprint_ = fingerprint_of(problem, solution)
        self._in_parts_ = self._fingerprint_ is None
        if isinstance(source, Rows):
            self._y_norm_ = norm(source.Y)
        else:
            self._y_norm_ = np.nan if self._weighted_ else standardize.y_norm()
        kept = source.example.table.kept
        self._rows_ = (
            np.flatnonzero(kept) if kept is not None and solution.random.labels[0] is None else None
        )

    def _report_rows(self, table: Table, solution: MixedSolution) -> None:
        self.row_weights_ = self._row_residuals_ = None
        if solution.rows is not None:
            self.row_weights_ = table.spread(solution.rows.weights)
            self._row_residuals_ = table.spread(solution.rows.residuals)
        elif self.tails_ == "rows":  # without factors, each row is a group
            self.row_weights_ = table.spread(solution.weights)

    def _report_effects(self, solution: MixedSolution) -> None:
        random = self._random_ = solution.random
        self.df_, self.singular_, self.group_weights_ = (
            solution.df,
            solution.singular,
            solution.weights,
        )
        family, columns = (
            new_family(self.family if solution.rows is None else "normal", self.df_),
            [],
        )
        for k, effects in enumerate(random.effects):
            means, scales = effects.raw()
            spread = family.sd_per_scale(random.scale_sizes(k))[:, None]
            errors = np.multiply(scales, spread, out=scales, where=scales > 0)
            columns.append(
                (
                    random.labels[k],
                    effects.basis.names(self._names_),
                    means,
                    errors,
                    effects.covariance,
                )
            )
        values = (
            columns[0]
            if len(columns) == 1
            else [dict(zip(random.names, same)) for same in zip(*columns)]
        )
        (
            self.groups_,
            self.effect_names_,
            self.random_effects_,
            self.random_effects_se_,
            self.effects_cov_,
        ) = values


def _observed(rows: Rows) -> Rows:
    """Without the rows of weight zero, which are no observation and make no group."""
    if rows.weights is None or rows.weights.all():
        return rows
    return rows_where(rows, rows.weights > 0)
