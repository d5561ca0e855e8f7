"""What every fitted PLS model can do, whether it predicts numbers or classes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._base import Transformer, View, input_feature_names
from .._data import Rows, Table, default_names
from .._runtime import SMALL, Array, Later, OnDemand, column_norms, require_memory, warn
from ..inference._internal import check_level
from ..linalg import RowSummary
from ._algorithms import Nipals
from ._model import Model, Settings, y_scores
from ._solve import Fit, KeptRows, summary_spread
from ._view import PLSView
from ._wold import incomplete_scores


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


class PLSTransformer(Transformer):
    """Scores and outlier statistics. Subclasses end their fit with `_report`."""

    _summary_: RowSummary | KeptRows | None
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
        return self._padded(self._scores(self._read_new(X)))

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
        rebuilt = self._scores(table) @ model.components.x_loadings.T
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
        model, summary = self._finished()
        length, df = model.spread or summary_spread(cast(RowSummary, summary), model)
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

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(getattr(self, "_summary_", None), KeptRows):
            self._model_, self._summary_ = self._finished()
        return super().__getstate__()

    def _finished(self) -> tuple[Model, RowSummary | None]:
        """The model and the summary of its rows, with what a small fit left for later."""
        summary = self._summary_
        if isinstance(summary, KeptRows):
            return summary.finish(self._model_)
        return self._model_, summary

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

    def _scores(self, table: Table) -> Array:
        with advising_on_nan():
            X, model = table.finite(allow_nan=self._allows_nan()), self._model_
        scores = model.scores(X)
        if self._allows_nan():
            gaps = np.isnan(X)
            if (empty := gaps.all(axis=1)).any():
                raise ValueError(f"Row {empty.argmax()} of X is NaN in every column; drop it.")
            incomplete = gaps.any(axis=1)
            scores[incomplete] = incomplete_scores(X[incomplete], model)
        return scores

    def _padded(self, values: Array) -> Array:
        if values.shape[-1] == self._width_:
            return values
        padded = np.zeros((*values.shape[:-1], self._width_))
        padded[..., : values.shape[-1]] = values
        return padded

    def _report(self, fit: Fit, settings: Settings, quiet: bool = False) -> None:
        model, self._summary_ = fit.model, fit.summary
        parts, width = model.components, settings.n_components
        require_memory((self.n_features_in_, width), "Lower n_components.", copies=3)
        self._model_, self._width_, self.n_components_ = model, width, parts.count
        self._n_obs_ = model.n_rows
        self.x_weights_, self.x_rotations_ = map(self._padded, (parts.weights, parts.rotations))
        self.x_loadings_, self.y_loadings_ = map(self._padded, (parts.x_loadings, parts.y_loadings))
        x_shares, y_shares = model.explained()
        self.x_explained_variance_ratio_ = self._padded(x_shares)
        self.y_explained_variance_ratio_ = self._padded(y_shares)
        self.vip_ = np.sqrt(
            len(parts.weights) * parts.weights**2 @ y_shares / (y_shares.sum() or 1)
        )
        self.solver_ = "simpls"
        if isinstance(settings.algorithm, Nipals):
            self.solver_ = "nipals" if fit.by_deflation else "kernel"
            self._report_nipals(model)
        if parts.count < width and not quiet:
            warn(
                f"The data support only {parts.count} of the {width} components asked for. The "
                "other scores and loadings are zero; lower n_components."
            )

    def _report_nipals(self, model: Model) -> None:
        parts = model.components
        self.n_iter_, self.converged_ = parts.n_iter, parts.converged
        self.inner_coef_ = column_norms(self.y_loadings_)
        self.y_weights_ = self.y_loadings_.copy()
        self.y_rotations_ = np.linalg.pinv(self.y_loadings_, rcond=1e-8).T
        if not parts.converged:
            warn(
                f"NIPALS did not converge in {parts.n_iter} iterations. Raise max_iter or tol.",
                ConvergenceWarning,
            )

    def _report_scores(self, rows: Rows, scores: Array | None = None) -> None:
        """The training rows' scores; those of Y in `PLSRegression`'s scaling."""
        model, loadings = self._model_, self.y_loadings_
        if scores is None:
            scores = model.scores(rows.table.numeric())
        self.x_scores_ = self._padded(scores)
        Y, scores = rows.Y, self.x_scores_
        is_small = Y.size + scores.size <= SMALL
        if is_small:  # they wait until they are read, by when the user may have changed these
            Y, loadings, scores = Y.copy(), loadings.copy(), scores.copy()
        self.y_scores_ = Later(partial(y_scores, Y, model.y, loadings, scores), is_small)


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
