"""The estimator for systems of seemingly unrelated regressions."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    DEPENDENCE,
    ITERATION,
    at_least,
    between,
    fitting,
    one_of,
    warn_unless,
)
from .._data import Column, Rows, Source, Table, locate_all
from .._runtime import Array, progress, serial_blas, warn
from ..inference._internal import Meat, Restrictions, Terms
from ..linalg._internal import semidefinite_root
from ._equations import as_formulas, entries_of
from ._fit import Options, SystemFit
from ._fitted import FittedSystem
from ._iteration import SOLVERS
from ._nesting import SystemFingerprint
from ._reduce import Layout, Summaries, has_ones, merge_summaries, suggesting_missing_use
from ._scores import RowScores
from ._system import TooFewRowsError


class SURRegressor(FittedSystem):
    """A system of regressions whose errors are correlated across equations (Zellner's SUR).

    X holds every regressor once, and y one column per equation. Formulas with left sides take
    both from one frame.

    Parameters
    ----------
    equations : dict or list, optional
        Each equation's columns of X, or its formula, such as ``"Q ~ P + season"``: a dict by
        target, or a list in the order of y. The key of a formula with a left side may be any name.
        By default every equation has all columns but those of clusters and dates.
    fit_intercept : bool, default=True
        Whether the equations have an intercept. A formula drops its own with ``- 1``.
    method : {"two-step", "iterated"}, default="two-step"
        Estimate sigma once, from least squares, or until convergence, which is maximum likelihood.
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
        One autoregression per equation, or a vector autoregression.
    cov_type : {"classical", "HC0", "cluster", "HAC"}, default="classical"
        The coefficients' covariance. ``"HC0"`` allows sigma to vary between rows. ``"cluster"``
        also allows rows within a cluster to be dependent, and ``"HAC"`` neighbours in time.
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
        With sigma estimated from the final residuals, even if it was given.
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
    _formulas_: list[str] | None = None
    _parameter_constraints = {
        "equations": [Mapping, "array-like", None],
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
        equations: Mapping[Column, Sequence[Column]] | Sequence[Sequence[Column]] | None = None,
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
        self._check_options()
        source = self._read(X, y, sample_weight)
        self._check_source(source)
        self._solve(source, *self._summarize(source))
        if isinstance(source, Rows):
            self._fingerprint_ = SystemFingerprint.of(
                source, self._layout_, self._terms(), self.restrictions, self._allows_nan()
            )
            self._in_parts_ = self._fingerprint_ is None
        return self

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
        self._check_options()
        self._refuse(
            "partial_fit",
            "it needs the earlier rows themselves, so call fit",
            ar_order=self.ar_order > 0,
            cov_type=self.cov_type != "classical",
        )
        source = self._read(X, y, sample_weight, streaming=True)
        if self._skips_batch(source):
            return self
        layout, batch = self._summarize(source)
        summaries = merge_summaries(self._summaries_ or {}, batch)
        try:
            return self._solve(source, layout, summaries)
        except TooFewRowsError as error:
            if self.__sklearn_is_fitted__():
                raise
            self._layout_, self._summaries_ = layout, summaries
            warn(f"The rows are kept, but the model is not fitted yet. {error}")
            return self

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "n_features_in_" in state:
            state = state | {"_formulas_": [], "_equation_names_": []}
            state |= {"_fingerprint_": None, "_in_parts_": True}
        return super()._migrate(state, version)

    def _open(self, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> Source:
        """Only the columns' names tell a formula from a column."""
        self._require_unchanged("fit_intercept", "equations", "ar_order")
        source = super()._open(X, y, sample_weight, **per_row)
        if self._formulas_ is None:
            self._formulas_, self._equation_names_ = as_formulas(
                self.equations, source.example, bool(self.fit_intercept)
            )
        return source

    def _formulas(self) -> list[str]:
        if self._formulas_ is not None:
            return self._formulas_
        # Before a fit the tags ask, and the parameter is not yet validated.
        entries = entries_of(self.equations) if np.iterable(self.equations) else []
        return [entry if isinstance(entry, str) else "" for entry in entries]

    def _equation_names(self) -> list[str]:
        return self._equation_names_

    def _regressor_columns(self, table: Table) -> list[int]:
        if self.equations is None:
            return super()._regressor_columns(table)
        entries = entries_of(self.equations)
        return sorted({j for own in entries for j in locate_all(own, table.names, "equations")})

    def _linear_part(self, table: Table) -> Array:
        with suggesting_missing_use():
            return super()._linear_part(table)

    def _check_options(self) -> None:
        self._check_dependence()
        if self.sigma is not None:
            self._refuse(
                "a known sigma",
                "it concerns the estimation of sigma",
                sigma_structure=self.sigma_structure != "full",
                shrinkage=self.shrinkage > 0,
                dof_correction=self.dof_correction is not None,
                method=self.method == "iterated" and self.ar_order == 0,
            )
        if self.sigma_structure == "diagonal":
            reason = "there is nothing to shrink"
            self._refuse("sigma_structure='diagonal'", reason, shrinkage=self.shrinkage > 0)
        if self.ar_order:
            self._refuse(
                "ar_order",
                "autoregressive errors are fitted on complete rows, with the classical covariance. "
                "To mark a gap, fill its row with any numbers and give it the weight zero",
                missing=self.missing != "raise",
                cov_type=self.cov_type != "classical",
            )
        else:
            self._refuse("ar_order=0", "set ar_order too", ar_structure=self.ar_structure == "full")

    def _summarize(self, source: Source) -> tuple[Layout, Summaries]:
        if source is not source.example:
            self._refuse("Dask input", "lags cross the partitions", ar_order=self.ar_order > 0)
        plan = self._plan_
        if plan is None and self.equations is None and self._role_columns():
            common = self._regressor_columns(source.example.table)
            layout = Layout.of_positions([common] * len(self._target_names_))
        elif plan is None:
            layout = Layout.of(self.equations, self._names_, self._target_names_)
        else:
            layout = Layout.of_positions([plan.features(g) for g in range(len(plan.equations))])
        method = "householder" if self.solver in ("qr", "gqr") else "auto"
        options = has_ones(self._summaries_ or {}), self._allows_nan(), self.ar_order, method
        summaries = source.reduce(lambda rows: layout.summarize(rows, *options), merge_summaries)
        if not summaries:
            raise ValueError(
                "There is nothing to fit: in every row the sample weight is zero, all equations "
                "have a missing value, or the lags are lacking."
            )
        self._count_rows(source, later=self._summaries_ is not None)
        return layout, summaries

    def _solve(self, source: Source, layout: Layout, summaries: Summaries) -> Self:
        targets, name = self._target_names_, type(self).__name__
        intercepts = [bool(self.fit_intercept)] * len(targets)
        if self._plan_ is not None:
            intercepts = [equation.intercept for equation in self._plan_.equations]
        terms = Terms(self._names_, targets, layout.columns, intercepts)
        options = Options(**{field.name: getattr(self, field.name) for field in fields(Options)})
        with serial_blas(sum(map(len, layout.columns)) < 1000):
            with progress(name, self.verbose, "change") as on_step:
                fit = SystemFit(summaries, layout, terms, options, on_step)
            meat = self._meat(fit, source)
            self._report(fit.equations(meat))
            df = meat.df if meat is not None and self.cov_type == "cluster" else fit.df
            self._estimates_ = replace(self._estimates_, system_df=df)
            self._report_errors(fit.system, fit.step)
            self._report_fit(fit)
        self._layout_, self._summaries_ = layout, summaries
        for doubt in filter(None, fit.doubts):
            warn(doubt)
        warn_unless(self.converged_, name, self.max_iter, self.max_iter)
        return self

    def _meat(self, fit: SystemFit, source: Source) -> Meat | None:
        """A robust covariance takes one more pass."""
        if self.cov_type == "classical":
            return None
        scores = RowScores(fit.system, fit.step, fit.layout, self._allows_nan(), fit.shares)
        if self.cov_type == "HC0":
            products = source.reduce(scores.products, lambda first, second: first + second)
            return Meat(semidefinite_root(products), fit.df)
        return self._dependent_meat(source, scores, len(fit.system.owner), fit.n_obs, fit.rank)
