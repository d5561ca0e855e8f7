"""Displays along the columns of X: the wavelengths, if it holds spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from ..._data import Column
from ...pls import PLSCV
from .._display import (
    GUIDE,
    Axes,
    Display,
    legend_on_top,
    text,
)
from ._shared import pls_view, positions_of
from ._spectrum import column_names, draw_band, draw_by_column


@dataclass(eq=False)
class LoadingsDisplay(Display):
    """The X loadings of some components.

    Parameters
    ----------
    loadings : DataFrame of shape (n_features, n_shown)
    """

    loadings: pd.DataFrame

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        components: Sequence[int] | None = None,
        wavelengths: ArrayLike | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw `x_loadings_`.

        Parameters
        ----------
        estimator : fitted PLS estimator
        components : list of int, optional
            By default the first three.
        wavelengths : array-like of shape (n_features,), optional
            Numbers, or text such as "850 nm", in place of the columns' names.
        ax : matplotlib Axes, optional

        Returns
        -------
        LoadingsDisplay
        """
        view, _ = pls_view(estimator)
        model = view.model
        first = range(1, min(model.n_components_, 3) + 1)
        at = positions_of(model, first if components is None else components)
        names = [f"Component {a + 1}" for a in at]
        return cls(
            pd.DataFrame(
                model.x_loadings_[:, at], column_names(estimator, view, wavelengths), names
            )
        ).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        draw_by_column(ax, self.loadings, style)
        ax.axhline(0, **GUIDE)
        ax.set_ylabel("X loading")
        legend_on_top(ax, *ax.get_legend_handles_labels())


@dataclass(eq=False)
class VIPDisplay(Display):
    """Each column's importance in projection. Above one is more than average.

    Parameters
    ----------
    vip : Series of shape (n_features,)
    """

    vip: pd.Series

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, wavelengths: ArrayLike | None = None, ax: Axes | None = None
    ) -> Self:
        """Draw `vip_`.

        Parameters
        ----------
        estimator : fitted PLS estimator
        wavelengths : array-like of shape (n_features,), optional
            Numbers, or text such as "850 nm", in place of the columns' names.
        ax : matplotlib Axes, optional

        Returns
        -------
        VIPDisplay
        """
        view, _ = pls_view(estimator)
        return cls(
            pd.Series(view.model.vip_, column_names(estimator, view, wavelengths), name="VIP")
        ).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        draw_by_column(ax, self.vip.to_frame(), style)
        ax.axhline(1, **GUIDE | {"zorder": 3})
        ax.set_ylabel("Variable importance in projection")


@dataclass(eq=False)
class PLSCoefficientsDisplay(Display):
    """The coefficients along the wavelengths; for `PLSCV`, with each one's jackknife interval.

    Parameters
    ----------
    table : DataFrame of shape (n_features, 1) or (n_features, 3)
        The column `estimate`, and for a band `ci_low` and `ci_high`.
    target : str
    level : float, optional
        Of the band, if there is one.
    """

    table: pd.DataFrame
    target: str
    level: float | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        target: Column | None = None,
        level: float | str | None = "auto",
        wavelengths: ArrayLike | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw `coef_`, with the intervals of `summary`.

        Parameters
        ----------
        estimator : fitted PLS estimator
        target : str or int, optional
            Which one, if there are several. For a classifier, one of `classes_`.
        level : float, "auto" or None, default="auto"
            Confidence level of the band, or None for no band. By default 0.95 for `PLSCV`, and no
            band for the other estimators, which have no folds.
        wavelengths : array-like of shape (n_features,), optional
            Numbers, or text such as "850 nm", in place of the columns' names.
        ax : matplotlib Axes, optional

        Returns
        -------
        PLSCoefficientsDisplay

        Examples
        --------
        >>> import skls
        >>> X, Y = skls.datasets.load_tecator(return_X_y=True)
        >>> model = skls.PLSCV(10).fit(X, Y["fat"])
        >>> list(skls.plot.PLSCoefficientsDisplay.from_estimator(model).table)
        ['estimate', 'ci_low', 'ci_high']
        """
        view, _ = pls_view(estimator)
        model, names = view.model, column_names(estimator, view, wavelengths)
        at = view.choose_target(
            str(target) if is_classifier(model) and target is not None else target
        )
        table = pd.DataFrame({"estimate": np.atleast_2d(model.coef_)[at]}, names)
        if level is None or (level == "auto" and not isinstance(model, PLSCV)):
            return cls(table, view.targets[at]).plot(ax)
        if not isinstance(model, PLSCV):
            raise ValueError(
                f"level needs the folds of a PLSCV, and a {type(model).__name__} has none. Fit "
                "PLSCV, or leave level out."
            )
        summary = model.summary(0.95 if level == "auto" else cast(float, level))
        for end in ("ci_low", "ci_high"):
            table[end] = summary.table[end].to_numpy().reshape(len(view.targets), -1)[at, 1:]
        return cls(table, view.targets[at], summary.level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        colour = draw_by_column(ax, self.table[["estimate"]], style)
        ax.axhline(0, **GUIDE)
        ax.set_ylabel(f"Coefficient for {text(self.target)}")
        if self.level is not None:
            band = draw_band(ax, self.table[["ci_low", "ci_high"]], colour)
            legend_on_top(ax, [band], [f"{100 * self.level:g}% jackknife interval"])
