"""Factors: their levels, and the columns that code them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import Array, record, require_memory
from .._labels import LabelIndex, encode, join_categories, join_labels, look_up, object_array
from .._names import listing
from ._expressions import Expression
from ._tokens import formula_error

FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "relevel", "ordered", "as.ordered")
_CODINGS = {
    spelling: name
    for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")
    for spelling in (name, name.lower(), f"contr.{name.lower()}")
}


class FactorOptions(NamedTuple):
    """What `C` and its kin ask for."""

    coding: str = "Treatment"
    reference: Any = None
    levels: list[Any] | None = None
    first: Any = None  # the level that relevel puts first, or its position from 1


def split_factor(node: Expression, formula: str) -> tuple[Expression, FactorOptions | None]:
    """The expression inside `C(...)`, and the options; any other expression as it is."""
    if node.kind != "call" or node.value not in FACTOR_FUNCTIONS:
        return node, None
    second = {"C": "contrasts", "relevel": "ref"}.get(node.value, "levels")
    given = dict(zip(["x", second], node.arguments)) | node.keywords
    allowed = {"x", second, "levels"} | ({"ordered"} if node.value == "factor" else set())
    if "x" not in given or len(given) < len(node.parts) or set(given) - allowed:
        raise formula_error(
            formula, node.at, f"{node.value} does not take the arguments in {node.text}."
        )
    inner, options = split_factor(given["x"], formula)
    options = options or FactorOptions()
    if "levels" in given:
        listed = given["levels"].parts if given["levels"].value == "c" else [given["levels"]]
        options = options._replace(levels=[_label(part, formula) for part in listed])
    if node.value.endswith("ordered") or ("ordered" in given and _label(given["ordered"], formula)):
        options = options._replace(coding="Poly")
    if "ref" in given:
        options = options._replace(first=_label(given["ref"], formula))
    if "contrasts" in given:
        chosen = given["contrasts"]
        coding = _CODINGS.get(chosen.value)
        is_reference = set(chosen.keywords) <= {"reference", "base"} and len(chosen.parts) == 1
        if coding is None or (chosen.parts and not (coding == "Treatment" and is_reference)):
            known = "Treatment, Treatment('a'), Sum, Helmert, Poly or Diff"
            raise formula_error(
                formula, chosen.at, f"The coding must be {known}, not {chosen.text}."
            )
        reference = _label(chosen.parts[0], formula) if chosen.parts else options.reference
        options = options._replace(coding=coding, reference=reference)
    return inner, options


def _label(node: Expression, formula: str) -> Any:
    if node.kind == "constant":
        return node.value
    if node.kind == "name" and node.value.lower() in ("true", "false", "t", "f"):
        return node.value.lower() in ("true", "t")
    if node.value == "negative" and [type(part.value) for part in node.parts] == [float]:
        return -node.parts[0].value
    raise formula_error(
        formula, node.at, f"A level must be a number or in quotes, not {node.text}."
    )


class Seen(NamedTuple):
    """The labels that some rows have, how often, and the categories of their type if it has any."""

    labels: Array
    counts: Array
    categories: Array | None

    @classmethod
    def of(cls, column: Any, frequencies: Array | None) -> "Seen":
        """Of labels that are not missing."""
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        codes, labels = encode(column)
        counts = np.bincount(codes, frequencies, len(labels))
        return cls(labels, counts, np.asarray(column.categories) if categorical else None)

    def merge(self, other: "Seen") -> "Seen":
        """Of the rows of both."""
        categories = None
        if self.categories is not None and other.categories is not None:
            categories = join_categories(self.categories, other.categories)
        codes, labels = encode(join_labels([self.labels, other.labels]))
        counts = np.bincount(codes, np.r_[self.counts, other.counts], len(labels))
        return Seen(labels, counts, categories)

    def levels(self, keep_unused: bool) -> Array:
        """In the order of the categories, or else sorted."""
        if self.categories is None:
            return self.labels
        if keep_unused:
            return self.categories
        return self.categories[np.sort(look_up(self.labels, self.categories))]


@record("formula_factor")
@dataclass(frozen=True)
class Factor:
    """Levels, and their coding where one of them is dropped."""

    levels: Array
    reference: int
    contrasts: Array | None  # None for treatment coding, which needs no matrix
    suffixes: list[str]  # of the coded columns' names

    @classmethod
    def of(cls, levels: Array, options: FactorOptions, name: str) -> "Factor":
        """For the levels that the training rows have."""
        if options.levels is not None:
            order = look_up(object_array(options.levels), levels)
            order = order[order >= 0]
            if sorted(order) != list(range(len(levels))):
                raise ValueError(
                    f"The levels in {name} must list each of {listing(_names(levels))} once."
                )
            levels = levels[order]
        if options.first is not None:
            first = _first_level(levels, options.first, name)
            levels = levels[np.r_[first, np.delete(np.arange(len(levels)), first)]]
        reference = 0 if options.reference is None else _reference(levels, options.reference, name)
        names = _names(levels)
        if options.coding == "Treatment" or len(levels) < 2:
            return cls(
                levels, reference, None, [f"T.{n}" for i, n in enumerate(names) if i != reference]
            )
        from formulaic.transforms import contrasts

        coding = getattr(contrasts, f"{options.coding}Contrasts")()
        require_memory(
            (len(levels),) * 2, f"{name} has too many levels; make it a random effect.", copies=8
        )
        matrix = np.asarray(coding.get_coding_matrix(list(range(len(levels)))), dtype=np.float64)
        prefix = {"Sum": "S.", "Helmert": "H.", "Diff": "D."}.get(options.coding, "")
        return cls(
            levels, 0, matrix, [prefix + name for name in coding.get_coding_column_names(names)]
        )

    @cached_property
    def index(self) -> LabelIndex:
        return LabelIndex(self.levels)

    def positions(self, labels: Any) -> Array:
        """Of each label in `levels`, or -1."""
        return self.index.positions(labels)

    def count(self, codes: Array, frequencies: Array | None) -> Array:
        """How often each level occurs among positions in `levels`; -1 is none of them."""
        return np.bincount(codes + 1, frequencies, len(self.levels) + 1)[1:].astype(np.float64)

    def names(self, reduced: bool) -> list[str]:
        """What its columns' names have in brackets."""
        return self.suffixes if reduced else _names(self.levels)

    def width(self, reduced: bool) -> int:
        """The number of its columns."""
        return len(self.levels) - 1 if reduced else len(self.levels)

    def coded(self, codes: Array, reduced: bool) -> Array:
        """The columns for positions in `levels`. A position of -1 gets the mean over the levels."""
        if reduced and self.contrasts is not None:
            return np.vstack([self.contrasts, self.contrasts.mean(axis=0)])[codes]
        columns, rows = np.zeros((len(codes), self.width(reduced))), np.flatnonzero(codes >= 0)
        places = codes[rows]
        if reduced:
            rows, places = rows[places != self.reference], places[places != self.reference]
            places = np.where(places > self.reference, places - 1, places)
        columns[rows, places] = 1
        columns[codes < 0] = 1 / len(self.levels)
        return columns


def _names(levels: Array) -> list[str]:
    return (
        list(pd.Index(levels).astype(str))
        if levels.dtype.kind in "mM"
        else [str(x) for x in levels]
    )


def _first_level(levels: Array, wanted: Any, name: str) -> int:
    """As in R's relevel, a number is a position from 1, even if the levels are numbers."""
    if not isinstance(wanted, float):
        return _reference(levels, wanted, name)
    if wanted not in range(1, len(levels) + 1):
        raise ValueError(
            f"A number in {name} is a position, from 1 to {len(levels)}. Put a level in quotes."
        )
    return int(wanted) - 1


def _reference(levels: Array, wanted: Any, name: str) -> int:
    """A level or its name; failing that a position from 0, as in statsmodels."""
    names = _names(levels)
    position = int(look_up(object_array([wanted]), levels)[0])
    if position >= 0:
        return position
    if wanted in names:
        return names.index(wanted)
    if isinstance(wanted, float) and wanted in range(-len(levels), len(levels)):
        return int(wanted) % len(levels)
    raise ValueError(f"The reference in {name} is none of its levels, {listing(names)}.")
