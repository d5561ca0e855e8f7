"""What the displays share: finding axes, and labelling them with users' names."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.9, "linestyle": "--", "zorder": 0}


class Display(ABC):
    """Holds the data of one picture."""

    def plot(self, ax: Axes | None = None, **style: Any) -> Self:
        """Draw.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        **style
            Passed to the matplotlib call that draws the data.

        Returns
        -------
        self
            With the attributes `ax_` and `figure_`.
        """
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                message = "skls.plot needs matplotlib. Install skls with its extra 'plot'."
                raise ImportError(message) from error
            ax = pyplot.subplots(layout="constrained")[1]
        self._draw(ax, style)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: Axes, style: dict[str, Any]) -> None: ...


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The user's keywords for lines over ours, whichever of matplotlib's aliases they use."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(style, Line2D)


def points(style: dict[str, Any]) -> dict[str, Any]:
    """`styled` for markers without a line."""
    return styled(style, marker="o", markersize=4, linestyle="", alpha=0.75)


def text(name: Any) -> str:
    """A name as a label. Dollar signs would start mathematics."""
    parts = name if isinstance(name, tuple) else (name,)
    return ": ".join(map(str, parts)).replace("$", r"\$")


def name_ticks(axis: Any, names: Sequence[Any], most: int = 30) -> None:
    """Label the positions 0, 1, ...; only some, if they are many."""
    positions = range(0, len(names), -(-len(names) // most) or 1)
    labels = [text(names[i]) for i in positions]
    crowded = axis.axis_name == "x" and len(labels) * max(map(len, labels), default=0) > 30
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(positions, labels, **slant)


def legend_on_top(ax: Axes, handles: list[Any], labels: list[str], title: Any = None) -> None:
    """In room that is added above the data."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.075 * (high - low) * -(-len(labels) // 4))
    spacing = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 1.0}
    legend = ax.legend(
        handles, labels, loc="upper center", ncols=4, fontsize="small", frameon=False, **spacing
    )
    if title is not None:
        legend.set_title(text(title))
        legend.get_title().set_fontsize("small")


def whole_ticks(axis: Any) -> None:
    """For counts."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_intervals(ax: Axes, table: pd.DataFrame, style: dict[str, Any]) -> None:
    """One row per `estimate`, with a bar from `ci_low` to `ci_high`, from the top down."""
    positions = np.arange(len(table))
    (line,) = ax.plot(
        table["estimate"], positions, **styled(style, marker="o", markersize=4, linestyle="")
    )
    ax.hlines(positions, table["ci_low"], table["ci_high"], color=line.get_color(), linewidth=1.2)
    ax.axvline(0, **GUIDE)
    name_ticks(ax.yaxis, table.index)
    margin = max(0.6, len(table) / 50)
    ax.set_ylim(len(table) - 1 + margin, -margin)
