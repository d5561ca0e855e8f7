"""Earlier and later values of a column, found by time and not by position."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from .._data import Column, Table, check_labels, encode, times_in
from .._runtime import Array, warn
from ..exceptions import InputWarning

_TOLERANCE = 1e-6  # in steps, for the rounding of times such as 2001 + 1 / 12


def lag(
    data: Any,
    column: Column,
    k: int = 1,
    *,
    time: Column,
    by: Column | Sequence[Column] | None = None,
) -> Any:
    """Give each row the value that its unit had `k` steps of time earlier.

    Call it on the whole panel, before any split into folds, which would cut the units' histories.

    Parameters
    ----------
    data : DataFrame or ndarray
        Its rows may be in any order.
    column : str or int
        The values, of any type. Truth values become 0 and 1.
    k : int, default=1
        A negative one gives later values.
    time : str or int
        The column of times. A step is 1 for numbers, the unit of periods, and one category of an
        ordered categorical. For dates it is the longest of year, quarter, month, week and day
        that all of them are whole multiples apart, as in `GLSRegressor`.
    by : str, int or list of them, optional
        The columns that tell the units apart. By default the rows are one series.

    Returns
    -------
    Series or ndarray
        Of the same library as `data`, in the order of its rows. Where the unit has no row at that
        time the value is missing: NaN, or null in polars.

    Examples
    --------
    >>> import pandas as pd
    >>> from skls.preprocessing import lag
    >>> data = pd.DataFrame({"firm": list("aaab"), "year": [1, 2, 4, 5], "x": [10, 20, 40, 50]})
    >>> lag(data, "x", time="year", by="firm").tolist()
    [nan, 10.0, nan, nan]
    """
    if not isinstance(k, Integral) or isinstance(k, bool):
        raise ValueError(f"k must be a whole number of steps, not {k!r}.")
    table = Table(data, "data")
    if isinstance(data, pd.DataFrame) and time in data.index.names and time not in data.columns:
        raise ValueError(f"time names {time!r}, which is in the index. Pass data.reset_index().")
    j, t = table.locate(column, "column"), table.locate(time, "time")
    if not table.n_rows:
        raise ValueError("data has no rows.")
    units = _units(table, by)
    codes, times = pd.factorize(times_in(table, t), sort=True)
    cells = pd.Index(units * len(times) + codes)
    if not cells.is_unique:
        raise ValueError(_why_repeated(cells, table.names[t], by))
    earlier = pd.Index(times).get_indexer(times - int(k), "nearest", tolerance=_TOLERANCE)[codes]
    rows = cells.get_indexer(np.where(earlier < 0, -1, units * len(times) + earlier))
    if np.asarray(pd.isna(table.column(j)))[rows[rows >= 0]].all():
        warn(_why_all_missing(table.names[j], table.names[t], k, units, times[codes]), InputWarning)
    return _taken(table, j, rows)


def _units(table: Table, by: Any) -> Array:
    """A code for each row's combination of labels."""
    units = np.zeros(table.n_rows, dtype=np.int64)
    if by is None:
        return units
    for column in by if isinstance(by, list | tuple) else [by]:
        j = table.locate(column, "by")
        what = f"The column {table.names[j]!r} in by"
        codes, labels = encode(check_labels(table.column(j), table.n_rows, what))
        units = pd.factorize(units * len(labels) + codes)[0]
    return units


def _why_repeated(cells: pd.Index, time: str, by: Any) -> str:
    second = cells.duplicated().argmax()
    first = np.argmax(cells == cells[second])
    message = f"The time column {time!r} has the same time in rows {first} and {second}"
    if by is None:
        return f"{message}. For a panel, name the unit with by=."
    return f"{message}, which share their {by!r}. Drop or combine such rows, or add a column to by."


def _why_all_missing(name: str, time: str, k: int, units: Array, times: Array) -> str:
    order = np.lexsort([times, units])
    gaps = np.diff(times[order])[np.diff(units[order]) == 0]
    message = f"No row has a value of {name!r} at lag {k}, so the result is all NaN."
    if not gaps.size:
        return f"{message} No unit has two rows; check by."
    return (
        f"{message} A unit's closest times in {time!r} are {gaps.min():g} step(s) apart. Choose k "
        "in such steps, or number the periods 1, 2, 3."
    )


def _taken(table: Table, j: int, rows: Array) -> Any:
    """These rows of a column, in the library of the data. A row of -1 is missing."""
    data = table.data
    if table.labels and not isinstance(data, pd.DataFrame):
        frame = nw.from_native(data, eager_only=True)[:, [j]]
        if frame.schema.dtypes()[0] == nw.Boolean:
            frame = frame.select(nw.all().cast(nw.Float64))
        padded = nw.concat([frame[:1].select(nw.all().shift(1)), frame])  # a missing value first
        return padded[rows + 1][:, 0].to_native()
    values = table.column(j)
    if values.dtype.kind == "b":
        values = pd.Series(values).to_numpy(float, na_value=np.nan)
    taken = pd.api.extensions.take(values, rows, allow_fill=True)
    return pd.Series(taken, data.index, name=table.labels[j]) if table.labels else taken
