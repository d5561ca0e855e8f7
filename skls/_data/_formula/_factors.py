"""Factors: their levels, and the columns that code them."""

from dataclasses import dataclass, replace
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
    labels: list[str] | None = None  # other names for the levels, in their order
    count: Any = None  # the number of levels that R's contr.sum(3) and its kin state
    base: Any = None  # the position from 1 of the reference in contr.treatment(3, base=2)


def split_factor(node: Expression, formula: str) -> tuple[Expression, FactorOptions | None]:
    """The expression inside `C(...)`, and the options; any other expression as it is."""
    if is_interaction(node):  # its arguments are factors with or without factor()
        split = [split_factor(part, formula) for part in node.arguments]
        parts = [
            inner if options in (None, FactorOptions()) else part
            for part, (inner, options) in zip(node.arguments, split)
        ]
        return replace(node, arguments=parts), FactorOptions()
    if node.kind != "call" or node.value not in FACTOR_FUNCTIONS:
        return node, None
    others = {"C": ["contrasts"], "relevel": ["ref"]}.get(node.value, ["levels", "labels"])
    given = dict(zip(["x", *others], node.arguments)) | node.keywords
    allowed = {"x", *others, "levels"} | ({"ordered"} if node.value == "factor" else set())
    if "x" not in given or len(given) < len(node.parts) or set(given) - allowed:
        raise formula_error(
            formula, node.at, f"{node.value} does not take the arguments in {node.text}."
        )
    inner, options = split_factor(given["x"], formula)
    options = options or FactorOptions()
    if ("levels" in given and options.labels) or ("labels" in given and options != FactorOptions()):
        message = "Give levels and labels together, in the innermost factor()."
        raise formula_error(formula, node.at, message)
    if "levels" in given:
        options = options._replace(levels=_labels(given["levels"], formula))
    if "labels" in given:
        options = options._replace(labels=list(map(_text, _labels(given["labels"], formula))))
    if node.value.endswith("ordered") or ("ordered" in given and _label(given["ordered"], formula)):
        options = options._replace(coding="Poly")
    if "ref" in given:
        options = options._replace(first=_label(given["ref"], formula))
    if "contrasts" in given:
        options = _with_coding(options, given["contrasts"], formula)
    return inner, options


def is_interaction(node: Expression) -> bool:
    """Whether it is R's interaction(a, b), whose labels are tuples."""
    return node.kind == "call" and node.value == "interaction"


def _with_coding(options: FactorOptions, node: Expression, formula: str) -> FactorOptions:
    coding = _CODINGS.get(node.value)
    first = node.keywords.get("n", node.arguments[0] if node.arguments else None)
    counts_levels = (
        str(node.value).startswith("contr.") and first is not None and type(first.value) is float
    )
    allowed = ["n", "base"] if counts_levels else ["reference", "base"]
    given = dict(zip(allowed, node.arguments)) | node.keywords
    n_references = len(node.parts) - counts_levels
    is_known = len(given) == len(node.parts) and set(given) <= set(allowed)
    if coding is None or not is_known or n_references > (coding == "Treatment"):
        known = "Treatment, Treatment('a'), Sum, Helmert, Poly or Diff"
        raise formula_error(formula, node.at, f"The coding must be {known}, not {node.text}.")
    values = {key: _label(part, formula) for key, part in given.items()}
    if counts_levels:
        return options._replace(coding=coding, count=values["n"], base=values.get("base"))
    return options._replace(coding=coding, reference=next(iter(values.values()), options.reference))


def cut(
    x: Array, breaks: Any, labels: Any = None, include_lowest: Any = False, right: Any = True
) -> Any:
    """R's classes between breaks, or their numbers if `labels` is False. Outside is missing."""
    if not isinstance(breaks, list) or not 2 <= len(breaks) == len(set(breaks)):
        raise ValueError("give two or more distinct breaks, as in c(0, 5, 10)")
    ends = np.sort(np.array(breaks, dtype=float))
    count = len(ends) - 1
    codes = np.searchsorted(ends, x, side="left" if right else "right") - 1
    brackets = [list("(]" if right else "[)") for _ in range(count)]
    if include_lowest:
        end = 0 if right else -1
        codes[x == ends[end]] = range(count)[end]
        brackets[end] = list("[]")
    codes[codes == count] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    if labels is None:
        texts = [_text(end).replace("inf", "Inf") for end in ends]
        labels = [f"{b[0]}{low},{high}{b[1]}" for b, low, high in zip(brackets, texts, texts[1:])]
    labels = labels if isinstance(labels, list) else [labels]
    if not count == len(labels) == len(set(labels)):
        raise ValueError(f"give {count} distinct labels, one for each class")
    return pd.Categorical.from_codes(codes, list(map(_text, labels)))


def _text(label: Any) -> str:
    """A formula's numbers are floats, but 2 is not to be shown as 2.0."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def _labels(node: Expression, formula: str) -> list[Any]:
    is_list = node.kind == "call" and node.value == "c"
    return [_label(part, formula) for part in (node.parts if is_list else [node])]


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
    labels: list[str] | None = None  # the levels' names, where these are not their own text

    @classmethod
    def of(
        cls, levels: Array, options: FactorOptions, name: str, labels: list[str] | None = None
    ) -> "Factor":
        """For the levels that the training rows have, which may be named by `labels`."""
        shown = None if labels is None else object_array(labels)
        listed = np.ones(len(levels), dtype=bool)
        if options.levels is not None:
            order = look_up(object_array(options.levels), levels if shown is None else shown)
            listed, order = order >= 0, order[order >= 0]
            if sorted(order) != list(range(len(levels))):
                raise ValueError(
                    f"The levels in {name} must list each of "
                    f"{listing(labels or _names(levels))} once."
                )
            levels, shown = levels[order], None if shown is None else shown[order]
        if options.labels is not None:
            _check_labels(levels, len(listed), options, name)
            shown = object_array(options.labels)[listed]
        if options.first is not None:
            first = _first_level(levels if shown is None else shown, options.first, name)
            order = np.r_[first, np.delete(np.arange(len(levels)), first)]
            levels, shown = levels[order], None if shown is None else shown[order]
        reference = _reference_of(levels if shown is None else shown, options, name)
        labels = None if shown is None else shown.tolist()
        names = labels or _names(levels)
        if options.coding == "Treatment" or len(levels) < 2:
            suffixes = [f"T.{n}" for i, n in enumerate(names) if i != reference]
            return cls(levels, reference, None, suffixes, labels)
        from formulaic.transforms import contrasts

        advice = f"{name} has too many levels for this coding. Treatment coding gives the same fit."
        require_memory((len(levels),) * 2, advice, copies=8)
        coding = getattr(contrasts, f"{options.coding}Contrasts")()
        if options.coding == "Poly":
            matrix = _polynomial_contrasts(len(levels))
        else:
            matrix = np.asarray(coding.get_coding_matrix(list(range(len(levels)))), dtype=float)
        prefix = {"Sum": "S.", "Helmert": "H.", "Diff": "D."}.get(options.coding, "")
        suffixes = [prefix + name for name in coding.get_coding_column_names(names)]
        return cls(levels, 0, matrix, suffixes, labels)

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
        return self.suffixes if reduced else self.labels or _names(self.levels)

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


def combined_factor(
    levels: Array, orders: list[Array], options: FactorOptions, name: str
) -> Factor:
    """For interaction(a, b), given each argument's levels. As in R, the first varies fastest."""
    parts = [object_array(part) for part in zip(*levels)]
    ranks = [look_up(part, order) for part, order in zip(parts, orders)]
    order = np.lexsort(ranks)
    names = [np.array(_names(own), dtype=object)[rank[order]] for own, rank in zip(orders, ranks)]
    return Factor.of(levels[order], options, name, [".".join(cell) for cell in zip(*names)])


def _polynomial_contrasts(count: int) -> Array:
    """The orthonormal polynomials on equally spaced points, from degree one.

    Their values are the eigenvectors of their recurrence's matrix. Running the recurrence itself,
    or orthogonalising powers, loses all digits by 60 points.
    """
    from scipy.linalg import eigh_tridiagonal

    k = np.arange(1.0, count)
    vectors = eigh_tridiagonal(np.zeros(count), k * np.sqrt((count**2 - k**2) / (4 * k**2 - 1)))[1]
    return (vectors[1:] * np.sign(vectors[0])).T


def _check_labels(levels: Array, count: int, options: FactorOptions, name: str) -> None:
    labels = options.labels or []
    if not count == len(labels) == len(set(labels)):
        raise ValueError(
            f"{name} needs {count} distinct labels, one for each level. If these rows may lack "
            "a level, list all in levels=."
        )
    unlisted = options.levels is None and all(isinstance(level, str) for level in levels)
    if unlisted and list(levels) == sorted(levels) != sorted(levels, key=str.casefold):
        raise ValueError(
            f"The labels in {name} would go to {listing(_names(levels))} in this order, but "
            "R sorts capitals differently. Give the order in levels=."
        )


def _reference_of(levels: Array, options: FactorOptions, name: str) -> int:
    if options.count not in (None, len(levels)):
        raise ValueError(
            f"The first number in the coding of {name} counts the levels, of which there are "
            f"{len(levels)}. Leave it out; Treatment('a') chooses a reference."
        )
    if options.base is not None:
        return _first_level(levels, options.base, name)
    return 0 if options.reference is None else _reference(levels, options.reference, name)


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
