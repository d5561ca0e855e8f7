"""What the PLS estimators publish of a fit, and what they can then do."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, Schema, Scored, View, input_feature_names, r2, scored
from .._data import Rows, Table, default_names
from .._runtime import Array, OnDemand, column_norms, serial_blas, warn
from ..exceptions import RankWarning
from ..inference._internal import check_level
from ..linalg import RowSummary
from ._components import Components
from ._model import has_gaps, padded, regressors_of
from ._solve import PLSFit, residual_spread_of
from ._sparse import sparse_q_residuals
from ._view import PLSView
from ._wold import scores_with_gaps


@contextmanager
def advising_on_nan() -> Iterator[None]:
    """Add to an error about NaN in X that PLS has a way to accept it."""
    try:
        yield
    except ValueError as error:
        message = re.sub(r' [^.]*missing="drop"\.$', "", str(error))  # PLS has no such option
        if "X contains NaN" not in message:
            if message == str(error):
                raise
            raise ValueError(message) from None
        raise ValueError(
            f'{message} Or use NIPALSPLS(missing="use"), which skips missing entries of X in fit '
            "and predict, though not in partial_fit or in a fit on Dask input."
        ) from None


class PLSTransformer(Estimator):
    """Scores and outlier statistics. Subclasses end their fit with `_publish`."""

    _summary_ = OnDemand[RowSummary | None]()
    y_scores_ = OnDemand[Array]()

    def transform(self, X: ArrayLike) -> Array:
        """Return the X scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            Columns past the rank are zero.
        """
        return padded(self._scores(self._read_new(X)), self._width_)

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Reconstruct rows of X from their scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)

        Returns
        -------
        ndarray of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        scores = Table(X).finite()
        if scores.shape[1] != self._width_:
            raise ValueError(f"X must hold {self._width_} scores per row, not {scores.shape[1]}.")
        return scores @ self.x_loadings_.T * self._model_.x.scale + self._model_.x.mean

    def hotelling_t2(self, X: ArrayLike) -> Array:
        """Return each row's squared Mahalanobis distance from the centre, within the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return ((self._scores(self._read_new(X)) / self._model_.score_sd) ** 2).sum(axis=1)

    def q_residuals(self, X: ArrayLike) -> Array:
        """Return each standardised row's squared distance from the model's plane.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        table, model = self._read_new(X), self._model_
        scores = self._scores(table)
        if table.is_sparse and not has_gaps(table.sparse()):
            return sparse_q_residuals(table.sparse(), scores, model)
        rebuilt = scores @ model.components.x_loadings.T
        residuals = (table.numeric() - model.x.mean) / model.x.scale - rebuilt
        return np.nansum(residuals**2, axis=1)

    def hotelling_t2_limit(self, level: float = 0.95) -> float:
        """Return the value that `hotelling_t2` of a new, normal row stays below.

        Parameters
        ----------
        level : float, default=0.95
            The probability with which it does.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        return self._t2_limit(self.n_components_, level)

    def q_residuals_limit(self, level: float = 0.95, *, new_rows: bool = False) -> float:
        """Return the value that `q_residuals` stays below, by Box's scaled chi-square.

        Parameters
        ----------
        level : float, default=0.95
            The probability with which it does.
        new_rows : bool, default=False
            Give the limit for rows that the fit has not seen. It is higher, since the loadings
            were fitted to the training rows: twice as high with 8 components from 30 rows.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        model = self._model_
        length, df = residual_spread_of(model, self._summary_)
        mean = length**2 / model.divisor
        if new_rows:
            mean *= _new_row_factor(model.n_effective, self.n_components_)
        return float(mean * 2 * special.gammaincinv(df / 2, check_level(level)) / df)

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
        return np.array(default_names(type(self).__name__.lower(), self._width_), dtype=object)

    def __skls_view__(self) -> View:
        return PLSView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        state = super()._migrate(state, version)
        if version == 1 and "_model_" in state:
            # That release derived both counts from the sum of the weights, in this way.
            model = state["_model_"]
            total = model["sum_weights"]
            state["_model_"] = model | {
                "divisor": total - 1 if total > 1 + 1e-8 else total,
                "n_effective": total if total > state["n_components_"] + 1 else model["n_rows"],
            }
        return state

    def _t2_limit(self, count: int, level: float) -> float:
        n = self._model_.n_effective
        quantile = special.fdtri(count, n - count, check_level(level))
        return float(count * (n * n - 1) / (n * (n - count)) * quantile) if count else 0.0

    def _read_new(self, X: Any) -> Table:
        check_is_fitted(self)
        return self._reader().read_new(X)

    def _scores(self, table: Table) -> Array:
        with advising_on_nan():
            table.check_finite(allow_nan=self._allows_nan())
        X = regressors_of(table)
        if self._allows_nan() and has_gaps(X):
            return scores_with_gaps(table.numeric(), self._model_)
        return self._model_.scores(X)

    def _publish(self, schema: Schema, fit: PLSFit, filling: bool = False) -> None:
        """Set the attributes, and warn. `filling` excuses too few rows, as more are to come."""
        self._publish_schema(schema)
        model, parts, width = fit.model, fit.model.components, fit.settings.n_components
        self._model_, self._summary_, self._n_obs_ = model, fit.summary, model.n_rows
        self._width_, self.n_components_, self.solver_ = width, parts.count, fit.settings.solver
        self.x_weights_ = padded(parts.weights, width)
        self.x_rotations_ = padded(parts.rotations, width)
        self.x_loadings_ = padded(parts.x_loadings, width)
        self.y_loadings_ = padded(parts.y_loadings, width)
        x_shares, y_shares = model.explained()
        self.x_explained_variance_ratio_ = padded(x_shares, width)
        self.y_explained_variance_ratio_ = padded(y_shares, width)
        self.vip_ = _vip(parts, y_shares, fit.settings.solver)
        if fit.x_scores is not None and fit.y_scores is not None:
            self.x_scores_, self.y_scores_ = fit.x_scores, fit.y_scores
        else:  # those of a fit that partial_fit continues
            for name in ("x_scores_", "y_scores_"):
                self.__dict__.pop(name, None)
        if fit.settings.solver != "simpls":
            self._publish_nipals(parts)
        if parts.count < width and not filling:
            warn(
                f"The data support only {parts.count} of the {width} components asked for. The "
                "other scores and loadings are zero; lower n_components.",
                RankWarning,
            )

    def _publish_nipals(self, parts: Components) -> None:
        self.n_iter_, self.converged_ = parts.n_iter, parts.converged
        self.inner_coef_ = column_norms(self.y_loadings_)
        self.y_weights_ = self.y_loadings_.copy()
        self.y_rotations_ = np.linalg.pinv(self.y_loadings_, rcond=1e-8).T
        if not parts.converged:
            warn(
                f"NIPALS did not converge in {parts.n_iter} iterations. Raise max_iter or tol.",
                ConvergenceWarning,
            )


class PLSEstimator(RegressorMixin, PLSTransformer):
    """A regression on the scores."""

    def predict(self, X: ArrayLike, n_components: int | None = None) -> Array:
        """Predict the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        n_components : int, optional
            Use only the first so many components.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        table = self._read_new(X)
        count = self._width_ if n_components is None else n_components
        if not isinstance(count, Integral) or not 1 <= count <= self._width_:
            raise ValueError(f"n_components must be from 1 to {self._width_}, not {count!r}.")
        centred = self._scores(table)[:, :count] @ self._model_.response[:count]
        return self._schema_.shaped(centred + self._model_.y.mean, axis=1)

    def staged_predict(self, X: ArrayLike) -> Iterator[Array]:
        """Predict with one component, then two, and so on.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        iterator of ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        scores = self._scores(self._read_new(X))
        stages = self._model_.stages(scores, self._width_)
        return (self._schema_.shaped(stage, axis=1) for stage in stages)

    def score(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the coefficient of determination of the predictions, averaged over the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The columns of a DataFrame are matched by name.
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        return r2(self, X, y, sample_weight)

    def _scored(self, rows: Rows) -> list[Scored]:
        with advising_on_nan():
            rows.targets.check_finite()
        return scored(self._reader().to_score(rows), lambda rows: self.predict(rows.table.data))

    def _publish(self, schema: Schema, fit: PLSFit, filling: bool = False) -> None:
        super()._publish(schema, fit, filling)
        model = fit.model
        coef = model.response.T @ model.components.rotations.T * model.x.factors
        self.coef_ = schema.shaped(coef)
        self.intercept_ = schema.shaped(model.y.mean - coef @ model.x.mean)


def _vip(parts: Components, y_shares: Array, solver: str) -> Array:
    """Variable importance in projection, which Wold defined on the weights of NIPALS.

    If Y has one dimension, as one target or two classes do, SIMPLS finds the same model, and its
    weights give those of NIPALS when they are made orthonormal in turn.
    """
    weights, loadings = parts.weights, parts.y_loadings
    if solver == "simpls" and parts.count > 1:
        rounding = 1e-10 * np.abs(loadings).max()
        if len(loadings) == 1 or np.linalg.matrix_rank(loadings, rounding) == 1:
            with serial_blas(weights.size > 10_000):  # or its idle threads slow what follows
                weights = np.linalg.qr(weights)[0]
    return np.sqrt(len(weights) * weights**2 @ y_shares / (y_shares.sum() or 1))


def _new_row_factor(n: float, count: int) -> float:
    """A new row's mean Q over the training rows' variance, as for a regression on the scores.

    The loadings use `count` degrees of freedom, and their errors add a new row's mean leverage.
    """
    if n <= count + 2:
        raise ValueError(
            f"Q has no limit for new rows with {count} components from {n:g} rows. It needs at "
            "least three rows more than components."
        )
    return (n - 1) / (n - count - 1) * (n + 1) / n * (n - 2) / (n - count - 2)
