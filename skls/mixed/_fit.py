"""The fit that both mixed models share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    COLUMN,
    COLUMNS,
    FORMULA,
    ITERATION,
    Fingerprint,
    RandomTerm,
    Sketcher,
    fitting,
    one_of,
    warn_unless,
)
from .._data import Column, Roles, Rows, Source, Table, locate_all
from .._runtime import Array, progress, serial_blas
from ..covariance import Correlation, Variance
from ..covariance._internal import Structures
from ..inference._internal import Equation
from ._data import EffectBasis, Grouped, Standardizer, correlated_groups, independent_groups
from ._families import Normal
from ._fitted import FittedMixedModel, new_family
from ._identification import check_identified
from ._inference import Inference, degrees_of_freedom
from ._likelihood import Likelihood, Parameters
from ._search import SOLVERS, Maximum, search
from ._start import best_guess
from ._terms import EffectTerm


class MixedModel(FittedMixedModel):
    """Validates, reduces, maximises and reports. Subclasses hold the parameters."""

    random_slopes: Sequence[Column] | None
    random_intercept: bool
    features: Sequence[Column] | None
    family: str
    df: float | None
    effects_structure: str
    method: str
    solver: str
    cov_type: str
    max_iter: int
    tol: float
    verbose: bool
    _parameter_constraints = {
        "group_column": COLUMN,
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
        "cov_type": [one_of("classical", "cluster")],
        **ITERATION,
        **FORMULA,
    }

    @fitting(fresh=True)
    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
            Not needed if the formula has a left side.
        groups : array-like of shape (n_samples,), optional
            Group labels, instead of `group_column`. Scorers do not pass them on to `predict`.

        Returns
        -------
        self
        """
        source = self._read(X, y, groups=groups)
        terms = self._random_terms(source.example.table, groups is not None)
        self._check_options(source, terms)
        diagonal = any(term.diagonal for term in terms)
        with serial_blas():
            roles, basis = self._assign_roles(source, terms)
            standardize = Standardizer(source, roles.features, self._has_intercept(), basis)
            grouped = self._reduce(source, roles, standardize)
            self._count_rows(source)
            self._report_fit(
                roles, grouped, standardize, self._maximize(grouped, standardize, diagonal)
            )
            self._fingerprint_ = self._fingerprint(source.example, grouped, standardize, diagonal)
            self._in_parts_ = self._fingerprint_ is None
        warn_unless(self.converged_, type(self).__name__, self.n_iter_, self.max_iter)
        return self

    def _check_options(self, source: Source, terms: list[EffectTerm]) -> None:
        grouped = bool(terms)
        self._refuse(
            f"family={self.family!r}",
            "REML is for the normal family, and df for the t family",
            method=self.method == "reml" and self.family != "normal",
            df=self.df is not None and self.family != "t",
        )
        if not grouped:
            self._refuse(
                "a fit without groups",
                "give group_column or groups",
                random_slopes=self.random_slopes is not None and np.size(self.random_slopes) > 0,
                correlation=self.correlation is not None,
            )
        example = self._in_memory(source, "correlation", "variance")
        if example is not source and not grouped:
            raise ValueError(
                "Dask input needs group_column or groups: without them every row is a group, and "
                "gathering the groups would collect X."
            )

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
        if count > 1:
            raise ValueError("The formula has several random terms, and only one can be fitted.")

    def _regressor_columns(self, table: Table) -> list[int]:
        return super()._regressor_columns(table) + self._slopes(table)

    def _slopes(self, table: Table) -> list[int]:
        listed = self.random_slopes
        return [] if listed is None else locate_all(listed, table.names, "random_slopes")

    def _random_terms(self, table: Table, has_groups: bool) -> list[EffectTerm]:
        if self._plan_ is not None and self._plan_.random:
            if has_groups:
                raise ValueError("groups cannot be used with a formula that names the groups.")
            return [
                EffectTerm(t.name, table.names.index(t.name), t.intercept, t.slopes, t.diagonal)
                for t in self._plan_.random
            ]
        if self.group_column is None and not has_groups:
            return []
        group = (
            None if self.group_column is None else table.locate(self.group_column, "group_column")
        )
        slopes, diagonal = self._slopes(table), self.effects_structure == "diagonal"
        if group in slopes:
            raise ValueError(f"random_slopes lists the group column {self.group_column!r}.")
        name = "group" if group is None else table.names[group]
        return [EffectTerm(name, group, bool(self.random_intercept), slopes, diagonal)]

    def _assign_roles(self, source: Source, terms: list[EffectTerm]) -> tuple[Roles, EffectBasis]:
        table = source.example.table
        roles = Roles.of(table, self.features, self.group_column, self.time_column, self.variance)
        term = terms[0] if terms else EffectTerm("", None, False, [], False)
        return replace(roles, group=term.group), EffectBasis.of(
            source, term.slopes, term.intercept, term.diagonal
        )

    def _reduce(self, source: Source, roles: Roles, standardize: Standardizer) -> Grouped:
        if self.correlation is None and self.variance is None:
            return independent_groups(source, roles, standardize)
        return correlated_groups(
            source.example, roles, standardize, self.correlation, self.variance
        )

    def _maximize(self, grouped: Grouped, standardize: Standardizer, diagonal: bool) -> Maximum:
        names, errors = standardize.basis.names(self._names_), grouped.errors
        q, reml = len(names), self.method == "reml"
        entries = np.eye(q, dtype=bool) if diagonal else np.tri(q, dtype=bool)
        family = (
            Normal()
            if self.family == "laplace-effects" and not q
            else new_family(self.family, self.df)
        )
        thetas = [np.zeros(0)] if errors is None else errors.starts()
        theta = min(thetas, key=lambda theta: np.abs(theta).sum())
        check_identified(
            grouped.data(theta)[0], entries, names, standardize.basis.intercept, errors
        )
        rank = standardize.design.rank
        n_parameters = int(rank + entries.sum() + 1 + len(theta) + family.n_parameters)
        if standardize.exact:
            if q or len(theta):
                raise ValueError("The variances cannot be estimated: the regressors fit y exactly.")
            exact = Parameters(np.zeros(rank), np.eye(0), 0.0, theta)
            return Maximum(family, exact, n_parameters, np.array([np.inf]), 1, True)

        path, offset = [], standardize.loglik_offset(reml)
        with progress(type(self).__name__, self.verbose) as show:

            def on_step(loglik: float) -> None:
                path.append(loglik + offset)
                show(path[-1])

            likelihood = Likelihood(grouped.data, family, entries, reml)
            start = best_guess(likelihood, thetas)
            point, n_iter, converged = search(
                likelihood, start, self.solver, self.tol, self.max_iter, on_step
            )
        logliks = np.array([*path[:-1], point.loglik + offset])
        return Maximum(family, point.parameters, n_parameters, logliks, n_iter, converged)

    def _report_fit(
        self, roles: Roles, grouped: Grouped, standardize: Standardizer, maximum: Maximum
    ) -> None:
        family, parameters = maximum.family, maximum.parameters
        self._roles_, self.effect_names_ = roles, standardize.basis.names(self._names_)
        self.solver_ = "quasi-newton" if self.solver == "auto" else self.solver
        self.loglik_path_, self.n_iter_, self.converged_ = (
            maximum.path,
            maximum.n_iter,
            maximum.converged,
        )
        groups, errors = grouped.data(parameters.theta)[0], grouped.errors
        design, n = standardize.design, standardize.summary.n_rows
        inference, sd = Inference(groups, family, parameters), standardize.unit * parameters.sigma
        root = inference.root(self.cov_type == "cluster")
        df, self.df_resid_ = degrees_of_freedom(
            groups.sizes, design.rank, *standardize.outer_terms(grouped.varying)
        )
        if self.cov_type == "cluster":
            df = np.minimum(df, len(groups.sizes) - 1)
        values, raw_root = (
            standardize.parameters(parameters.beta),
            design.parameters(root * standardize.root_n),
        )
        loading = [sd if n > design.rank else np.nan]
        self._report([Equation.of(design, roles.features, values, raw_root, loading, df)])
        n_bic = n - design.rank if self.method == "reml" else n
        self._report_likelihood(float(maximum.path[-1]), maximum.n_parameters, n, n_bic)
        self.rank_, self.groups_, self._y_norm_ = design.rank, grouped.labels, standardize.y_norm()

        self._effects_ = inference.effects(standardize.basis, sd, root)
        self._report_effects(inference, parameters.factor)
        structures = Structures(None, None) if errors is None else errors.at(parameters.theta)
        self._report_structures(structures, sd, sd)
        if errors is not None:
            errors.warn_at_bound(parameters.theta)
        self._stats_ = {
            "n_groups": len(groups.sizes),
            "family": self.family,
            **({} if self.df_ is None else {"df": self.df_}),
            **structures.stats(),
            "method": self.method,
            "cov_type": self.cov_type,
            "singular": self.singular_,
            "converged": self.converged_,
        }

    def _fingerprint(
        self, rows: Rows, grouped: Grouped, standardize: Standardizer, diagonal: bool
    ) -> Fingerprint | None:
        if grouped.codes is None:
            return None
        sketcher, basis = Sketcher(rows.Y[:, 0]), standardize.basis
        X, Z = (
            rows.table.numeric(at)[sketcher.rows] for at in (standardize.features, basis.slopes)
        )
        groups = sketcher.partition(grouped.codes)
        term = RandomTerm(groups, sketcher.sketch(Z, basis.intercept), diagonal)
        design = sketcher.sketch(X, self._has_intercept())
        found = sketcher.structured(design, grouped.errors, [term] if self.effect_names_ else [])
        return found if self.family == "normal" else replace(found, scaled_groups=groups)

    def _report_effects(self, inference: Inference, factor: Array) -> None:
        effects = self._effects_
        root = effects.basis.to_raw @ factor * effects.sd
        with np.errstate(over="ignore"):
            self.effects_cov_, self.df_ = root @ root.T, inference.posterior.df
        self.singular_ = bool(factor.size and np.linalg.svd(factor, compute_uv=False)[-1] < 1e-6)
        self.random_effects_, scales = effects.raw()
        spread = new_family(self.family, self.df_).sd_per_scale(effects.sizes[:-1])
        self.random_effects_se_ = np.multiply(scales, spread[:, None], out=scales, where=scales > 0)
        self.group_weights_ = inference.posterior.weights
