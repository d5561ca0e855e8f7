"""Times and dates as numbers."""

from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array
from ._vectors import as_vector, to_numbers, warn_if_labels

CLOCK_UNITS = {
    name: pd.Timedelta(1, name).to_timedelta64()
    for name in ["day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond"]
}
_DAY = CLOCK_UNITS["day"]
_MONTH = np.timedelta64(1, "M")
#: The calendar's units, and how far a date may lie from their grid.
MONTHS, MONTH_SLACK = {"year": 12, "quarter": 3, "month": 1}, 0.13
DAYS, DAY_SLACK = {"week": 7, "day": 1}, 1.001 / 24


def read_times(column: Any, is_datetime: bool, what: str) -> tuple[Array, str | None]:
    """Times as numbers, and the unit that dates were converted to.

    Dates on a calendar's grid count its steps. Otherwise the unit is the coarsest from days down
    that does not exceed the median step between times.
    """
    values = as_times(column, is_datetime, what)
    if values.dtype.kind not in "mM":
        large = values.dtype.kind in "iu" and values.max() > 2**53
        return (values - values.min() if large else values).astype(np.float64), None
    distinct, codes = np.unique(values, return_inverse=True)
    times, unit = _on_the_calendar(distinct) or _on_the_clock(distinct)
    return times[codes], unit


def as_times(column: Any, is_datetime: bool, what: str) -> Array:
    """Finite numbers, or numpy's dates or durations."""
    values = as_vector(column)
    if is_datetime and values.dtype.kind == "O":
        parsed = pd.Series(values.tolist())
        values = as_vector(parsed if parsed.dtype.kind == "m" else pd.to_datetime(parsed, utc=True))
    if values.dtype.kind not in "mM":
        values = to_numbers(values, what)
        warn_if_labels(
            column, what, "Convert it with pandas.to_datetime if it holds dates, or to float."
        )
    if not (good := np.isfinite(values)).all():
        raise ValueError(f"{what} has a missing or infinite time in row {good.argmin()}.")
    return values


def in_months(dates: Array) -> Array:
    """Months since 1970, with the fraction that has passed of each date's own."""
    months = dates.astype("M8[M]")
    start, end = months.astype("M8[D]"), (months + _MONTH).astype("M8[D]")
    return months.astype(np.int64) + (dates - start) / (end - start)


def _on_the_calendar(dates: Array) -> tuple[Array, str] | None:
    """Months differ in length, their ends shift with weekends, and days with summer time."""
    grids = [((dates - dates[0]) / _DAY, DAY_SLACK, DAYS)]
    if dates.dtype.kind == "M":
        months = in_months(dates)
        grids.insert(0, (months - months[0], MONTH_SLACK, MONTHS))
    for positions, slack, units in grids:
        whole = np.round(positions)
        if len(whole) > 1 and np.abs(positions - whole).max() <= slack and np.diff(whole).all():
            unit = next(name for name, length in units.items() if not (whole % length).any())
            return whole / units[unit], unit
    return None


def _on_the_clock(times: Array) -> tuple[Array, str]:
    steps = np.diff(times)
    typical = np.sort(steps)[len(steps) // 2] if len(steps) else _DAY
    unit = next(name for name, length in CLOCK_UNITS.items() if length <= typical)
    return (times - times[0]) / CLOCK_UNITS[unit], unit
