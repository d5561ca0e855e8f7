"""Linear combinations of terms, read from text such as `a - 2*b = 0`. It is never run as code."""

import re
from itertools import pairwise

import numpy as np

from .._data import formula_error, listing, nearest
from .._runtime import Array

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MOST_NESTING = 30


class LinearReader:
    """A form is a vector: a weight for each of `names`, and then a constant."""

    def __init__(self, text: str, names: dict[str, int], size: int) -> None:
        self.text, self.names, self.size, self.at = text, names, size, 0
        self._longest_first = sorted(names, key=len, reverse=True)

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
            elif self._take("*") or (not product[:-1].any() and self._coming_name()):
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
        while not self._coming_name() and self.text.startswith(("+", "-"), self.at):
            sign, self.at = -sign if self.text[self.at] == "-" else sign, self.at + 1
        written, number = self._coming_name(), _NUMBER.match(self.text, self.at)
        if written and number and number.group() == written:
            raise self._error(
                f"{written} is a term and a number. Write `{written}` or {float(written):e}."
            )
        if written:
            form[self.names[written]], self.at = sign, self.at + len(written)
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

    def _coming_name(self) -> str:
        """The longest known name that stands next, as a whole word."""
        self._take("")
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
