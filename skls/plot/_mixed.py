"""Displays for the mixed model."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base import unwrap
from .._data import Column, Rows, locate
from ..mixed import LaplaceMixedModel
from ._display import Axes, Display, draw_intervals, legend_on_top, points, styled, text

_MOST_LINES = 200
_FAINT_DOTS: dict[str, Any] = {"color": "0.82", "markersize": 2.5, "zorder": 1}
_MOST_NAMED = 10  # as many as there are colours


def _model(estimator: Any, X: Any = None) -> tuple[LaplaceMixedModel, Any]:
    model, X = unwrap(estimator, X, LaplaceMixedModel, "LaplaceMixedModel")
    if not model.effect_names_:
        raise ValueError("The model has no random effects to show; fit it with groups.")
    return model, X


@dataclass(eq=False)
class RandomEffectsDisplay(Display):
    """One random effect of every group, sorted, with intervals.

    Parameters
    ----------
    table : DataFrame
        One effect's rows of `random_effects_table`.
    effect : str
    level : float, default=0.95
    """

    table: pd.DataFrame
    effect: str
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, effect: Column = 0, level: float = 0.95, ax: Axes | None = None
    ) -> Self:
        """Draw `random_effects_table`.

        Parameters
        ----------
        estimator : fitted LaplaceMixedModel
        effect : str or int, default=0
            A name or position in `effect_names_`.
        level : float, default=0.95
        ax : matplotlib Axes, optional

        Returns
        -------
        RandomEffectsDisplay
        """
        model, _ = _model(estimator)
        name = model.effect_names_[locate(effect, model.effect_names_, "effect", "the effects")]
        table = model.random_effects_table(level).xs(name, level="effect")
        return cls(table.sort_values("estimate", ascending=False), name, level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        draw_intervals(ax, self.table, style)
        ax.tick_params(axis="y", labelsize="small")
        ax.set_xlabel(f"Random {text(self.effect)}, with its {100 * self.level:g}% interval")


@dataclass(eq=False)
class GroupLinesDisplay(Display):
    """The data along one column, with each group's line and the population's.

    Parameters
    ----------
    data : DataFrame
        Columns `group`, `x`, `y`, `fitted` and `population`.
    column, target : str
    highlight : list
        The groups to colour and name.
    """

    data: pd.DataFrame
    column: str
    target: str
    highlight: list[Any]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        column: Column | None = None,
        *,
        highlight: list[Any] | None = None,
        groups: ArrayLike | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the lines, with all other columns at their means and the data adjusted to them.

        Of the groups that are not highlighted, the first 200 are drawn.

        Parameters
        ----------
        estimator : fitted LaplaceMixedModel
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        column : str or int, optional
            By default the first random slope, or else the first regressor.
        highlight : list, optional
            Labels of up to ten groups to name; by default the three farthest outliers.
        groups : array-like of shape (n_samples,), optional
            If the model has no `group_column`.
        ax : matplotlib Axes, optional

        Returns
        -------
        GroupLinesDisplay
        """
        model, X = _model(estimator, X)
        table, slopes = model._read_new(X), model._effects_.basis.slopes
        labels, used = model._roles_.groups(table, groups), slopes + model._roles_.features
        if labels is None or not (used or column is not None):
            raise ValueError("Lines need the groups that fit was given, and a column to run along.")
        j = used[0] if column is None else locate(column, table.names, "column")
        if highlight is None:
            highlight = [g for g in model.outliers().index[:3] if g in labels]
        if len(highlight) > _MOST_NAMED or not all(g in labels for g in highlight):
            raise ValueError(
                f"highlight must list at most {_MOST_NAMED} of the groups in the data."
            )
        held = np.zeros((table.n_rows, table.n_columns))
        held[:, used] = table.finite(used).mean(axis=0)
        held[:, j] = table.finite([j])[:, 0]
        Z, positions = model._locate(table, groups)
        errors = Rows(table, y).targets.finite()[:, 0] - model._linear_part(table)[:, 0]
        errors -= model._effects_.of_rows(Z, positions)
        population = held @ model.coef_ + model.intercept_
        own = model._effects_.of_rows(model._effects_.basis(held[:, slopes]), positions)
        data = {"group": labels, "x": held[:, j], "y": population + own + errors}
        frame = pd.DataFrame(data | {"fitted": population + own, "population": population})
        return cls(frame, table.names[j], model._target_names_[0], list(highlight)).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        data, handles = self.data.sort_values("x"), []
        others = self.data["group"].drop_duplicates()
        others = others[~others.isin(self.highlight)][:_MOST_LINES]
        shown = data[data["group"].isin([*others, *self.highlight])].groupby("group")
        for label in [*others, *self.highlight]:
            rows, named = shown.get_group(label), label in self.highlight
            colour = f"C{self.highlight.index(label)}" if named else "0.65"
            line = ax.plot(
                rows["x"], rows["fitted"], **styled(style, color=colour, linewidth=1 + named / 2)
            )
            dots = {"color": colour, "markersize": 4.5} if named else _FAINT_DOTS
            ax.plot(rows["x"], rows["y"], "o", **dots)
            handles += line * named
        ends = data.iloc[[0, -1]]
        handles += ax.plot(ends["x"], ends["population"], color="black", linewidth=2)
        legend_on_top(ax, handles, [*map(text, self.highlight), "population"])
        ax.set(xlabel=text(self.column), ylabel=text(self.target))


@dataclass(eq=False)
class OutlierMapDisplay(Display):
    """How unusual each group's line is, against how much the group scatters around it.

    Parameters
    ----------
    table : DataFrame
        As from `outliers`.
    n_labels : int, default=3
        How many of the first groups to name.
    """

    table: pd.DataFrame
    n_labels: int = 3

    @classmethod
    def from_estimator(cls, estimator: Any, *, n_labels: int = 3, ax: Axes | None = None) -> Self:
        """Draw the two parts of each group's distance.

        Parameters
        ----------
        estimator : fitted LaplaceMixedModel
        n_labels : int, default=3
            How many of the farthest groups to name.
        ax : matplotlib Axes, optional

        Returns
        -------
        OutlierMapDisplay
        """
        return cls(_model(estimator)[0].outliers(), n_labels).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        x, y = self.table["random_effects"], self.table["within_group"] / self.table["n_rows"]
        ax.plot(x, y, **points(style))
        for label, *at in list(zip(self.table.index, x, y))[: self.n_labels]:
            ax.annotate(text(label), (at[0], at[1]), xytext=(4, 4), textcoords="offset points")
        ax.margins(0.1)
        ax.set(xlabel="Distance of the random effects", ylabel="Distance within the group, per row")
