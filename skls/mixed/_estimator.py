"""The robust linear mixed model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    COLUMN,
    COLUMNS,
    ITERATION,
    Fingerprint,
    RandomTerm,
    Sketcher,
    between,
    fitting,
    one_of,
    warn_unless,
)
from .._data import Column, Roles, Rows, Source, locate_all
from .._runtime import Array, progress, serial_blas
from ..covariance import Correlation, Variance
from ..covariance._internal import Structures
from ..inference._internal import Equation
from ._data import EffectBasis, Grouped, Standardizer, correlated_groups, independent_groups
from ._families import Normal
from ._fitted import FAMILIES, FittedMixedModel, new_family
from ._identification import check_identified
from ._inference import Inference, degrees_of_freedom
from ._likelihood import Likelihood, Parameters
from ._search import SOLVERS, Maximum, search
from ._start import best_guess


class LaplaceMixedModel(FittedMixedModel):
    """A linear mixed model whose heavy tails keep outlying groups from dominating the fit.

    Group i follows ``y = X b + Z u + e``, with the scale matrix ``V = Z D Z' + R``. Without any
    groups each row is its own, which makes this a robust regression.

    Parameters
    ----------
    group_column : str or int, optional
        Column of X with group labels.
    random_slopes : list of str or int, optional
        Columns whose slopes vary between groups.
    random_intercept : bool, default=True
        Whether the intercept varies between groups.
    features : list of str or int, optional
        The fixed regressors. By default all columns but those of groups, strata and dates.
    family : {"laplace", "laplace-effects", "t", "normal"}, default="laplace"
        The distribution of a group. ``"laplace-effects"`` has Laplace effects and normal errors.
    df : float, optional
        Degrees of freedom of the t family. By default they are estimated, from 0.5 to 1e6.
    effects_structure : {"unstructured", "diagonal"}, default="unstructured"
        The form of D.
    correlation : skls.covariance.Correlation, optional
        Correlation of the errors within a group.
    variance : skls.covariance.Variance, optional
        Variance function of the errors.
    time_column : str or int, optional
        Column of X with times for `correlation`. By default row order within a group is time.
    method : {"ml", "reml"}, default="ml"
        REML is for the normal family.
    solver : {"auto", "ecm", "ecme"}, default="auto"
        Quasi-Newton steps on the likelihood, or one of two EM algorithms.
    fit_intercept : bool, default=True
        Whether to fit a fixed intercept.
    cov_type : {"classical", "cluster"}, default="classical"
        The coefficients' covariance. ``"cluster"`` assumes only that groups are independent.
    max_iter : int, default=2000
        Limit of the solver's iterations.
    tol : float, default=1e-10
        Stop when a further step promises less log-likelihood than this.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for columns that are no regressor.
    intercept_ : float
    effects_cov_ : ndarray of shape (n_effects, n_effects)
        D, in the order of `effect_names_`. For the t family it is a scale matrix.
    effect_names_ : list of str
    sigma2_ : float
        The errors' variance, or squared scale.
    df_ : float or None
        Of the t family.
    correlation_, variance_ : structure or None
        Copies with the estimated parameters.
    groups_ : ndarray of shape (n_groups,) or None
        The sorted labels.
    random_effects_, random_effects_se_ : ndarray of shape (n_groups, n_effects)
        Conditional means and standard deviations.
    group_weights_ : ndarray of shape (n_groups,)
        Small for outlying groups.
    singular_ : bool
        Whether D is singular: a variance of zero, or a perfect correlation.
    loglik_, aic_, bic_ : float
        As in nlme's lme.
    loglik_path_ : ndarray
        The log-likelihood at the start and after each iteration.
    df_resid_ : int
        Within groups.
    rank_ : int
    solver_ : str
    n_iter_ : int
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> from skls import LaplaceMixedModel
    >>> from skls.datasets import load_orthodont
    >>> X, y = load_orthodont(return_X_y=True)
    >>> model = LaplaceMixedModel(group_column="Subject", random_slopes=["age"], features=["age"])
    >>> list(model.fit(X, y).outliers().index[:2])
    ['M09', 'M13']
    """

    _parameter_constraints = {
        "group_column": COLUMN,
        "random_slopes": COLUMNS,
        "random_intercept": ["boolean"],
        "features": COLUMNS,
        "family": [one_of(*FAMILIES)],
        "df": [between(0, None, "neither"), None],
        "effects_structure": [one_of("unstructured", "diagonal")],
        "correlation": [Correlation, None],
        "variance": [Variance, None],
        "time_column": COLUMN,
        "method": [one_of("ml", "reml")],
        "solver": [one_of(*SOLVERS)],
        "fit_intercept": ["boolean"],
        "cov_type": [one_of("classical", "cluster")],
        **ITERATION,
    }

    def __init__(
        self,
        *,
        group_column: Column | None = None,
        random_slopes: Sequence[Column] | None = None,
        random_intercept: bool = True,
        features: Sequence[Column] | None = None,
        family: str = "laplace",
        df: float | None = None,
        effects_structure: str = "unstructured",
        correlation: Correlation | None = None,
        variance: Variance | None = None,
        time_column: Column | None = None,
        method: str = "ml",
        solver: str = "auto",
        fit_intercept: bool = True,
        cov_type: str = "classical",
        max_iter: int = 2000,
        tol: float = 1e-10,
        verbose: bool = False,
    ) -> None:
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.random_intercept = random_intercept
        self.features = features
        self.family = family
        self.df = df
        self.effects_structure = effects_structure
        self.correlation = correlation
        self.variance = variance
        self.time_column = time_column
        self.method = method
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    @fitting(fresh=True)
    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        groups : array-like of shape (n_samples,), optional
            Group labels, instead of `group_column`. Scorers do not pass them on to `predict`.

        Returns
        -------
        self
        """
        source = self._read(X, y, groups=groups)
        self._check_options(source, grouped=groups is not None or self.group_column is not None)
        with serial_blas():
            roles, basis = self._assign_roles(source, groups is not None)
            standardize = Standardizer(source, roles.features, bool(self.fit_intercept), basis)
            grouped = self._reduce(source, roles, standardize)
            self._report_fit(roles, grouped, standardize, self._maximize(grouped, standardize))
            self._fingerprint_ = self._fingerprint(source.example, grouped, standardize)
            self._in_parts_ = self._fingerprint_ is None
        warn_unless(self.converged_, type(self).__name__, self.n_iter_, self.max_iter)
        return self

    def _check_options(self, source: Source, grouped: bool) -> None:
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

    def _assign_roles(self, source: Source, has_groups: bool) -> tuple[Roles, EffectBasis]:
        table, names = source.example.table, self._names_
        roles = Roles.of(table, self.features, self.group_column, self.time_column, self.variance)
        slopes = (
            []
            if self.random_slopes is None
            else locate_all(self.random_slopes, names, "random_slopes")
        )
        if roles.group in slopes:
            raise ValueError(f"random_slopes lists the group column {self.group_column!r}.")
        intercept = bool(self.random_intercept) and (has_groups or roles.group is not None)
        return roles, EffectBasis.of(
            source, slopes, intercept, self.effects_structure == "diagonal"
        )

    def _reduce(self, source: Source, roles: Roles, standardize: Standardizer) -> Grouped:
        if self.correlation is None and self.variance is None:
            return independent_groups(source, roles, standardize)
        return correlated_groups(
            source.example, roles, standardize, self.correlation, self.variance
        )

    def _maximize(self, grouped: Grouped, standardize: Standardizer) -> Maximum:
        names, errors = standardize.basis.names(self._names_), grouped.errors
        q, reml = len(names), self.method == "reml"
        entries = (
            np.eye(q, dtype=bool) if self.effects_structure == "diagonal" else np.tri(q, dtype=bool)
        )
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
        self, rows: Rows, grouped: Grouped, standardize: Standardizer
    ) -> Fingerprint | None:
        if grouped.codes is None:
            return None
        sketcher, basis = Sketcher(rows.Y[:, 0]), standardize.basis
        X, Z = (
            rows.table.numeric(at)[sketcher.rows] for at in (standardize.features, basis.slopes)
        )
        groups, diagonal = sketcher.partition(grouped.codes), self.effects_structure == "diagonal"
        term = RandomTerm(groups, sketcher.sketch(Z, basis.intercept), diagonal)
        design = sketcher.sketch(X, bool(self.fit_intercept))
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
