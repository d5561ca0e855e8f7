"""Displays by the number of components."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base import view_of
from ..._runtime import Array
from ...pls import PLSCV
from .._display import GUIDE, Axes, Display, styled, whole_ticks
from ._shared import pls_view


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
        model = pls_view(estimator)[0].model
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
