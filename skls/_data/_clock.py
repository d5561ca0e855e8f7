"""Count new times from the origin, and in the unit, of the fitted ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array, record
from ._times import CLOCK_UNITS, DAY_SLACK, DAYS, MONTH_SLACK, MONTHS, as_times, in_months
from ._vectors import as_vector, holds_text


@record("clock")
@dataclass(frozen=True)
class Clock:
    """How `read_times` turned one column into numbers."""

    kind: str  # what the column held, for a message
    origin: Array  # the one value that became zero
    unit: str | None
    on_grid: bool  # whether all times were whole

    @classmethod
    def of(
        cls, column: Any, is_datetime: bool, what: str, times: Array, unit: str | None
    ) -> "Clock":
        """From a column and what `read_times` made of it."""
        values = as_times(column, is_datetime, what)
        origin = values[[times.argmin()]]
        if unit is None and times.min() != 0:
            origin = np.zeros(1, dtype=np.int64)
        return cls(_kind(column, values), origin, unit, not (times % 1).any())

    def read(self, column: Any, is_datetime: bool, what: str) -> Array:
        """New times as numbers. Dates off the fitted grid get fractions."""
        if self.kind == "dates" and holds_text(column):
            column, is_datetime = _iso_dates(column, what), True
        values = as_times(column, is_datetime, what)
        if _kind(column, values) != self.kind:
            raise ValueError(
                f"{what} held {self.kind} in fit, and now holds {_kind(column, values)}. "
                "Convert it."
            )
        if self.unit is None:
            if values.dtype.kind in "iu" and self.origin.dtype.kind in "iu":  # exact beyond 2^53
                return (values.astype(np.int64) - self.origin.astype(np.int64)).astype(np.float64)
            return values.astype(np.float64) - self.origin
        if self.unit in MONTHS:
            months = in_months(values) - in_months(self.origin)
            return _snapped(months, MONTH_SLACK) / MONTHS[self.unit]
        if self.unit in DAYS and self.on_grid:
            days = (values - self.origin) / CLOCK_UNITS["day"]
            return _snapped(days, DAY_SLACK) / DAYS[self.unit]
        return (values - self.origin) / CLOCK_UNITS[self.unit]


def _iso_dates(column: Any, what: str) -> Array:
    """Dates as JSON carries them. Other spellings are refused: 01/02/2020 is ambiguous."""
    texts = pd.Series(np.asarray(column, dtype=object)).astype("string")
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    is_iso = dates.notna() & texts.str.match(r"\d{4}-\d\d-\d\d", na=False)
    if (is_other := texts.notna() & ~is_iso).any():
        raise ValueError(
            f"{what} held dates in fit, and now holds the text {texts[is_other].iloc[0]!r}. Write "
            "dates as 2020-01-31, or convert them with pandas.to_datetime."
        )
    return as_vector(dates)


def _snapped(positions: Array, slack: float) -> Array:
    whole = np.round(positions)
    return np.where(np.abs(positions - whole) <= slack, whole, positions)


def _kind(column: Any, values: Array) -> str:
    if isinstance(getattr(column, "dtype", None), pd.PeriodDtype):
        return f"values of type {column.dtype}"
    return {"M": "dates", "m": "durations"}.get(values.dtype.kind, "numbers")
