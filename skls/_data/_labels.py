"""The one rule for labels: of groups, strata, clusters and the levels of factors.

Labels that mean the same in another type or precision are one label. Two texts are one only if they
are equal. Labels that only look alike stay apart, and a blank one is a label, each with a warning.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array, warn
from ..exceptions import InputWarning
from ._names import listing
from ._spellings import has_zone, meaning, outline, plain_text, stay_apart, visible_text
from ._vectors import as_column

_ALIKE = (
    "differ only by spaces, letter case, time zone, a closing full stop, invisible characters or "
    "the spelling of a number"
)


class Combinations(pd.Categorical):
    """What `interaction` makes. Its categories are sorted and checked already."""


def check_labels(values: Any, n_rows: int, what: str) -> Any:
    """One label per row, none of them missing, as a numpy or pandas array."""
    labels = as_column(values)
    if labels.shape == (n_rows, 1):
        labels = labels[:, 0]
    if labels.shape != (n_rows,):
        raise ValueError(f"{what} has shape {labels.shape}, but X has {n_rows} rows.")
    is_float = isinstance(labels, np.ndarray) and labels.dtype.kind == "f"
    missing = ~np.isfinite(labels) if is_float else np.asarray(pd.isna(labels))
    if missing.any():
        raise ValueError(
            f"{what} has a missing label (NaN, None or infinity) in row {missing.argmax()}. "
            "Every row needs one; drop such rows."
        )
    if is_float and n_rows and np.spacing(largest := np.abs(labels).max()) > 1:
        warn(
            f"{what} holds {labels.dtype} labels as large as {largest:.0f}, where that type cannot "
            "tell neighbouring ids apart. Read them as integers or text.",
            InputWarning,
        )
    if labels.dtype.kind in "OUS":
        with suppress(TypeError):  # `encode` explains labels that cannot be hashed
            warn_if_blank(np.asarray(pd.unique(labels)), what)
    return labels


def warn_if_blank(distinct: Array, what: str) -> None:
    """Files often mark a missing label by an empty text or a space, which pools those rows."""
    if distinct.dtype.kind not in "OUS":
        return
    for label in distinct.tolist():
        if _is_blank(label):
            warn(
                f"{what} has the blank label {label!r}, and its rows count as one group. Make it "
                "NaN if it stands for a missing value, or else give it a name.",
                InputWarning,
            )
            return


def _is_blank(label: Any) -> bool:
    if isinstance(label, str):
        return not label[:1].isalnum() and not visible_text(label)
    if isinstance(label, tuple):
        return any(map(_is_blank, label))
    return isinstance(label, bytes) and not label.strip()


def encode(labels: Any) -> tuple[Array, Array]:
    """Each row's position among the distinct labels, and those labels, sorted. Missing is -1."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iub":
        return _encode_integers(labels)
    if isinstance(labels, Combinations):
        codes, used = _encode_integers(labels.codes.astype(np.intp))
        return codes, labels.categories.to_numpy()[used]
    codes, found = _distinct(labels)
    ranks, distinct = _sorted(found)
    merged, distinct = _merge_same(distinct)
    _warn_of_alike(distinct)
    return np.append(merged[ranks], -1)[codes], distinct


@dataclass(frozen=True)
class LabelIndex:
    """Finds new rows' labels among the fitted ones. Its tables are built when first needed."""

    known: Array

    def positions(self, labels: Any) -> Array:
        """Each label's position in `known`, or -1."""
        codes, distinct = _distinct(labels)
        if distinct.dtype == self.known.dtype != object:
            found = self._search(distinct)
        else:  # Python compares integers with floats exactly, which numpy does not
            found = np.array([self._exact.get(x, -1) for x in _scalars(distinct)], dtype=np.intp)
        whole_numbers = distinct.dtype.kind in "iu" and self.known.dtype.kind in "iu"
        if not whole_numbers and found.min(initial=0) < 0:
            found[found < 0] = self._by_meaning(_scalars(distinct[found < 0]))
        return np.append(found, -1)[codes]

    def _search(self, labels: Array) -> Array:
        """By bisection. Threads cannot share an Index of pandas 2 while it fills its table."""
        if not len(self.known):
            return np.full(len(labels), -1)
        ranks = np.searchsorted(self.known, labels, sorter=self._order)
        nearest = self._order.take(ranks, mode="clip")
        return np.where(self.known[nearest] == labels, nearest, -1)

    def _by_meaning(self, labels: list[Any]) -> list[int]:
        positions, doubt = [], ""
        for label in labels:
            same = [i for i in self._candidates(label) if not stay_apart(label, self._labels[i])]
            if not same and isinstance(label, pd.Period) and self.known.dtype.kind == "f":
                same = self._meanings.get(label.ordinal, [])  # as format 1 stored periods
            position = same[0] if len(same) == 1 else -1
            positions.append(position)
            doubt = doubt or self._doubt(label, position)
        if doubt:
            warn(doubt, InputWarning)
        return positions

    def _candidates(self, label: Any) -> list[int]:
        """A tuple means what its parts mean, so its text is compared as it stands."""
        same = self._meanings.get(meaning(label), [])
        if not same and isinstance(label, str):
            return self._tuple_texts.get(label, [])
        if not same and isinstance(label, tuple):
            as_text = self._meanings.get(meaning(str(label)), [])
            return as_text or self._tuple_texts.get(tuple(map(str, label)), [])
        return same

    def _doubt(self, label: Any, position: int) -> str:
        if position >= 0 and has_zone(label) == has_zone(self._labels[position]):
            return ""
        alike = self._outlines.get(outline(label), position)
        if alike == position:
            return ""
        reading = "unseen" if position < 0 else repr(self._labels[position])
        return (
            f"The label {label!r} counts as {reading}, but it and the fitted label "
            f"{self._labels[alike]!r} {_ALIKE}. Write them as in fit if they are the same."
        )

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.known, kind="stable")

    @cached_property
    def _labels(self) -> list[Any]:
        return _scalars(self.known)

    @cached_property
    def _exact(self) -> dict[Any, int]:
        return {label: i for i, label in enumerate(self._labels)}

    @cached_property
    def _meanings(self) -> dict[Any, list[int]]:
        meanings: dict[Any, list[int]] = {}
        for i, label in enumerate(self._labels):
            meanings.setdefault(meaning(label), []).append(i)
        return meanings

    @cached_property
    def _tuple_texts(self) -> dict[Any, list[int]]:
        """By the text of the whole, and by those of the parts."""
        texts: dict[Any, list[int]] = {}
        for i, label in enumerate(self._labels):
            if isinstance(label, tuple):
                texts.setdefault(str(label), []).append(i)
                texts.setdefault(tuple(map(str, label)), []).append(i)
        return texts

    @cached_property
    def _outlines(self) -> dict[Any, int]:
        return {outline(label): i for i, label in enumerate(self._labels)}


def look_up(labels: Any, known: Array) -> Array:
    """Each label's position in `known`, or -1."""
    return LabelIndex(known).positions(labels)


def join_categories(first: Array, second: Array) -> Array | None:
    """One order that keeps those of two parts of a column, or None if they leave it open."""
    for longer, shorter in ((first, second), (second, first)):
        places = look_up(shorter, longer)
        if (places >= 0).all() and (np.diff(places) > 0).all():
            return longer
    codes, labels = encode(join_labels([first, second]))
    if all((np.diff(own) > 0).all() for own in np.split(codes, [len(first)])):
        return labels
    warn(
        f"Partitions have the different categories {listing(first.tolist())} and "
        f"{listing(second.tolist())}, so the levels are sorted. To choose their order, give the "
        "column one pandas.CategoricalDtype with all of them.",
        InputWarning,
    )
    return None


def join_labels(parts: Sequence[Array]) -> Array:
    """Several arrays of labels as one, without turning any into another type."""
    if len({part.dtype for part in parts}) == 1:
        return np.concatenate(parts)
    return object_array([label for part in parts for label in _scalars(part)])


def interaction(columns: list[Any]) -> Any:
    """One label per row for its combination of labels: a tuple, or missing if any of them is."""
    if len(columns) == 1:
        return columns[0]
    encoded = [encode(column) for column in columns]
    codes, missing = np.zeros(len(columns[0]), dtype=np.intp), np.zeros(len(columns[0]), dtype=bool)
    for own, distinct in encoded:
        codes = _encode_integers(codes * (len(distinct) + 1) + own)[0]
        missing |= own < 0
    codes[missing] = -1
    codes[~missing] = _encode_integers(codes[~missing])[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    examples[codes[~missing]] = np.flatnonzero(~missing)
    labels = object_array(
        list(zip(*(_scalars(distinct[own[examples]]) for own, distinct in encoded)))
    )
    return Combinations.from_codes(codes, pd.Index(labels, dtype=object, tupleize_cols=False))


def object_array(labels: Sequence[Any]) -> Array:
    """A vector of Python objects, even if they are tuples."""
    return np.fromiter(labels, dtype=object, count=len(labels))


def _encode_integers(labels: Array) -> tuple[Array, Array]:
    """Ids that count from near zero are their own hash, which takes a quarter of the time."""
    if labels.dtype != np.intp or not len(labels):
        return pd.factorize(labels, sort=True)
    if labels.min() < 0 or labels.max() > 4 * len(labels):
        return pd.factorize(labels, sort=True)
    is_used = np.zeros(labels.max() + 1, dtype=bool)
    is_used[labels] = True
    return (is_used.cumsum() - 1)[labels], np.flatnonzero(is_used)


def _distinct(labels: Any) -> tuple[Array, Array]:
    if len(labels) == 1 and not pd.isna(labels)[0]:
        return np.zeros(1, dtype=np.intp), np.asarray(labels)
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError as error:  # scikit-learn's checks expect this type, and these words
        raise TypeError(
            f"A label in this argument must be a string, a number or a date ({error})."
        ) from None
    return codes, np.asarray(distinct)


def _sorted(distinct: Array) -> tuple[Array, Array]:
    try:
        return pd.factorize(distinct, sort=True)
    except TypeError:  # kinds without an order among them, such as dates and text
        order = np.argsort([f"{type(label).__name__} {label}" for label in distinct])
        return np.argsort(order), distinct[order]


def _scalars(labels: Array) -> list[Any]:
    return pd.Index(labels).tolist() if labels.dtype.kind in "mM" else labels.tolist()


def _merge_same(distinct: Array) -> tuple[Array, Array]:
    """Each label's position after merging those of one meaning, and the labels that remain."""
    kind, positions = pd.api.types.infer_dtype(distinct), np.arange(len(distinct))
    with np.errstate(invalid="ignore"):  # an infinite label has no remainder
        inexact = kind == "floating" and (distinct % 1).any()
    if not (inexact or kind.startswith("mixed")):
        return positions, distinct
    firsts: dict[Any, int] = {}
    labels = distinct.tolist()
    for i, label in enumerate(labels):
        first = firsts.setdefault(meaning(label), i)
        if not stay_apart(label, labels[first]):
            positions[i] = first
    kept, positions = np.unique(positions, return_inverse=True)
    return positions, distinct[kept]


def _warn_of_alike(distinct: Array) -> None:
    if distinct.dtype.kind not in "OU":
        return
    seen: dict[Any, Any] = {}
    for label in distinct.tolist():
        first = seen.setdefault(
            plain_text(label) if isinstance(label, str) else outline(label), label
        )
        if first is not label:
            warn(
                f"The labels {first!r} and {label!r} count as different, but {_ALIKE}. Write them "
                "alike if they are the same.",
                InputWarning,
            )
            return


def shown_labels(labels: Array) -> Array:
    """Labels for a table: a combination of several is written a:b."""
    if not (len(labels) and isinstance(labels[0], tuple)):
        return labels
    return object_array([":".join(map(str, label)) for label in labels])
