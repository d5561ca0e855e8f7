"""The display of a calibration's predictions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import Pipeline

from ..._base import view_of
from ..._data import Column, read_weights, require_rows
from ..._runtime import Array, norm
from ...pls import PLSCV
from .._display import GUIDE, Axes, Display, points, text
from ._shared import pls_view


@dataclass(eq=False)
class PredictionsDisplay(Display):
    """Predicted against measured values, with the line of equality and the errors' statistics.

    Parameters
    ----------
    table : DataFrame of shape (n_samples, 3)
        Columns `measured`, `predicted` and `weight`.
    target : str
    cross_validated : bool, default=False
    """

    table: pd.DataFrame
    target: str
    cross_validated: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        target: Column | None = None,
        cv: Any = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the predictions of the fitted model, or cross-validated ones.

        Parameters
        ----------
        estimator : fitted PLS regressor
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        target : str or int, optional
            Which one, if there are several.
        cv : "own", int or splitter, optional
            Predict each row without it. ``"own"`` takes the folds of a `PLSCV`, for its training
            rows, and gives its `rmsecv_`. Anything else refits the whole estimator on each split,
            as `cross_val_predict` does.
        groups : array-like of shape (n_samples,), optional
            For a splitter that takes groups.
        sample_weight : array-like of shape (n_samples,), optional
            Weights the statistics, and any refits. Rows of weight zero are not drawn.
        ax : matplotlib Axes, optional

        Returns
        -------
        PredictionsDisplay

        Examples
        --------
        >>> import skls
        >>> X, Y = skls.datasets.load_tecator(return_X_y=True)
        >>> model = skls.PLSCV(10).fit(X, Y["fat"])
        >>> display = skls.plot.PredictionsDisplay.from_estimator(model, X, Y["fat"], cv="own")
        >>> bool(abs(display.rmse - model.rmsecv_[model.n_components_]) < 1e-6)
        True
        """
        view, reaching = pls_view(estimator, X)
        if is_classifier(view.model):
            raise ValueError("This needs a regressor. Classes take a ConfusionMatrixDisplay.")
        at, is_own = view.choose_target(target), isinstance(cv, str) and cv == "own"
        if groups is not None and (cv is None or is_own):
            raise ValueError(f"groups cannot be used with cv={cv!r}; pass a splitter as cv.")
        table, Y, _ = view.read_all(reaching, y, {"sample_weight": sample_weight})
        if Y is None:
            raise ValueError("y is None. Pass the measured values.")
        weights = read_weights(sample_weight, len(Y))
        if cv is None:
            predicted = view.model.predict(reaching)
        elif is_own:
            view_of(estimator, None, PLSCV, "PLSCV")
            predicted = view.held_out(table, Y, weights)
        else:
            predicted = _refitted(estimator, X, Y, cv, groups, weights)
        columns = {"measured": Y[:, at], "predicted": np.reshape(predicted, Y.shape)[:, at]}
        shown = pd.DataFrame(columns, X.index if isinstance(X, pd.DataFrame) else None)
        shown["weight"] = 1.0 if weights is None else weights
        shown = shown[shown["weight"] > 0].dropna()  # no fold may have tested a row
        require_rows(len(shown))
        return cls(shown, view.targets[at], cv is not None).plot(ax)

    @property
    def rmse(self) -> float:
        """The weighted root mean squared error."""
        return self._root_mean_square(self.table["predicted"] - self.table["measured"])

    def _root_mean_square(self, values: pd.Series) -> float:
        weights = self.table["weight"].to_numpy()
        return norm(values.to_numpy() * np.sqrt(weights / weights.sum()))

    def _statistics(self) -> str:
        measured, weights = self.table["measured"], self.table["weight"]
        spread = self._root_mean_square(measured - np.average(measured, weights=weights))
        bias = np.average(self.table["predicted"] - measured, weights=weights)
        digits = max(2 - int(np.floor(np.log10(self.rmse or 1.0))), 0)
        form = f"z.{digits}f" if digits < 7 and self.rmse < 1e7 else ".2e"
        lines = [f"{'RMSECV' if self.cross_validated else 'RMSE'} = {self.rmse:{form}}"]
        if measured.nunique() > 1:
            lines.append(f"$R^2$ = {1 - (self.rmse / spread) ** 2:.3f}")
        lines += [f"Bias = {bias:{form}}", f"$n$ = {len(measured)}"]
        return "\n".join(lines).replace("-", "\N{MINUS SIGN}")

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        ax.plot(self.table["measured"], self.table["predicted"], **points(style))
        ends = [*ax.get_xlim(), *ax.get_ylim()]
        limits, name = (min(ends), max(ends)), text(self.target)
        ax.plot(limits, limits, **GUIDE)
        suffix = ", cross-validated" if self.cross_validated else ""
        ax.set(xlabel=f"Measured {name}", ylabel=f"Predicted {name}{suffix}")
        ax.set(xlim=limits, ylim=limits, aspect="equal")
        ax.text(0.04, 0.96, self._statistics(), transform=ax.transAxes, va="top", size="small")


def _refitted(estimator: Any, X: Any, Y: Array, cv: Any, groups: Any, weights: Any) -> Array:
    """Each row's prediction by a copy of the estimator that was fitted without it."""
    last, path = estimator, ""
    while isinstance(last, Pipeline):
        name, last = last.steps[-1]
        path += f"{name}__"
    if isinstance(last, FrozenEstimator):
        raise ValueError("cv cannot refit a FrozenEstimator. Pass the estimator itself.")
    arguments = {} if weights is None else {f"{path}sample_weight": weights}
    y = Y[:, 0] if Y.shape[1] == 1 else Y
    return cross_val_predict(estimator, X, y, groups=groups, cv=cv, params=arguments)
