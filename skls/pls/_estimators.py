"""The two PLS estimators with a fixed number of components."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import at_least, between, fitting, one_of
from .._data import Rows, Source, require_rows, summarize
from .._runtime import fill_docstring
from ..linalg import RowSummary
from ._algorithms import Algorithm, Nipals, Simpls
from ._base import advising_on_nan
from ._model import Settings
from ._regressor import PLSEstimator
from ._solve import Fit, fit_arrays, fit_summary
from ._wold import fit_by_deflation

_ATTRIBUTES = """coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
        ``X @ coef_.T + intercept_`` is the prediction.
    n_components_ : int
        Components found: `n_components`, or the rank of X if that is lower.
    x_weights_, x_loadings_, x_rotations_ : ndarray of shape (n_features, n_components)
        The standardised X times `x_rotations_` gives the scores.
    y_loadings_ : ndarray of shape (n_targets, n_components)
    x_scores_, y_scores_ : ndarray of shape (n_samples, n_components)
        Of the training rows. Not set by `partial_fit`, nor for Dask input.
    x_explained_variance_ratio_, y_explained_variance_ratio_ : ndarray of shape (n_components,)
    vip_ : ndarray of shape (n_features,)
        Variable importance in projection; its squares average one.
    solver_ : str
        The algorithm that ran: ``"simpls"``, ``"kernel"`` or ``"nipals"``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names."""


class _FixedPLS(PLSEstimator):
    n_components: int
    scale: bool | str
    _parameter_constraints = {"n_components": [at_least(1)], "scale": ["boolean", one_of("x")]}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fill_docstring(cls, attributes=_ATTRIBUTES)

    @fitting(fresh=True)
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), optional
            A weight of two counts as the row twice.

        Returns
        -------
        self
        """
        source = self._read(X, y, sample_weight)
        if not isinstance(source, Rows):
            self._refuse("Dask input", "NaN needs all rows at once", missing=self._allows_nan())
            return self._fit_summary(self._summarize(source, "Dask input"))
        require_rows(source.n_observations)
        self._fit_rows(source)
        return self

    @fitting(fresh=False)
    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add complete rows to those seen so far. The result is that of `fit` on all of them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        self
        """
        continues = self._names_ is not None
        summary = self._summarize(self._read(X, y, sample_weight), "partial_fit")
        if continues:
            earlier = self._finished()[1]
            if earlier is None:
                raise ValueError(
                    "partial_fit cannot continue a fit on wide or incomplete data, or by "
                    "solver='nipals', which keeps no summary of its rows. Give the first batch to "
                    "partial_fit too."
                )
            summary = earlier.merge(summary)
        for name in ("x_scores_", "y_scores_"):
            self.__dict__.pop(name, None)
        return self._fit_summary(summary, quiet=summary.n_rows <= self.n_components)

    def _algorithm(self) -> Algorithm:
        raise NotImplementedError

    def _settings(self) -> Settings:
        return Settings(self._algorithm(), self.n_components, self.scale)

    def _summarize(self, source: Source, action: str) -> RowSummary:
        """The summary of the rows. `action` names what needs it, should a setting not allow it."""
        with advising_on_nan():
            return summarize(source, intercept=True)

    def _fit_rows(self, rows: Rows) -> None:
        with advising_on_nan(), rows.naming_bad_values():
            fit = fit_arrays(rows.table.numeric(), rows.Y, rows.weights, self._settings())
        self._report(fit, self._settings())
        self._report_scores(rows, fit.scores)

    def _fit_summary(self, summary: RowSummary, quiet: bool = False) -> Self:
        self._report(Fit(fit_summary(summary, self._settings()), summary), self._settings(), quiet)
        return self


class NIPALSPLS(_FixedPLS):
    """Partial least squares with the components of Wold's NIPALS, as in `PLSRegression`.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    scale : bool or "x", default=True
        Scale X and Y to unit variance, X alone, or neither. Both are always centred.
    max_iter : int, default=500
        Limit of the inner iteration, which several targets need.
    tol : float, default=1e-12
        The inner iteration ends when no entry of its iterate changes by more.
    missing : {"raise", "use"}, default="raise"
        ``"use"`` accepts NaN in X, in `fit` and in `predict`.
    solver : {"auto", "nipals", "kernel"}, default="auto"
        ``"nipals"`` is Wold's iteration, which deflates X and Y after each component. It needs all
        rows in memory. ``"kernel"`` finds the same components from X'Y without deflating X. It is
        faster, and needs complete rows. ``"auto"`` takes it unless X has NaN.

    Attributes
    ----------
    {attributes}
    inner_coef_ : ndarray of shape (n_components,)
        The inner relation: the slope of each Y score on its X score, for Y weights of unit length.
    y_weights_, y_rotations_ : ndarray of shape (n_targets, n_components)
        As in `PLSRegression`.
    n_iter_ : int
        The most iterations that a component took.
    converged_ : bool

    Examples
    --------
    >>> from skls import NIPALSPLS
    >>> from skls.datasets import load_tecator
    >>> X, Y = load_tecator(return_X_y=True)
    >>> round(NIPALSPLS(12).fit(X, Y["fat"]).score(X, Y["fat"]), 2)
    0.97
    """

    _parameter_constraints = {
        **_FixedPLS._parameter_constraints,
        "max_iter": [at_least(1)],
        "tol": [between(0, None)],
        "missing": [one_of("raise", "use")],
        "solver": [one_of("auto", "nipals", "kernel")],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        scale: bool | str = True,
        max_iter: int = 500,
        tol: float = 1e-12,
        missing: str = "raise",
        solver: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.max_iter = max_iter
        self.tol = tol
        self.missing = missing
        self.solver = solver

    def _algorithm(self) -> Nipals:
        return Nipals(self.max_iter, self.tol)

    def _summarize(self, source: Source, action: str) -> RowSummary:
        reason = "Wold's iteration needs all rows at once. Use solver='kernel' for the same model"
        self._refuse(action, reason, solver=self.solver == "nipals")
        return super()._summarize(source, action)

    def _fit_rows(self, rows: Rows) -> None:
        incomplete = self._allows_nan() and np.isnan(rows.table.finite(allow_nan=True)).any()
        if incomplete or self.solver == "nipals":
            reason = "only Wold's iteration can skip missing entries. Use solver='nipals'"
            self._refuse("NaN in X", reason, solver=self.solver == "kernel")
            self._fit_by_deflation(rows)
        else:
            super()._fit_rows(rows)

    def _fit_by_deflation(self, rows: Rows) -> None:
        with advising_on_nan():
            X = rows.table.finite(allow_nan=self._allows_nan())
            Y = rows.targets.finite()
        counted = X if rows.weights is None else X[rows.weights > 0]
        if (empty := np.isnan(counted).all(axis=0)).any():
            raise ValueError(f"Column {self._names_[empty.argmax()]!r} of X is all NaN; drop it.")
        settings = self._settings()
        model = fit_by_deflation(X, Y, rows.weights, settings, self._algorithm())
        self._report(Fit(model, by_deflation=True), settings)
        self._report_scores(rows, self._scores(rows.table))


class SIMPLSPLS(_FixedPLS):
    """Partial least squares by de Jong's SIMPLS.

    Each component has the largest covariance with Y among those whose scores are uncorrelated
    with the earlier ones. With one target the predictions are those of `NIPALSPLS`.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    scale : bool or "x", default=True
        Scale X and Y to unit variance, X alone, or neither. Both are always centred.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skls import SIMPLSPLS
    >>> from skls.datasets import load_tecator
    >>> X, Y = load_tecator(return_X_y=True)
    >>> SIMPLSPLS(3).fit_transform(X, Y).shape
    (215, 3)
    """

    def __init__(self, n_components: int = 2, *, scale: bool | str = True) -> None:
        self.n_components = n_components
        self.scale = scale

    def _algorithm(self) -> Simpls:
        return Simpls()
