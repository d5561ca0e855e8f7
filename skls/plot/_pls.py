"""Displays for partial least squares. Components are numbered from one."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base import ComponentView, view_of
from .._runtime import Array
from ..pls import PLSCV
from ._display import GUIDE, Axes, Display, legend_on_top, name_ticks, points, styled, whole_ticks

_MOST_BARS = 30  # more columns than this are drawn as a curve, like a spectrum


def _view(estimator: Any, X: Any = None) -> tuple[ComponentView, Any]:
    return view_of(estimator, X, ComponentView, "PLS")


def _positions(model: Any, components: Sequence[int]) -> Array:
    if not all(isinstance(a, Integral) and 1 <= a <= model.n_components_ for a in components):
        raise ValueError(f"components must be from 1 to {model.n_components_}, not {components}.")
    return np.array(components, dtype=np.intp) - 1


@dataclass(eq=False)
class ScoresDisplay(Display):
    """Two components' scores, with the ellipse of Hotelling's T2 for those two.

    Parameters
    ----------
    scores : DataFrame of shape (n_samples, 2)
    radii : ndarray of shape (2,)
    level : float, default=0.95
    """

    scores: pd.DataFrame
    radii: Array
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        components: Sequence[int] = (1, 2),
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the scores of some rows.

        Parameters
        ----------
        estimator : fitted PLS estimator
        X : array-like of shape (n_samples, n_features)
        components : pair of int, default=(1, 2)
        level : float, default=0.95
            The share of new, normal rows that the ellipse holds.
        ax : matplotlib Axes, optional

        Returns
        -------
        ScoresDisplay
        """
        view, X = _view(estimator, X)
        at, shares = _positions(view.model, components), view.model.x_explained_variance_ratio_
        if len(at) != 2 or at[0] == at[1]:
            raise ValueError(f"components must be two different numbers, not {components}.")
        names = [f"Component {a + 1} ({shares[a]:.1%} of X)" for a in at]
        scores = pd.DataFrame(view.scores(view.read(X))[:, at], columns=names)
        return cls(scores, view.ellipse(at, level), level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        angles = np.linspace(0, 2 * np.pi, 200)
        ellipse = self.radii[:, None] * [np.cos(angles), np.sin(angles)]
        ax.plot(*self.scores.to_numpy().T, **points(style))
        ax.plot(*ellipse, color="C3", linewidth=1, label=f"$T^2$ limit, {100 * self.level:g}%")
        ax.axhline(0, **GUIDE)
        ax.axvline(0, **GUIDE)
        ax.set(xlabel=self.scores.columns[0], ylabel=self.scores.columns[1])
        legend_on_top(ax, *ax.get_legend_handles_labels())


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
        cls, estimator: Any, *, components: Sequence[int] | None = None, ax: Axes | None = None
    ) -> Self:
        """Draw `x_loadings_`.

        Parameters
        ----------
        estimator : fitted PLS estimator
        components : list of int, optional
            By default the first three.
        ax : matplotlib Axes, optional

        Returns
        -------
        LoadingsDisplay
        """
        view, _ = _view(estimator)
        model = view.model
        first = range(1, min(model.n_components_, 3) + 1)
        at = _positions(model, first if components is None else components)
        names = [f"Component {a + 1}" for a in at]
        return cls(pd.DataFrame(model.x_loadings_[:, at], view.names, names)).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        _draw_by_column(ax, self.loadings, style)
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
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> Self:
        """Draw `vip_`.

        Parameters
        ----------
        estimator : fitted PLS estimator
        ax : matplotlib Axes, optional

        Returns
        -------
        VIPDisplay
        """
        view, _ = _view(estimator)
        return cls(pd.Series(view.model.vip_, view.names, name="VIP")).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        _draw_by_column(ax, self.vip.to_frame(), style)
        ax.axhline(1, **GUIDE | {"zorder": 3})
        ax.set_ylabel("Variable importance in projection")


@dataclass(eq=False)
class ExplainedVarianceDisplay(Display):
    """The shares of X and Y that the first components explain together.

    Parameters
    ----------
    x_ratio, y_ratio : ndarray of shape (n_components,)
        Each component's own share.
    """

    x_ratio: Array
    y_ratio: Array

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> Self:
        """Draw the running sums of the explained variance ratios.

        Parameters
        ----------
        estimator : fitted PLS estimator
        ax : matplotlib Axes, optional

        Returns
        -------
        ExplainedVarianceDisplay
        """
        model = _view(estimator)[0].model
        return cls(model.x_explained_variance_ratio_, model.y_explained_variance_ratio_).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        counts = np.arange(1, len(self.x_ratio) + 1)
        for name, ratio in {"X": self.x_ratio, "Y": self.y_ratio}.items():
            ax.plot(
                counts,
                100 * np.cumsum(ratio),
                **styled(style, marker="o", markersize=4, label=name),
            )
        ax.set(xlabel="Components", ylabel="Variance explained (%)", ylim=(0, 104))
        whole_ticks(ax.xaxis)
        ax.legend(loc="lower right")


@dataclass(eq=False)
class PLSCVDisplay(Display):
    """The cross-validated error by number of components, with one standard error around it.

    Parameters
    ----------
    mse_path : ndarray of shape (max_components, n_folds)
    n_components : int
        The chosen number.
    """

    mse_path: Array
    n_components: int

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> Self:
        """Draw `mse_path_`.

        Parameters
        ----------
        estimator : fitted PLSCV
        ax : matplotlib Axes, optional

        Returns
        -------
        PLSCVDisplay
        """
        model = view_of(estimator, None, PLSCV, "PLSCV")[0].model
        return cls(model.mse_path_, model.n_components_).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        mean, (count, n_folds) = self.mse_path.mean(axis=1), self.mse_path.shape
        counts = np.arange(1, count + 1)
        (line,) = ax.plot(counts, mean, **styled(style, marker="o", markersize=4))
        if n_folds > 1:
            error = self.mse_path.std(axis=1, ddof=1) / n_folds**0.5
            ax.fill_between(
                counts, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0
            )
        ax.axvline(self.n_components, **GUIDE, label=f"chosen: {self.n_components}")
        ax.set(xlabel="Components", ylabel="Cross-validated mean squared error")
        ax.set_ylim(bottom=0)
        whole_ticks(ax.xaxis)
        ax.legend(loc="upper right")


def _draw_by_column(ax: Axes, values: pd.DataFrame, style: dict[str, Any]) -> None:
    positions, width = np.arange(len(values)), 0.8 / max(values.shape[1], 1)
    for i, (name, column) in enumerate(values.items()):
        if len(values) > _MOST_BARS:
            ax.plot(positions, column, **styled(style, label=name))
        else:
            ax.bar(positions - 0.4 + (i + 0.5) * width, column, width, **{"label": name} | style)
    name_ticks(ax.xaxis, values.index, _MOST_BARS if len(values) <= _MOST_BARS else 10)
