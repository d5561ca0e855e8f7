"""When two labels are the same, and when they only look it."""

import datetime
import math
import re
import unicodedata
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,2})?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?)?", re.ASCII)
_TRUTHS = {"true": 1, "false": 0}


def meaning(label: Any) -> Any:
    """What a label stands for, whatever its type and precision: 7 for "7", "7.0" and 7.0.

    A time is its instant, and counts as UTC if it has no zone.
    """
    value = _parsed(label)
    if isinstance(value, tuple):
        return tuple(map(meaning, value))
    if isinstance(value, pd.Timestamp):
        return value if value.tz is None else value.tz_convert(None)
    if isinstance(value, float | np.floating | Decimal) and math.isfinite(value):
        if value == int(value):
            return int(value)
        value = float(value)
        single = np.float32(value)
        return float(str(single)) if float(single) == value else float(f"{value:.15g}")
    return value


def outline(label: Any) -> Any:
    """A label without its spaces, letter case and time zone."""
    value = _parsed(label)
    if isinstance(value, tuple):
        return tuple(map(outline, value))
    if isinstance(value, str):
        return plain_text(value)
    return value.tz_localize(None) if isinstance(value, pd.Timestamp) else meaning(value)


def plain_text(text: str) -> str:
    """Text without its spaces and letter case."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return "".join(text.split()).casefold()


def has_zone(label: Any) -> bool:
    """Whether a label is a time with a zone."""
    return getattr(_parsed(label), "tzinfo", None) is not None


def _parsed(label: Any) -> Any:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, pd.Period):
        label = str(label)
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if not isinstance(label, str):
        return label
    text = label.strip()
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    if _DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return _TRUTHS.get(text.lower(), label)
