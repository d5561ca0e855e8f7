"""Displays of where the rows lie in a PLS model, and how far from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._data import check_labels, warn_if_mismatched
from ..._runtime import Array
from .._display import (
    GUIDE,
    Axes,
    Display,
    legend_on_top,
    points,
    styled,
    text,
)
from ._shared import pls_view, positions_of

_MARKERS = "osD^vPX"  # they tell the classes apart in print, and past the ten colours
_MOST_CLASSES = 20
_BESIDE: dict[str, Any] = {"fontsize": "small", "frameon": False, "handlelength": 1.2}


@dataclass(eq=False)
class ScoresDisplay(Display):
    """Two components' scores, with the ellipse of Hotelling's T2 for those two.

    Parameters
    ----------
    scores : DataFrame of shape (n_samples, 2)
    radii : ndarray of shape (2,)
    level : float, default=0.95
    y : Series of shape (n_samples,), optional
        Categories or numbers that colour the rows.
    """

    scores: pd.DataFrame
    radii: Array
    level: float = 0.95
    y: pd.Series | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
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
        y : array-like of shape (n_samples,), optional
            Classes, each with a colour and a marker. More than ten numbers get a colour bar.
        components : pair of int, default=(1, 2)
        level : float, default=0.95
            The share of new, normal rows that the ellipse holds.
        ax : matplotlib Axes, optional

        Returns
        -------
        ScoresDisplay
        """
        warn_if_mismatched(X=X, y=y)
        view, X = pls_view(estimator, X)
        at, shares = positions_of(view.model, components), view.model.x_explained_variance_ratio_
        if len(at) != 2 or at[0] == at[1]:
            raise ValueError(f"components must be two different numbers, not {components}.")
        names = [f"Component {a + 1} ({shares[a]:.1%} of X)" for a in at]
        scores = pd.DataFrame(view.scores(view.read(X))[:, at], columns=names)
        classes = None if y is None else _read_classes(y, len(scores))
        return cls(scores, view.ellipse(at, level), level, classes).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        angles = np.linspace(0, 2 * np.pi, 200)
        ellipse = self.radii[:, None] * [np.cos(angles), np.sin(angles)]
        classes = self._draw_rows(ax, style)
        colour = "C3" if self.y is None else "0.3"
        label = f"$T^2$ limit, {100 * self.level:g}%"
        limit = ax.plot(*ellipse, color=colour, linewidth=1, label=label)
        ax.axhline(0, **GUIDE)
        ax.axvline(0, ymax=1 if classes else 0.92, **GUIDE)  # below a legend on top
        ax.set(xlabel=self.scores.columns[0], ylabel=self.scores.columns[1])
        if not classes:
            legend_on_top(ax, *ax.get_legend_handles_labels())
            return
        handles = classes + limit
        # Labelled afterwards, as matplotlib would leave out a name that starts with an underscore.
        legend = ax.legend(
            handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1), **_BESIDE
        )
        for shown, handle in zip(legend.get_texts(), handles):
            shown.set_text(str(handle.get_label()))
        if self.y is not None and self.y.name is not None:
            legend.set_title(text(self.y.name))
            legend.get_title().set_fontsize("small")

    def _draw_rows(self, ax: Axes, style: dict[str, Any]) -> list[Any]:
        """Returns a line for each class."""
        scores, lines = self.scores.to_numpy(), []
        if self.y is None:
            ax.plot(*scores.T, **points(style))
        elif isinstance(self.y.dtype, pd.CategoricalDtype):
            for code, name in enumerate(self.y.cat.categories):
                own = {"marker": _MARKERS[code % len(_MARKERS)], "label": text(name)}
                rows = scores[self.y.cat.codes.to_numpy() == code]
                lines += ax.plot(*rows.T, **points(styled(style, **own)))
        else:
            dots = ax.scatter(*scores.T, **{"c": self.y, "s": 16} | style)
            ax.figure.colorbar(dots, ax=ax, label="" if self.y.name is None else text(self.y.name))
        return lines


@dataclass(eq=False)
class T2QDisplay(Display):
    """Each row's distance within the model against its distance from it, with both limits.

    Right of the T2 limit a row is extreme; above the Q limit it has features that the model lacks.

    Parameters
    ----------
    distances : DataFrame of shape (n_samples, 2)
        Columns `t2` and `q`, indexed by the rows' labels.
    t2_limit, q_limit : float
    level : float, default=0.95
    n_labels : int, default=5
    """

    distances: pd.DataFrame
    t2_limit: float
    q_limit: float
    level: float = 0.95
    n_labels: int = 5

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        level: float = 0.95,
        new_rows: bool | None = None,
        n_labels: int = 5,
        ax: Axes | None = None,
    ) -> Self:
        """Draw `q_residuals` against `hotelling_t2`.

        Parameters
        ----------
        estimator : fitted PLS estimator
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
            The share of normal rows that stays below each limit.
        new_rows : bool, optional
            Whether to draw Q's limit for new rows, or that for the training rows. By default the
            rows count as new unless most of their scores are among the model's `x_scores_`.
        n_labels : int, default=5
            How many of the rows farthest beyond a limit to name, by X's index or by position. A
            name that would cover another is left out.
        ax : matplotlib Axes, optional

        Returns
        -------
        T2QDisplay

        Examples
        --------
        >>> import skls
        >>> X, Y = skls.datasets.load_tecator(return_X_y=True)
        >>> model = skls.SIMPLSPLS(10).fit(X, Y["fat"])
        >>> skls.plot.T2QDisplay.from_estimator(model, X).distances.shape
        (215, 2)
        """
        if not isinstance(n_labels, Integral) or n_labels < 0:
            raise ValueError(f"n_labels must be a whole number, zero or more, not {n_labels!r}.")
        index = X.index if isinstance(X, pd.DataFrame) else None
        view, X = pls_view(estimator, X)
        model = view.model
        table = view.read(X)
        distances = pd.DataFrame({"t2": model.hotelling_t2(X), "q": model.q_residuals(X)}, index)
        if model.n_components_ >= min(model.n_features_in_, view.n_obs - 1):
            raise ValueError(
                f"With {model.n_components_} components the model rebuilds its rows exactly, so Q "
                "has no limit. Fit fewer, or look at hotelling_t2 alone."
            )
        if new_rows is None:
            new_rows = not _are_training_rows(model, view.scores(table))
        limits = model.hotelling_t2_limit(level), model.q_residuals_limit(level, new_rows=new_rows)
        return cls(distances, *limits, level, n_labels).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        t2, q = self.distances["t2"].to_numpy(), self.distances["q"].to_numpy()
        percent = f"{100 * self.level:g}%"
        ax.plot(t2, q, **points(style))
        lines = [
            ax.axvline(self.t2_limit, linestyle="--", color="C3", linewidth=1),
            ax.axhline(self.q_limit, linestyle="-.", color="C3", linewidth=1),
        ]
        ax.set(xlabel="Hotelling's $T^2$", ylabel="Q residual")
        ax.set_xlim(0, 1.08 * max(t2.max(), self.t2_limit) or 1)
        ax.set_ylim(0, 1.08 * max(q.max(), self.q_limit) or 1)
        ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
        ax.legend(lines, [f"$T^2$ limit, {percent}", f"Q limit, {percent}"], fontsize="small")
        self._name_farthest(ax, np.column_stack([t2, q]))

    def _name_farthest(self, ax: Axes, places: Array) -> None:
        excess = (places / np.maximum([self.t2_limit, self.q_limit], 1e-300)).max(axis=1)
        shares, taken = places / [ax.get_xlim()[1], ax.get_ylim()[1]], np.empty((0, 2))
        for row in np.argsort(-excess)[: min(self.n_labels, np.count_nonzero(excess > 1))]:
            to_limit = self.t2_limit / ax.get_xlim()[1] - shares[row, 0]
            on_left = shares[row, 0] > 0.7 or 0 < to_limit < 0.1
            centre = shares[row] + [-0.04 if on_left else 0.04, 0]  # of a short name
            if (np.abs(taken - centre) < [0.08, 0.04]).all(axis=1).any():
                continue
            taken = np.vstack([taken, centre])
            ax.annotate(
                text(self.distances.index[row]),
                places[row],
                (-3 if on_left else 3, 3),
                textcoords="offset points",
                ha="right" if on_left else "left",
                fontsize="small",
            )


def _are_training_rows(model: Any, scores: Array) -> bool:
    """Whether most are. Single precision hides the rounding by which equal scores differ."""
    if not hasattr(model, "x_scores_"):
        return False
    trained = model.x_scores_[:, 0]
    unit = np.abs(trained).max() or 1.0
    given, known = ((values / unit).astype(np.float32) for values in (scores[:, 0], trained))
    return bool(np.isin(given, known).mean() > 0.5)


def _read_classes(y: Any, n_rows: int) -> pd.Series:
    """As categories, or as numbers if they are many."""
    labels = pd.Series(check_labels(y, n_rows, "y"), name=getattr(y, "name", None))
    count = labels.nunique()
    if labels.dtype.kind in "iuf" and count > 10:
        return labels.astype(float)
    if count > _MOST_CLASSES:
        raise ValueError(
            f"y has {count} classes, but only {_MOST_CLASSES} can be told apart. Merge some."
        )
    return labels.astype("category").cat.remove_unused_categories()
