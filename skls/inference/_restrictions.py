"""Linear restrictions written with the names of terms: as pairs, or as text like `a - 2*b = 0`.

The text is never run as code.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from .._data import formula_error, listing, locate, nearest
from .._runtime import Array, column_norms, nonzero

INTERCEPT = "(intercept)"
Restriction = tuple[Mapping[Any, float], float]
Restrictions = Sequence[Restriction | str] | Restriction | str
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MOST_NESTING = 30
#: What a formula keeps as it is: quoted text, and a level, whose own brackets need not match.
_VERBATIM = r"""`[^`]*`|"[^"]*"|'[^']*'|(?<=[\w.)`}])\[[^]]*\]+"""
_PIECE = re.compile(rf"{_VERBATIM}|\s*:\s*|\*\*|&&|\|\||.", re.DOTALL)
_IF_TRUE = "[T.True]"  # the level of a comparison's only column, which need not be typed
_SAME = {"**": "^", "&&": "&", "||": "|"}


@dataclass(frozen=True)
class Terms:
    """The names of a model's parameters, in the order of `Estimates`."""

    names: list[str]
    targets: list[str]
    columns: Sequence[Array]  # of each target
    intercepts: Sequence[bool]  # whether each target has one

    def index(self) -> pd.Index:
        """By term, or by target and term if there are several targets."""
        pairs = [
            (target, term)
            for target, columns, intercept in zip(self.targets, self.columns, self.intercepts)
            for term in ([INTERCEPT] if intercept else []) + [self.names[j] for j in columns]
        ]
        if len(self.targets) == 1:
            return pd.Index([term for _, term in pairs], name="term")
        return pd.MultiIndex.from_tuples(pairs, names=["target", "term"])

    def matrix(self, restrictions: Any) -> tuple[Array, Array]:
        """Independent rows L and values c of the restrictions L b = c."""
        labels, weights, values = self.combinations(restrictions)
        kept = _independent(weights, values, labels)
        return weights[kept], values[kept]

    def combinations(self, given: Any) -> tuple[list[str], Array, Array]:
        """A label, a row of L and an entry of c for each combination L b - c, as text
        or as a pair.
        """
        listed = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        items = list(given) if listed else [given]
        if len(items) == 2 and isinstance(items[0], Mapping) and not isinstance(items[1], Mapping):
            items = [items]
        if not items:
            raise ValueError(
                "restrictions is empty; give at least one, as text or as ({term: weight}, value)."
            )
        sizes = [int(one) + len(own) for one, own in zip(self.intercepts, self.columns)]
        starts, found = np.cumsum([0, *sizes]), []
        for item in items:
            if isinstance(item, str):
                found += LinearReader(item, self._spellings, starts[-1]).combinations()
                continue
            _check_form(item)
            form = np.append(np.zeros(starts[-1]), -item[1])
            for term, weight in item[0].items():
                target, position = self._locate(term)
                form[starts[target] + position] += weight
            found.append((repr(tuple(item)), form))
        forms = np.array([form for _, form in found])
        return [label for label, _ in found], forms[:, :-1], -forms[:, -1]

    @cached_property
    def _spellings(self) -> dict[str, int]:
        """The ways to write each parameter in text. A name that two parameters have is left out."""
        spellings: dict[str, list[int]] = {}
        for position, key in enumerate(self.index()):
            target, term = key if len(self.targets) > 1 else (self.targets[0], key)
            terms = [term, f"`{term}`"]
            full = [f"{t}.{own}" for t in (target, f"`{target}`") for own in terms] + [
                f"`{target}.{term}`"
            ]
            for spelling in full if len(self.targets) > 1 else terms:
                spellings.setdefault(spelling, []).append(position)
        return {name: found[0] for name, found in spellings.items() if name and len(found) == 1}

    def _locate(self, term: Any) -> tuple[int, int]:
        target, column = 0, term
        if isinstance(term, tuple) and len(term) == 2:
            target, column = locate(term[0], self.targets, "A restriction", "y"), term[1]
        elif len(self.targets) > 1:
            raise ValueError(f"With several targets a term is (target, column), not {term!r}.")
        if isinstance(column, str) and column not in self.names:
            column = _by_typing(self.names).get(_typed_term(column, whole=True)[0], column)
        if column == INTERCEPT:
            if self.intercepts[target]:
                return target, 0
        elif str(column).lower() in ("intercept", "const") and column not in self.names:
            raise ValueError(f"A restriction names {column!r}; the intercept is {INTERCEPT!r}.")
        else:
            found = np.flatnonzero(
                self.columns[target] == locate(column, self.names, "A restriction")
            )
            if found.size:
                return target, int(self.intercepts[target]) + int(found[0])
        raise ValueError(
            f"A restriction names {column!r}, which is no term of the equation for "
            f"{self.targets[target]!r}."
        )


def list_terms(terms: pd.Index) -> str:
    """The first ten, for a message."""
    return ", ".join(map(repr, terms[:10].tolist())) + (", ..." if len(terms) > 10 else "")


def _typed_term(text: str, whole: bool = False) -> tuple[tuple[str, ...], int]:
    """What all ways to type the term at the start of `text` have in common, and where it ends.

    A formula respells spaces, quotes and powers, and reorders the parts of an interaction.
    """
    parts, depth, end = [""], 0, 0
    for piece in (found.group() for found in _PIECE.finditer(text)):
        if not (depth or whole) and (piece.isspace() or piece in ("**", *"+-*/=,)")):
            break
        depth += (piece in ("(", "{", "[")) - (piece in (")", "}", "]"))
        end += len(piece)
        if piece.strip() == ":" and not depth:
            parts.append("")
        elif piece != _IF_TRUE and not (piece.isspace() and depth):
            is_text = len(piece) > 1 and piece[0] == '"'
            parts[-1] += repr(piece[1:-1]) if is_text else _SAME.get(piece, piece.strip() or piece)
    return tuple(sorted(parts)), end


def _by_typing(names: Iterable[str]) -> dict[tuple[str, ...], str]:
    """The names by `_typed_term`, where it tells them apart."""
    found: dict[tuple[str, ...], set[str]] = {}
    for name in names:
        # A formula drops the brackets around a comparison, and the braces around arithmetic.
        bare = name.removesuffix(_IF_TRUE)
        for spelling in [name, f"({bare})", f"{{{bare}}}"] if " " in name else [name]:
            found.setdefault(_typed_term(spelling, whole=True)[0], set()).add(name)
    return {key: own.pop() for key, own in found.items() if len(own) == 1}


def _check_form(pair: Any) -> None:
    well_formed = (
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and isinstance(pair[0], Mapping)
        and all(isinstance(v, Real) and math.isfinite(v) for v in [*pair[0].values(), pair[1]])
    )
    if not well_formed:
        raise ValueError(
            f"A restriction is text, or ({{term: weight, ...}}, value) with finite numbers, not "
            f"{pair!r}."
        )


def _independent(weights: Array, values: Array, labels: list[str]) -> Array:
    """Which restrictions imply all the others. Those must agree with them."""
    if weights.any():  # terms that no restriction names only cost time
        weights = weights[:, weights.any(axis=0)]
    unit = weights / nonzero(column_norms(weights))
    lengths = nonzero(column_norms(unit.T))
    unit, values = unit / lengths[:, None], values / lengths
    r, order = qr(unit.T, mode="r", pivoting=True)
    kept = np.sort(order[: int((np.abs(r.diagonal()) > 1e-10).sum())])
    mix = np.linalg.lstsq(unit[kept].T, unit.T, rcond=None)[0]
    mix[np.abs(mix) < 1e-12] = 0
    gap = np.abs(values - values[kept] @ mix)
    broken = np.flatnonzero(gap > 1e-9 * (np.abs(values) + np.abs(values[kept]) @ np.abs(mix)))
    if broken.size:
        involved = sorted([broken[0], *kept[mix[:, broken[0]] != 0]])
        raise ValueError(
            "The restrictions are contradictory: no coefficients satisfy "
            + " and ".join(labels[i] for i in involved)
            + "."
        )
    if not kept.size:
        raise ValueError("The restrictions restrict nothing: all their weights are zero.")
    return kept


class LinearReader:
    """A form is a vector: a weight for each of `names`, and then a constant."""

    def __init__(self, text: str, names: dict[str, int], size: int) -> None:
        self.text, self.names, self.size, self.at = text, names, size, 0
        self._longest_first = sorted(names, key=len, reverse=True)

    @cached_property
    def _typed(self) -> dict[tuple[str, ...], str]:
        return _by_typing(self.names)

    def combinations(self) -> list[tuple[str, Array]]:
        """Each of the comma-separated parts, with its form. `a = b = c` gives a - b and b - c."""
        found: list[tuple[str, Array]] = []
        while not found or self._take(","):
            sides = [self._side()]
            while self._take("==") or self._take("="):
                sides.append(self._side())
            if len(sides) == 1:
                found.append((self.text[sides[0][0]].strip(), sides[0][1]))
            for (first, left), (last, right) in pairwise(sides):
                found.append((self.text[first.start : last.stop].strip(), left - right))
        if self.text[self.at :].strip():
            raise self._error("An operator such as + or = should stand here.")
        if not all(np.isfinite(form).all() for _, form in found):
            raise self._error("A weight is not finite.")
        return found

    def _side(self) -> tuple[slice, Array]:
        start = self.at
        form = self._sum(0)
        return slice(start, self.at), form

    def _sum(self, depth: int) -> Array:
        if depth > _MOST_NESTING:
            raise self._error(f"The text nests more than {_MOST_NESTING} levels deep.")
        total = self._product(depth)
        while True:
            if self._take("+"):
                total = total + self._product(depth)
            elif self._take("-"):
                total = total - self._product(depth)
            else:
                return total

    def _product(self, depth: int) -> Array:
        product = self._operand(depth)
        while True:
            if self._take("/"):
                other = self._operand(depth)
                if other[:-1].any() or other[-1] == 0:
                    raise self._error(
                        "A combination can only be divided by a number other than zero."
                    )
                product = product / other[-1]
            elif self._take("*") or (not product[:-1].any() and self._coming_name()[0]):
                other = self._operand(depth)
                if other[:-1].any() and product[:-1].any():
                    raise self._error(
                        "A product of terms is not linear. An interaction is written a:b."
                    )
                with np.errstate(all="ignore"):
                    product = product * other[-1] if product[:-1].any() else other * product[-1]
            else:
                return product

    def _operand(self, depth: int) -> Array:
        sign, form = 1.0, np.zeros(self.size + 1)
        while not self._coming_name()[0] and self.text.startswith(("+", "-"), self.at):
            sign, self.at = -sign if self.text[self.at] == "-" else sign, self.at + 1
        (written, length), number = self._coming_name(), _NUMBER.match(self.text, self.at)
        if written and number and number.group() == written:
            raise self._error(
                f"{written} is a term and a number. Write `{written}` or {float(written):e}."
            )
        if written:
            form[self.names[written]], self.at = sign, self.at + length
        elif number:
            form[-1], self.at = sign * float(number.group()), number.end()
        elif self._take("("):
            form = sign * self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("A closing parenthesis should stand here.")
        else:
            word = re.match(r"`[^`]*`|[^\s=,+*/]*", self.text[self.at :])
            name = word.group().strip("`") if word else ""
            if not name:
                raise self._error("A term or a number should stand here.")
            known = [known for known in self.names if "`" not in known]
            hint = nearest(name, known) or f" The terms are {listing(known)}."
            raise self._error(f"The text names {name!r}, which is no term of the model.{hint}")
        return form

    def _coming_name(self) -> tuple[str, int]:
        """The longest known name that stands next, as a whole word, and its length as typed."""
        self._take("")
        key, length = _typed_term(self.text[self.at :])
        exact = self._exact_name()
        if len(exact) < length and key in self._typed:
            return self._typed[key], length
        return exact, len(exact)

    def _exact_name(self) -> str:
        for name in self._longest_first:
            if self.text.startswith(name, self.at):
                joined = self.text[self.at + len(name) - 1 : self.at + len(name) + 1]
                if not re.fullmatch(r"\w[\w.\[]|.:", joined):
                    return name
        return ""

    def _take(self, symbol: str) -> bool:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) if found else 0
        return found

    def _error(self, message: str) -> ValueError:
        return formula_error(self.text, self.at, message)
