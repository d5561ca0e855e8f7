"""The two PLS estimators with a fixed number of components."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import at_least, between, fitting, one_of, only_if, refuse
from .._data import Rows, Source, require_rows, summarize
from .._runtime import fill_docstring, require_memory
from ..linalg import RowSummary
from ._algorithms import Nipals, Simpls
from ._base import PLSEstimator, advising_on_nan
from ._model import Settings, has_gaps, regressors_of
from ._solve import solve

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
        Variable importance in projection; its squares average one. With one target it is the
        same for both algorithms.
    solver_ : str
        The algorithm that ran: ``"simpls"``, ``"kernel"`` or ``"nipals"``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names."""


def _refuse_summary(model: Any, action: str) -> None:
    reason = "Wold's iteration needs all rows at once. Use solver='kernel' for the same model"
    refuse(model, action, reason, solver=getattr(model, "solver", None) == "nipals")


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
        batch = self._reader().read(X, y, sample_weight)
        with advising_on_nan():  # the solve's pass over the rows is what finds a NaN
            problem = self._problem(batch.source)
            fit = solve(problem, self._settings(problem))
        self._publish(batch.schema, fit)
        return self

    @only_if(_refuse_summary)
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
        batch = self._reader().read(X, y, sample_weight, streaming=True)
        if (table := batch.source.example.table).is_sparse:
            remedy = "partial_fit keeps a dense summary. Stack the sparse batches, and call fit."
            require_memory((min(table.n_rows, table.n_columns), table.n_columns), remedy, copies=4)
        with advising_on_nan():
            summary = summarize(batch.source, intercept=True)
        if not batch.is_first:
            summary = self._earlier_rows().merge(summary)
        fit = solve(summary, self._settings(summary))
        self._publish(batch.schema, fit, filling=summary.n_rows <= self.n_components)
        return self

    def _settings(self, problem: Rows | RowSummary) -> Settings:
        raise NotImplementedError

    def _problem(self, source: Source) -> Rows | RowSummary:
        """Rows in memory as they are, and partitions as their summary."""
        if isinstance(source, Rows):
            require_rows(source.n_observations)
            return source
        refuse(self, "Dask input", "NaN needs all rows at once", missing=self._allows_nan())
        _refuse_summary(self, "Dask input")
        return summarize(source, intercept=True)

    def _earlier_rows(self) -> RowSummary:
        if self._summary_ is None:
            raise ValueError(
                "partial_fit cannot continue a fit on wide or incomplete data, on over 1,000 "
                "sparse columns, or by solver='nipals', which keeps no summary of its rows. Give "
                "the first batch to partial_fit too."
            )
        return self._summary_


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
        rows in memory, and makes sparse ones dense. ``"kernel"`` finds the same components from X'Y
        without deflating X. It is faster, and needs complete rows. ``"auto"`` takes it unless X has
        NaN.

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

    def _settings(self, problem: Rows | RowSummary) -> Settings:
        deflate = isinstance(problem, Rows) and self._must_deflate(problem)
        return Settings(Nipals(self.max_iter, self.tol), self.n_components, self.scale, deflate)

    def _must_deflate(self, rows: Rows) -> bool:
        """Whether Wold's iteration is asked for or needed. If so, the rows are checked for it."""
        if self.solver != "nipals" and not self._allows_nan():
            return False
        rows.table.check_finite(allow_nan=self._allows_nan())
        if self.solver != "nipals" and not has_gaps(regressors_of(rows.table)):
            return False
        reason = "only Wold's iteration can skip missing entries. Use solver='nipals'"
        refuse(self, "NaN in X", reason, solver=self.solver == "kernel")
        rows.targets.check_finite()
        if rows.table.is_sparse:
            remedy = (
                "Wold's iteration makes X dense. On rows without NaN, solver='kernel' does not."
            )
            require_memory((rows.table.n_rows, rows.table.n_columns), remedy, copies=6)
        gaps = np.isnan(rows.table.numeric())
        counted = gaps if rows.weights is None else gaps[rows.weights > 0]
        if (empty := counted.all(axis=0)).any():
            name = rows.table.names[empty.argmax()]
            raise ValueError(f"Column {name!r} of X is all NaN; drop it.")
        return True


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

    def _settings(self, problem: Rows | RowSummary) -> Settings:
        return Settings(Simpls(), self.n_components, self.scale)
