"""The estimator for systems of seemingly unrelated regressions."""

from collections.abc import Mapping, Sequence
from typing import Self

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import (
    DEPENDENCE,
    ITERATION,
    at_least,
    between,
    fitting,
    one_of,
)
from .._data import Column
from .._runtime import warn
from ..inference._internal import Restrictions
from ._iteration import SOLVERS
from ._reduce import merge_summaries
from ._solving import SystemSolver
from ._system import TooFewRowsError


class SURRegressor(SystemSolver):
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
        among them are endogenous. The fit is 3SLS, or 2SLS with ``sigma_structure="diagonal"``.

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

    _parameter_constraints = {
        "equations": [Mapping, "array-like", None],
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
        self._check_options()
        source = self._read(X, y, sample_weight)
        self._check_source(source)
        return self._solve(source, *self._summarize(source))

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
        self._refuse_second_pass("partial_fit")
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
        self._check_options()
        self._refuse_second_pass("forget")
        reason = "a rare pattern has too few rows to remove any accurately, so call fit"
        self._refuse(
            "forget", reason, missing=self.missing == "use" or len(self._summaries_ or {}) > 1
        )
        source = self._read(X, y, sample_weight, streaming=True)
        if self._skips_batch(source, sign=-1):
            return self
        layout, leaving = self._summarize(source, sign=-1)
        return self._solve(source, layout, self._without(layout, leaving))
