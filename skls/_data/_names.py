"""Columns' names, and finding columns by name or position."""

import functools
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._runtime import Array, warn
from ..exceptions import InputWarning
from ._spellings import plain_text

Column = str | int | float
_SEPARATORS = ";\t|, "


def default_names(prefix: str, count: int) -> list[str]:
    """x0, x1, ...: what columns without names are called."""
    return list(_numbered(prefix, count))


@functools.lru_cache(maxsize=8)  # spectra have thousands of columns, and a search many fits
def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{j}" for j in range(count))


def name_of(label: Any) -> str | None:
    """A column's label as a name. Numbers, such as years and wavelengths, are names too."""
    if isinstance(label, str):
        return label
    if type(label) is int:  # the abstract classes below are slow to ask
        return str(label)
    if isinstance(label, bool) or not isinstance(label, Real):
        return None
    if isinstance(label, Integral):
        return str(label)
    return f"{label:.7g}" if float(np.float32(label)) == label and label % 1 else f"{label:.15g}"


def names_of(labels: list[Any]) -> list[str] | None:
    """A frame's names; None if its labels are just positions, or neither text nor numbers."""
    if set(map(type, labels)) == {str}:
        return labels
    names = [name for name in map(name_of, labels) if name is not None]
    return None if len(names) < len(labels) or labels == list(range(len(labels))) else names


def other_labels(labels: list[Any]) -> list[str] | None:
    """The labels as text, if some are dates, tuples or the like, which do not serve as names."""
    names = [name_of(label) for label in labels]
    if None not in names:
        return None
    return [str(label) if name is None else name for label, name in zip(labels, names)]


def name_numbers(names: Sequence[Any]) -> Array | None:
    """The numbers that these names spell, or None unless they all do."""
    try:
        numbers = np.array([float(name) for name in names])
    except (TypeError, ValueError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def listing(names: Sequence[Any], most: int = 12) -> str:
    """The first few names, for a message."""
    return ", ".join(map(repr, names[:most])) + (", ..." if len(names) > most else "")


def check_numbered_columns(given: list[str], fitted: list[str]) -> None:
    """Compare labels that are no text, which scikit-learn ignores. `given` may be positions."""
    positions = [str(j) for j in range(len(fitted))]
    if fitted == default_names("x", len(fitted)):
        if sorted(given) != sorted(positions):
            return
        fitted = positions
    reordered = sorted(given) == sorted(fitted)
    if given == fitted or (given == positions and not reordered):
        return
    found = f"X has the columns {listing(given)}, but the model was fitted on {listing(fitted)}."
    if reordered and positions not in (given, fitted):  # positions may just be a new frame's
        raise ValueError(f"{found} Put them in the same order as in fit.")
    warn(
        f"{found} They are matched by position; check their order, or pass an array.", InputWarning
    )


def locate(column: Any, names: Sequence[str], argument: str, among: str = "X") -> int:
    """Position of a column given by name or position. An integer is a position if it can be."""
    name = name_of(column)
    if (
        isinstance(column, int | np.integer)
        and name is not None
        and -len(names) <= column < len(names)
    ):
        position = int(column) % len(names)
        if name in names and names[position] != name:
            warn(
                f"{argument} gives {name}, which is read as a position, the column "
                f"{names[position]!r} of {among}. Write {name!r} for the column of that name.",
                InputWarning,
            )
        return position
    if name is not None and name in names:
        if names.count(name) > 1:
            raise ValueError(f"{argument} names {column!r}, which {among} has more than once.")
        return names.index(name)
    defaults = default_names(among.lower(), len(names))
    if name in defaults and name_numbers(names) is not None:
        return defaults.index(name)  # numbered columns answer to x0, x1, ... as well
    if isinstance(column, str) and list(names) == defaults:
        raise ValueError(
            f"{argument} names {column!r}, which is not a column of {among}: {among} came without "
            "names. Pass a DataFrame, and call set_output(transform='pandas') on a Pipeline. Where "
            "a wrapper strips the names but keeps all columns, give a position."
        )
    remedy = f"Give a position below {len(names)} or one of {listing(names)}."
    if argument == "The model":  # it is fitted, so the rows must change and not a parameter
        remedy = f"Add it to the columns {listing(names)}."
    hint = advice_on_absent(str(column), names) or f" {remedy}"
    raise ValueError(f"{argument} names {column!r}, which is not a column of {among}.{hint}")


def advice_on_absent(name: str, names: Sequence[str]) -> str:
    """A sentence on how a file or its reading may have hidden a column, or an empty string."""
    wanted = plain_text(name)
    for other in names:
        if plain_text(other) == wanted:
            return (
                f" Did you mean {other!r}? The two differ only by letter case, spaces, a closing "
                "full stop or invisible characters."
            )
    if advice := advice_on_separator(names, name):
        return advice
    if len(names) > 1 and all(re.fullmatch(r"Unnamed: \d+", other) for other in names[1:]):
        return f" The columns are {listing(names)}; skip any title above the header (skiprows)."
    return ""


def advice_on_separator(names: Sequence[str], wanted: str | None = None) -> str:
    """A sentence if the only name is a file's whole header, or an empty string."""
    if len(names) != 1:
        return ""
    for separator in _SEPARATORS:
        parts = [part.strip("\"' ") for part in names[0].split(separator)]
        # Names have spaces of their own, so those count only around the name that is sought.
        if len(parts) > 1 and (separator != " " or (wanted in parts and len(parts) > 2)):
            return (
                f" The table has the one column {names[0][:60]!r}, as if its file was read with "
                f"the wrong separator. Try sep={separator!r}."
            )
    return ""


def locate_all(columns: Any, names: Sequence[str], argument: str) -> list[int]:
    """Positions of distinct columns; a lone name stands for a list of one."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    positions = [locate(column, names, argument) for column in columns]
    if len(set(positions)) < len(positions):
        twice = next(j for j in positions if positions.count(j) > 1)
        raise ValueError(f"{argument} lists the column {names[twice]!r} twice.")
    return positions
