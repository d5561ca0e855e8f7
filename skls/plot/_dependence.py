"""Displays by which to choose a correlation structure, and to check it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._data import Column
from ..diagnostics._internal import Whitened, autocorrelations, variogram
from ..inference._internal import check_level
from ._display import GUIDE, Axes, Display, legend_on_top, styled, text, whole_ticks


@dataclass(eq=False)
class AutocorrelationDisplay(Display):
    """The residuals' autocorrelation within groups, with that of the fitted structure.

    Parameters
    ----------
    table : DataFrame
        By lag: `autocorrelation`, `fitted` (NaN without a structure) and the number of `pairs`.
    unit : str, default="rows"
        Of the lags.
    whitened : bool, default=False
    level : float, default=0.95
        Of the band in which an autocorrelation of independent errors would lie.

    Examples
    --------
    >>> from skls import WeightedLSRegressor
    >>> from skls.datasets import load_grunfeld
    >>> from skls.plot import AutocorrelationDisplay
    >>> data = load_grunfeld().frame
    >>> model = WeightedLSRegressor(formula="invest ~ value + capital").fit(data)
    >>> display = AutocorrelationDisplay.from_estimator(model, data, time="year", within="firm")
    >>> bool(display.table.loc[1, "autocorrelation"] > 0.7)
    True
    """

    table: pd.DataFrame
    unit: str = "rows"
    whitened: bool = False
    level: float = 0.95

    def __post_init__(self) -> None:
        check_level(self.level)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        time: Column | ArrayLike | None = None,
        within: Column | ArrayLike | None = None,
        max_lag: int | None = None,
        whiten: bool = False,
        level: float = 0.95,
        target: Column | None = None,
        ax: Axes | None = None,
        **fit_params: Any,
    ) -> Self:
        """Draw the mean product of the residuals at each lag, over their mean square.

        Parameters
        ----------
        estimator : fitted estimator
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        time : str, int or array-like of shape (n_samples,), optional
            A column of X, or the times. By default the model's, or else the order of the rows. A
            lag is the step that at least half the rows keep; without such a step it is a row.
        within : str, int or array-like of shape (n_samples,), optional
            A column of X with groups, or their labels. By default the model's groups.
        max_lag : int, optional
        whiten : bool, default=False
            Undo the whole covariance, so that a good fit shows no pattern. Otherwise only the
            random effects, the weights and the variance function are taken out.
        level : float, default=0.95
        target : str or int, optional
            Which target, if there are several.
        ax : matplotlib Axes, optional
        **fit_params
            The `sample_weight`, `sigma`, `sigma_factor` or `groups` that `fit` was given.

        Returns
        -------
        AutocorrelationDisplay
        """
        fit = Whitened(estimator, X, y, target, fit_params)
        return cls(*autocorrelations(fit, time, within, max_lag, whiten), level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        lags, values = self.table.index.to_numpy(), self.table["autocorrelation"]
        (line,) = ax.plot(lags, values, **styled(style, marker="o", markersize=4, linestyle=""))
        ax.vlines(lags, 0, values, color=line.get_color(), linewidth=1.2)
        half = -ndtri((1 - self.level) / 2) / np.sqrt(self.table["pairs"].to_numpy())
        edges, half = np.add.outer(lags, [-0.5, 0.5]).ravel(), np.repeat(half, 2)
        band = ax.fill_between(edges, -half, half, color="0.9", linewidth=0, zorder=-1)
        ax.axhline(0, **GUIDE)
        whole_ticks(ax.xaxis)
        ax.set(
            xlabel=f"Lag ({text(self.unit)})",
            ylabel=f"Autocorrelation of {_residuals(self.whitened)}",
            xlim=(edges[0], edges[-1]),
        )
        shown = {f"{100 * self.level:g}% if independent": band} | _draw_fitted(ax, self.table)
        legend_on_top(ax, list(shown.values()), list(shown))


@dataclass(eq=False)
class VariogramDisplay(Display):
    """The residuals' semivariogram within groups, with that of the fitted structure.

    The residuals are in units of their deviation, so independent errors lie about the line at one.

    Parameters
    ----------
    table : DataFrame
        By mean distance: `semivariance`, `fitted` (NaN without a structure) and the number of
        `pairs`.
    unit : str, default=""
        Of the distances.
    whitened : bool, default=False

    Examples
    --------
    >>> from skls import WeightedLSRegressor
    >>> from skls.datasets import load_orthodont
    >>> from skls.plot import VariogramDisplay
    >>> data = load_orthodont().frame
    >>> model = WeightedLSRegressor(formula="distance ~ age").fit(data)
    >>> display = VariogramDisplay.from_estimator(model, data, columns=["age"], within="Subject")
    >>> display.table["pairs"].to_dict()
    {2.0: 81, 4.0: 54, 6.0: 27}
    """

    table: pd.DataFrame
    unit: str = ""
    whitened: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        columns: Sequence[Column] | None = None,
        within: Column | ArrayLike | None = None,
        metric: str | None = None,
        n_bins: int = 15,
        max_distance: float | None = None,
        whiten: bool = False,
        target: Column | None = None,
        ax: Axes | None = None,
        **fit_params: Any,
    ) -> Self:
        """Draw half the mean squared difference of two residuals, by their distance.

        Of more than two million pairs, a fixed sample is taken.

        Parameters
        ----------
        estimator : fitted estimator
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        columns : list of str or int, optional
            The columns of X with coordinates or times. By default the model's.
        within : str, int or array-like of shape (n_samples,), optional
            A column of X with groups, or their labels. By default the model's groups.
        metric : str, optional
            As for `skls.covariance.Spatial`. By default the model's, or ``"euclidean"``.
        n_bins : int, default=15
            Bins of equal width. If the distinct distances are no more, each has its own.
        max_distance : float, optional
            By default the bins reach to about half the largest distance.
        whiten : bool, default=False
            Undo the whole covariance, so that a good fit shows no pattern. Otherwise only the
            random effects, the weights and the variance function are taken out.
        target : str or int, optional
            Which target, if there are several.
        ax : matplotlib Axes, optional
        **fit_params
            The `sample_weight`, `sigma`, `sigma_factor` or `groups` that `fit` was given.

        Returns
        -------
        VariogramDisplay
        """
        fit = Whitened(estimator, X, y, target, fit_params)
        return cls(*variogram(fit, columns, within, metric, n_bins, max_distance, whiten)).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        table = self.table
        defaults = {"marker": "o", "markersize": 4, "linestyle": "", "zorder": 3}
        ax.plot(table.index, table["semivariance"], **styled(style, **defaults))
        shown = {"Independent": ax.axhline(1, **GUIDE)} | _draw_fitted(ax, table)
        ax.update_datalim([(0, 0), (0, 1.1)])
        ax.autoscale_view()
        ax.set_ylim(bottom=0)
        ax.set(
            xlabel=f"Distance ({text(self.unit)})" if self.unit else "Distance",
            ylabel=f"Semivariance of {_residuals(self.whitened)}",
        )
        legend_on_top(ax, list(shown.values()), list(shown))


def _residuals(whitened: bool) -> str:
    return "whitened residuals" if whitened else "residuals"


def _draw_fitted(ax: Axes, table: pd.DataFrame) -> dict[str, Any]:
    """The structure's curve and its label, if there is one."""
    if table["fitted"].isna().all():
        return {}
    marker = "_" if len(table) == 1 else ""
    return {"Fitted": ax.plot(table.index, table["fitted"], color="C1", marker=marker)[0]}
