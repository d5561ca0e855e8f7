"""Group labels and times."""

from typing import Any

import numpy as np
import pandas as pd

from ._table import as_vector, to_numbers
from .linalg._arrays import Array

_TIME_UNITS = {
    name: pd.Timedelta(1, name).to_timedelta64()
    for name in ["day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond"]
}


def check_labels(values: Any, n_rows: int, what: str) -> Array:
    """One label per row, none of them missing."""
    labels = as_vector(values)
    if labels.shape == (n_rows, 1):
        labels = labels[:, 0]
    if labels.shape != (n_rows,):
        raise ValueError(f"{what} has shape {labels.shape}, but X has {n_rows} rows.")
    missing = ~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels)
    if missing.any():
        raise ValueError(
            f"{what} has a missing label (NaN, None or infinity) in row {missing.argmax()}. "
            "Every row needs one; drop such rows."
        )
    return labels


def encode(labels: Array) -> tuple[Array, Array]:
    """Each row's position among the distinct labels, and those labels, sorted."""
    codes, distinct = pd.factorize(labels, sort=True)
    return codes, np.asarray(distinct)


def look_up(labels: Array, known: Array) -> Array:
    """Each label's position in `known`, or -1."""
    codes, distinct = pd.factorize(labels)
    ours, theirs = np.asarray(distinct), known
    if ours.dtype != theirs.dtype and "M" not in (ours.dtype.kind, theirs.dtype.kind):
        # Python compares integers with floats exactly, which numpy does not.
        positions = {label: i for i, label in enumerate(theirs.tolist())}
        return np.array([positions.get(label, -1) for label in ours.tolist()], dtype=np.intp)[codes]
    return pd.Index(theirs).get_indexer(ours)[codes]


def read_times(values: Array, is_datetime: bool, what: str) -> tuple[Array, str | None]:
    """Times as numbers, and the unit that dates were converted to.

    The unit is the coarsest from days down that does not exceed the median step between times.
    """
    if is_datetime and values.dtype.kind not in "mM":
        values = as_vector(_parsed(pd.Series(values.tolist())))
    if not is_datetime:
        values = to_numbers(values, what)
    if not (good := np.isfinite(values)).all():
        raise ValueError(f"{what} has a missing or infinite time in row {good.argmin()}.")
    if not is_datetime:
        large = values.dtype.kind in "iu" and values.max() > 2**53
        return (values - values.min() if large else values).astype(np.float64), None
    steps = np.diff(np.unique(values))
    typical = np.sort(steps)[len(steps) // 2] if len(steps) else _TIME_UNITS["day"]
    unit = next(name for name, length in _TIME_UNITS.items() if length <= typical)
    return (values - values.min()) / _TIME_UNITS[unit], unit


def _parsed(values: pd.Series) -> pd.Series:
    return values if values.dtype.kind == "m" else pd.to_datetime(values, utc=True)
