"""pandas' scalars as builtins, since labels keep their type and pickles hold nothing of pandas."""

import datetime
from collections.abc import Callable
from itertools import chain
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ._labels import object_array

_TAG = "__labels__"
_KINDS = (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval)
_CONTAINERS: dict[str, Callable[[list[Any]], Any]] = {
    "dict": dict,
    "array": object_array,
    "Index": pd.Index,
    "Series": pd.Series,
}


def store_labels(value: Any) -> Any:
    """Replace such labels, and the arrays and dicts that they are entries or keys of, by tagged
    dicts, through a flattened state.

    So is a dict with any key but text: skops writes keys as JSON, which refuses tuples and dates,
    and reads False back as True.
    """
    has_other_keys = type(value) is dict and not all(isinstance(key, str) for key in value)
    if has_other_keys or (isinstance(value, dict) and _needs_storing(list(value))):
        return {_TAG: "dict", "parts": store_labels(list(value.items()))}
    if type(value) is dict:
        return {key: store_labels(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(store_labels, value))
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        if _needs_storing(value.tolist()):
            return {_TAG: "array", "parts": store_labels(value.tolist())}
    elif isinstance(value, _KINDS):
        return {_TAG: type(value).__name__, "parts": _parts(value)}
    elif isinstance(value, pd.Index | pd.Series):  # a parameter, as in features=X.columns[:3]
        kind = "Index" if isinstance(value, pd.Index) else "Series"
        return {_TAG: kind, "parts": store_labels(value.tolist())}
    elif _has_foreign_zone(value):
        return {_TAG: "datetime", "parts": _parts(pd.Timestamp(value))}
    return value


def open_labels(value: Any) -> Any:
    """Undo `store_labels`."""
    if type(value) in (list, tuple):
        return type(value)(map(open_labels, value))
    if type(value) is not dict:
        return value
    if _TAG not in value:
        return {key: open_labels(item) for key, item in value.items()}
    kind, parts = value[_TAG], open_labels(value["parts"])
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](parts)
    if kind == "Timestamp":
        return _timestamp(*parts)
    if kind == "datetime":
        return _timestamp(*parts).to_pydatetime()
    if kind == "Period":
        return pd.Period(ordinal=parts[0], freq=parts[1])
    return {"Timedelta": pd.Timedelta, "Interval": pd.Interval}[kind](*parts)


def _needs_storing(labels: list[Any]) -> bool:
    """By their types where that tells, as there may be millions."""
    kinds = set(map(type, labels))
    if any(issubclass(kind, _KINDS) for kind in kinds):
        return True
    if datetime.datetime in kinds and any(map(_has_foreign_zone, labels)):
        return True
    if tuple not in kinds:
        return False
    tuples = (label for label in labels if type(label) is tuple)
    return _needs_storing(list(chain.from_iterable(tuples)))


def _has_foreign_zone(label: Any) -> bool:
    """Whether it is one of Python's dates with a zone of pytz or dateutil, as pandas gives them."""
    if type(label) is not datetime.datetime:
        return False
    return not isinstance(label.tzinfo, datetime.timezone | ZoneInfo | None)


def _parts(label: Any) -> list[Any]:
    if isinstance(label, pd.Timestamp):  # a zone without a name is kept by its offset
        name = getattr(label.tz, "key", None) or getattr(label.tz, "zone", None)
        return [(label.tz_convert("UTC") if name else label).isoformat(), name]
    if isinstance(label, pd.Period):
        return [label.ordinal, label.freqstr]
    if isinstance(label, pd.Interval):
        return store_labels([label.left, label.right, label.closed])
    return [label.to_timedelta64()]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
