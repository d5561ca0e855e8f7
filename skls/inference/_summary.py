"""A fitted model's report, as text and as HTML."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What a regressor's `summary` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    title : str
    table : DataFrame
        Columns `estimate`, `std_error`, `statistic`, `p_value`, `ci_low` and `ci_high`, indexed by
        term, or by target and term. Terms that are not estimable have NaN for all but the first.
    stats : dict
        Statistics of the fit.
    details : dict of str to DataFrame
        Further tables, such as variance components.
    level : float
        Confidence level of the intervals.
    df : Series
        The degrees of freedom of each term's test, indexed like `table`.
    notes : list of str
        What a reader should know before trusting the table.
    """

    title: str
    table: pd.DataFrame
    stats: dict[str, Any]
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    level: float = 0.95
    df: pd.Series | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        cells = [f"{name:<18}{_format(value):>12}" for name, value in self.stats.items()]
        half = -(-len(cells) // 2)
        right = cells[half:] + [""]
        lines = [self.title, "=" * len(self.title)]
        if all(len(cell) <= 38 for cell in cells):
            cells = [f"{a:<34}    {b}".rstrip() for a, b in zip(cells[:half], right)]
        lines += cells
        for heading, frame in self._tables().items():
            lines += ["", heading, frame.to_string(float_format=_format, index_names=False)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(str(name))}</th><td>{escape(_format(value))}</td></tr>"
            for name, value in self.stats.items()
        )
        parts = [f"<h4>{escape(self.title)}</h4>", f"<table>{rows}</table>"]
        for heading, frame in self._tables().items():
            parts += [f"<p>{escape(heading)}</p>", frame.to_html(float_format=_format, escape=True)]
        return "<div>" + "\n".join(parts) + "</div>"

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {f"Coefficients, with {100 * self.level:g}% intervals": self.table, **self.details}


def _format(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return ", ".join(map(_format, value.tolist()))
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
