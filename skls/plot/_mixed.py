"""Displays for the mixed model."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from .._base import GroupView, view_of
from .._data import Column, locate
from ._display import GUIDE, Axes, Display, draw_intervals, legend_on_top, points, styled, text

_MOST_LINES = 200
_FAINT_DOTS: dict[str, Any] = {"color": "0.82", "markersize": 2.5, "zorder": 1}
_MOST_NAMED = 10  # as many as there are colours


def _view(estimator: Any, X: Any = None) -> tuple[GroupView, Any]:
    view, X = view_of(estimator, X, GroupView, "mixed")
    if not view.model.effects_covs_:
        raise ValueError("The model has no random effects to show; fit it with groups.")
    return view, X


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
        cls,
        estimator: Any,
        *,
        effect: Column = 0,
        level: float = 0.95,
        ax: Axes | None = None,
        factor: str | None = None,
    ) -> Self:
        """Draw `random_effects_table`.

        Parameters
        ----------
        estimator : fitted mixed model
        effect : str or int, default=0
            A name or position in `effect_names_`.
        level : float, default=0.95
        ax : matplotlib Axes, optional
        factor : str, optional
            Which grouping factor, if there are several.

        Returns
        -------
        RandomEffectsDisplay
        """
        view, _ = _view(estimator)
        names = list(view.model.effects_covs_[view.factor(factor)])
        name = names[locate(effect, names, "effect", "the effects")]
        table = view.model.random_effects_table(level, factor).xs(name, level="effect")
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
        y: ArrayLike | None = None,
        column: Column | None = None,
        *,
        highlight: list[Any] | None = None,
        groups: ArrayLike | None = None,
        ax: Axes | None = None,
        factor: str | None = None,
    ) -> Self:
        """Draw the lines, with all other columns at their means and the data adjusted to them.

        Of the groups that are not highlighted, the first 200 are drawn.

        Parameters
        ----------
        estimator : fitted mixed model
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
        column : str or int, optional
            By default the first random slope, or else the first regressor.
        highlight : list, optional
            Labels of up to ten groups to name; by default the three farthest outliers.
        groups : array-like of shape (n_samples,), optional
            If the model has no `group_column`.
        ax : matplotlib Axes, optional
        factor : str, optional
            Which grouping factor, if there are several.

        Returns
        -------
        GroupLinesDisplay
        """
        view, X = _view(estimator, X)
        table, Y, given = view.read_all(X, y, {"groups": groups})
        if Y is None:
            raise ValueError("Lines need y, or a model whose formula has a left side that X holds.")
        data, name = view.lines(table, Y, column, given["groups"], view.factor(factor))
        labels = set(data["group"])
        if highlight is None:
            highlight = [
                g for g in view.model.outliers(view.factor(factor)).index[:3] if g in labels
            ]
        if len(highlight) > _MOST_NAMED or not all(g in labels for g in highlight):
            raise ValueError(
                f"highlight must list at most {_MOST_NAMED} of the groups in the data."
            )
        return cls(data, name, view.targets[0], list(highlight)).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        data, handles = self.data.sort_values("x"), []
        others = self.data["group"].drop_duplicates()
        others = others[~others.isin(self.highlight)][:_MOST_LINES]
        shown = data[data["group"].isin([*others, *self.highlight])].groupby("group")
        for label in [*others, *self.highlight]:
            rows, named = shown.get_group(label), label in self.highlight
            colour = f"C{self.highlight.index(label)}" if named else "0.65"
            width = 1.5 if named else 1.0
            line = ax.plot(
                rows["x"], rows["fitted"], **styled(style, color=colour, linewidth=width)
            )
            dots = {"color": colour, "markersize": 4.5} if named else _FAINT_DOTS
            ax.plot(rows["x"], rows["y"], "o", **dots)
            if named:
                handles += line
        ends = data.drop_duplicates("x")
        handles += ax.plot(ends["x"], ends["population"], color="black", linewidth=2)
        legend_on_top(ax, handles, [*map(text, self.highlight), "population"])
        ax.set(xlabel=text(self.column), ylabel=text(self.target))


@dataclass(eq=False)
class OutlierMapDisplay(Display):
    """How unusual each group's line is, against how much the group scatters around it.

    Under ``tails="rows"`` it shows each row's residual, and names the rows of least weight.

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
    def from_estimator(
        cls,
        estimator: Any,
        *,
        n_labels: int = 3,
        ax: Axes | None = None,
        factor: str | None = None,
    ) -> Self:
        """Draw the two parts of each group's distance.

        Parameters
        ----------
        estimator : fitted mixed model
        n_labels : int, default=3
            How many of the farthest groups to name.
        ax : matplotlib Axes, optional
        factor : str, optional
            Which grouping factor, if there are several.

        Returns
        -------
        OutlierMapDisplay
        """
        return cls(_view(estimator)[0].model.outliers(factor), n_labels).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        table = self.table
        if "residual" in table:
            x, y = table.index, table["residual"]
            ax.axhline(0, **GUIDE)
            ax.set(xlabel="Row", ylabel="Residual over its scale")
        else:
            x, y = table["random_effects"], table["within_group"] / table["n_rows"]
            ax.set(
                xlabel="Distance of the random effects", ylabel="Distance within the group, per row"
            )
        ax.plot(x, y, **points(style))
        for label, *at in zip(table.index[: self.n_labels], x, y):
            ax.annotate(text(label), (at[0], at[1]), xytext=(4, 4), textcoords="offset points")
        ax.margins(0.1)
