"""pandas' scalars as builtins, since labels keep their type and pickles hold nothing of pandas."""

from typing import Any

import numpy as np
import pandas as pd

from .._data import object_array

_TAG = "__pandas__"
_KINDS = (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval)


def store_labels(value: Any) -> Any:
    """Replace arrays of such labels by tagged dicts, through a flattened state."""
    if type(value) is dict:
        return {key: store_labels(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(store_labels, value))
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        if any(issubclass(kind, _KINDS) for kind in set(map(type, value))):
            return {_TAG: "array", "parts": store_labels(value.tolist())}
    elif isinstance(value, _KINDS):
        return {_TAG: type(value).__name__, "parts": _parts(value)}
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
    if kind == "Timestamp":
        return pd.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pd.Timestamp(parts[0])
    if kind == "array":
        return object_array(parts)
    return {"Timedelta": pd.Timedelta, "Period": pd.Period, "Interval": pd.Interval}[kind](*parts)


def _parts(label: Any) -> list[Any]:
    if isinstance(label, pd.Timestamp):  # a zone without a name is kept by its offset
        return [
            label.isoformat(),
            getattr(label.tz, "key", None) or getattr(label.tz, "zone", None),
        ]
    if isinstance(label, pd.Period):
        return [label.start_time.isoformat(), label.freqstr]
    if isinstance(label, pd.Interval):
        return store_labels([label.left, label.right, label.closed])
    return [label.to_timedelta64()]
