"""Displays for the regressors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._base import Regressor, View, view_of
from .._data import Column, listing
from .._runtime import Array, norm
from ..diagnostics import residuals
from ..inference._internal import INTERCEPT
from ..sur import SURRegressor
from ._display import GUIDE, Axes, Display, draw_intervals, name_ticks, points, text


@dataclass(eq=False)
class ResidualsDisplay(Display):
    """Residuals against the fitted values, or against normal quantiles.

    Parameters
    ----------
    fitted, residuals : ndarray of shape (n_samples,)
    kind : {"fitted", "qq"}, default="fitted"
    target : str, default="y"
    whitened : bool, default=False
    """

    fitted: Array
    residuals: Array
    kind: str = "fitted"
    target: str = "y"
    whitened: bool = False

    def __post_init__(self) -> None:
        if self.kind not in ("fitted", "qq"):
            raise ValueError(f"kind must be 'fitted' or 'qq', not {self.kind!r}.")

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        kind: str = "fitted",
        whiten: bool = True,
        target: Column | None = None,
        ax: Axes | None = None,
        **fit_params: Any,
    ) -> Self:
        """Draw the residuals of `skls.diagnostics.residuals`.

        Parameters
        ----------
        estimator : fitted estimator
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        kind : {"fitted", "qq"}, default="fitted"
        whiten : bool, default=True
            Undo the model's weights and covariance, so that a good fit shows no pattern.
        target : str or int, optional
            Which target, if there are several.
        ax : matplotlib Axes, optional
        **fit_params
            The `sample_weight`, `sigma`, `sigma_factor` or `groups` that `fit` was given.

        Returns
        -------
        ResidualsDisplay
        """
        table = residuals(estimator, X, y, target=target, **fit_params)
        view, _ = view_of(estimator)
        whitened = whiten and not table["whitened"].equals(table["residual"])
        shown = table[["fitted", "whitened" if whiten else "residual"]].dropna().to_numpy()
        name = view.targets[view.choose_target(target)]
        return cls(shown[:, 0], shown[:, 1], kind, name, whitened).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        label, n = "Whitened residual" if self.whitened else "Residual", len(self.residuals)
        if self.kind == "fitted":
            ax.plot(self.fitted, self.residuals, **points(style))
            ax.axhline(0, **GUIDE)
            ax.set(xlabel=f"Fitted {text(self.target)}", ylabel=label)
            return
        quantiles = ndtri((np.arange(n) + 0.5) / n)
        ax.plot(quantiles, np.sort(self.residuals), **points(style))
        ax.plot(quantiles, quantiles * norm(self.residuals) / n**0.5, **GUIDE)
        ax.set(xlabel="Normal quantile", ylabel=f"{label} of {text(self.target)}")


@dataclass(eq=False)
class CoefficientsDisplay(Display):
    """Coefficients with their confidence intervals.

    Parameters
    ----------
    table : DataFrame
        Rows of a summary's table.
    level : float, default=0.95
    """

    table: pd.DataFrame
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        level: float = 0.95,
        intercept: bool = False,
        target: Column | None = None,
        ax: Axes | None = None,
        terms: Sequence[str] | None = None,
    ) -> Self:
        """Draw the table of a regressor's summary.

        Parameters
        ----------
        estimator : fitted estimator
            One with a `summary`.
        level : float, default=0.95
        intercept : bool, default=False
            Show the intercept too, which is often on another scale.
        target : str or int, optional
            By default all.
        ax : matplotlib Axes, optional
        terms : list of str, optional
            Only these, in this order. A formula's term stands for all its columns.

        Returns
        -------
        CoefficientsDisplay
        """
        view, _ = view_of(estimator, None, Regressor, "WLS, GLS, SUR or mixed")
        table = view.model.summary(level).table
        table = table.rename(index=view.shown, level=table.index.nlevels - 1)
        name = None if target is None else view.targets[view.choose_target(target)]
        if name is not None and table.index.nlevels > 1:
            table = table.xs(name)
        if terms is not None:
            return cls(
                _rows_of(table, view, [terms] if isinstance(terms, str) else terms), level
            ).plot(ax)
        slopes = table.index.get_level_values(-1) != INTERCEPT
        return cls(table if intercept or not slopes.any() else table[slopes], level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        draw_intervals(ax, self.table, style)
        ax.set_xlabel(f"Coefficient, with its {100 * self.level:g}% interval")


@dataclass(eq=False)
class ResidualCorrelationsDisplay(Display):
    """The correlations between the residuals of a system's equations.

    Parameters
    ----------
    correlations : DataFrame of shape (n_targets, n_targets)
    """

    correlations: pd.DataFrame

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> Self:
        """Draw `residual_corr_`.

        Parameters
        ----------
        estimator : fitted SURRegressor
        ax : matplotlib Axes, optional

        Returns
        -------
        ResidualCorrelationsDisplay
        """
        view, _ = view_of(estimator, None, SURRegressor, "SURRegressor")
        names = view.targets
        return cls(pd.DataFrame(view.model.residual_corr_, names, names)).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        values = self.correlations.to_numpy()
        defaults: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
        image = ax.imshow(values, **defaults | style)
        ax.figure.colorbar(image, ax=ax, label="Residual correlation")
        name_ticks(ax.xaxis, self.correlations.columns)
        name_ticks(ax.yaxis, self.correlations.index)
        for (i, j), value in np.ndenumerate(values) if len(values) <= 12 else ():
            colour, size = "white" if abs(value) > 0.6 else "black", min(10, 70 / len(values))
            ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=size)


def _rows_of(table: pd.DataFrame, view: View, terms: Sequence[str]) -> pd.DataFrame:
    shown, rows = table.index.get_level_values(-1), []
    for term in terms:
        found = np.flatnonzero(shown.isin(view.columns_of(term)))
        if not found.size:
            raise ValueError(
                f"terms names {term!r}, which the model lacks. It has {listing(list(shown))}."
            )
        rows += found.tolist()
    return table.iloc[rows]
