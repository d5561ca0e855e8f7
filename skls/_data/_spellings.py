"""When two labels are the same, and when they only look it."""

import datetime
import math
import re
import unicodedata
import uuid
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,2})?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?)?", re.ASCII)
_CLOCK = r"\d\d?:\d\d:\d\d(\.\d{1,9})?"
_DURATION = re.compile(rf"-?\d{{1,9}} ?days?(,? \+?{_CLOCK})?|{_CLOCK}", re.ASCII | re.IGNORECASE)
_INTERVAL = re.compile(r"([(\[])([^,()\[\]]+),([^,()\[\]]+)([)\]])")
_UUID = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.ASCII | re.IGNORECASE)
#: Control characters as Excel's files hold them, and a terminal's colours.
_ESCAPES = re.compile(r"_x00[01][\dA-F]_|\x1b\[[\d;]*m")
_TRUTHS = {"true": 1, "false": 0}
#: The types that are compared by value, and not by their text.
_VALUES = (int, float, Decimal, np.number, tuple, uuid.UUID, datetime.date, datetime.timedelta)


@dataclass(frozen=True)
class _Interval:
    brackets: str
    left: Any
    right: Any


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
    """A time without its zone, and of a text what `plain_text` leaves."""
    value = _parsed(label)
    if isinstance(value, tuple):
        return tuple(map(outline, value))
    if isinstance(value, _Interval):
        return _Interval(value.brackets, outline(value.left), outline(value.right))
    if isinstance(value, str):
        return plain_text(value)
    return value.tz_localize(None) if isinstance(value, pd.Timestamp) else meaning(value)


def plain_text(text: str) -> str:
    """Text without its spaces, invisible characters, letter case and closing full stop."""
    return visible_text(text).casefold().rstrip(".\u3002")


def visible_text(text: str) -> str:
    """Text without its spaces, and its control and formatting characters."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if "_x00" in text or "\x1b" in text:
        text = _ESCAPES.sub("", text)
    if not text.isprintable():
        text = "".join(c for c in text if unicodedata.category(c) not in ("Cc", "Cf"))
    return "".join(text.split())


def has_zone(label: Any) -> bool:
    """Whether a label is a time with a zone."""
    return getattr(_parsed(label), "tzinfo", None) is not None


def stay_apart(first: Any, second: Any) -> bool:
    """Whether two labels of one meaning are different texts, or objects that only print alike."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return any(map(stay_apart, first, second))
    if isinstance(first, str) and isinstance(second, str):
        return first != second
    return type(first) is type(second) and not isinstance(first, _VALUES) and first != second


def _parsed(label: Any) -> Any:
    """A label as a value. One of any other type is what its text says."""
    if isinstance(label, bytes):
        return _from_text(label.decode(errors="replace"))
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, datetime.timedelta | np.timedelta64):
        with suppress(ValueError, OverflowError):  # months, or beyond pandas' range
            return pd.Timedelta(label)
    if label is None or isinstance(label, _VALUES):
        return label
    return _from_text(label if isinstance(label, str) else str(label))


def _from_text(label: str) -> Any:
    text = label.strip()
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    if _UUID.fullmatch(text):
        return uuid.UUID(text)
    with suppress(ValueError, OverflowError):
        if _DATE.fullmatch(text):
            return pd.Timestamp(text)
        if _DURATION.fullmatch(text):
            return _duration(text.lower())
    interval = _INTERVAL.fullmatch(text)
    if interval:
        opening, left, right, closing = interval.groups()
        return _Interval(opening + closing, meaning(left.strip()), meaning(right.strip()))
    return _TRUTHS.get(text.lower(), label)


def _duration(text: str) -> pd.Timedelta:
    """The sign belongs to the days alone, both in Python's text and in pandas'."""
    days, _, clock = text.rpartition("day")
    return pd.Timedelta(days=int(days or 0)) + pd.Timedelta(clock.lstrip("s, +") or 0)
