"""The display of marginal means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import view_of
from .._data import Column
from ._display import Axes, Display, legend_on_top, name_ticks, styled, text

_MARKERS = "osD^v<>"  # seven, so that with ten colours no two of 70 lines look alike


@dataclass(eq=False)
class MarginalMeansDisplay(Display):
    """The mean at each level of a factor with its interval, and a line for each level of others.

    Parameters
    ----------
    table : DataFrame
        One target's rows of `marginal_means`.
    target : str
    n_by : int, default=0
        How many of the index's first levels tell the lines apart.
    level : float, default=0.95
    """

    table: pd.DataFrame
    target: str
    n_by: int = 0
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        target: Column | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw `marginal_means`. A mean that is not estimable leaves a gap.

        Parameters
        ----------
        estimator : fitted regressor with a formula
        factor : str or list of str
            Along the horizontal axis: a factor, or a number whose values `at` gives.
        by : str or list of str, optional
            Further factors, with a line for each combination of their levels.
        at : dict, optional
            Values or lists of values for some columns, instead of all levels or the mean.
        level : float, default=0.95
        target : str or int, optional
            Which target, if there are several.
        ax : matplotlib Axes, optional

        Returns
        -------
        MarginalMeansDisplay
        """
        view, _ = view_of(estimator)
        if not hasattr(view.model, "marginal_means"):
            raise ValueError(f"{type(view.model).__name__} has no marginal means to draw.")
        name = view.targets[view.choose_target(target)]
        table = view.model.marginal_means(factor, by=by, at=at, level=level)
        if len(view.targets) > 1:
            if name not in table.index.get_level_values(0):
                raise ValueError(f"The equation of {name!r} lacks these factors; choose another.")
            table = table.xs(name, level=0)
        n_factors = len(factor) if isinstance(factor, list | tuple) else 1
        return cls(table, name, table.index.nlevels - n_factors, level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        index, n_by = self.table.index, self.n_by
        keys = [key if index.nlevels > 1 else (key,) for key in index]
        lines = list(dict.fromkeys(key[:n_by] for key in keys))
        levels = list(dict.fromkeys(key[n_by:] for key in keys))
        is_number = len(levels[0]) == 1 and index.get_level_values(-1).dtype.kind in "iuf"
        places = np.array([key[0] for key in levels] if is_number else range(len(levels)), float)
        step = np.diff(np.sort(places)).min() if len(places) > 1 else 1.0
        # The lines are set a little apart, or their intervals would hide each other.
        shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * step * min(0.08, 0.5 / len(lines))
        handles, place_of = [], dict(zip(levels, places))
        for number, (line, shift) in enumerate(zip(lines, shifts)):
            own = [i for i, key in enumerate(keys) if key[:n_by] == line]
            own.sort(key=lambda i: place_of[keys[i][n_by:]])
            x, rows = [place_of[keys[i][n_by:]] + shift for i in own], self.table.iloc[own]
            look = {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 5, "linewidth": 1.2}
            handles += ax.plot(x, rows["estimate"], **styled(style, **look))
            colour = handles[-1].get_color()
            ax.vlines(x, rows["ci_low"], rows["ci_high"], color=colour, linewidth=1.2)
        if not is_number:
            name_ticks(ax.xaxis, levels)
        elif len(levels) <= 8:
            ax.set_xticks(places)
        ax.set_xlim(places.min() - step / 2, places.max() + step / 2)
        ax.set_xlabel(text(tuple(index.names[n_by:])))
        ax.set_ylabel(f"Mean {text(self.target)}, with its {100 * self.level:g}% interval")
        if n_by:
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.08 * (high - low))  # for the legend's title
            legend_on_top(ax, handles, [text(line) for line in lines], tuple(index.names[:n_by]))
