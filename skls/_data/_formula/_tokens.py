"""A formula's words, its limits, and errors that point at a place in it."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

MOST_CHARACTERS, MOST_NESTING, MOST_TERMS = 20_000, 30, 2_000
_TOKEN = re.compile(
    r"""(?P<number>(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?L?)
      | (?P<name>((base|splines|stats)::)?\.?[^\W\d][\w.]*)
      | (?P<quoted>`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|%/%|%%|\*\*|//|\|\||&&|[<>=!]=|[-+*/:^~|&!<>=%(){}\[\],.])""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """A word of a formula, and where it starts."""

    kind: str
    text: str
    at: int


def formula_error(formula: str, at: int, message: str) -> ValueError:
    """An error that shows the place in the formula."""
    start = max(at - 50, 0)
    shown = re.sub(r"\s", " ", formula[start : at + 40])
    return ValueError(f"{message}\n    {shown}\n    {' ' * (at - start)}^")


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests what a misspelt name may stand for, or an empty string."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold()[:100], folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def spelled(name: str) -> str:
    """A column's name as a formula must spell it."""
    word = _TOKEN.fullmatch(name)
    return name if word and word.lastgroup == "name" else f"`{name}`"


def advice_on_backticks(formula: str, names: list[str]) -> str:
    """A line on the unusual names that a formula spells without backticks, or an empty string."""
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "`", formula)
    found = [
        spelled(name)
        for name in names
        if name in bare
        and spelled(name) != name
        and re.search(r"[^\W\d]", name)  # a bare 2 is more likely a number than a column
        and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)
    ]
    return f"\nWrite unusual names in backticks: {', '.join(found[:5])}." if found else ""


@contextmanager
def advising_backticks(formulas: list[str], names: list[str]) -> Iterator[None]:
    """Add that advice to any error in reading the formulas."""
    try:
        yield
    except ValueError as error:
        advice = advice_on_backticks("\n".join(formulas), names)
        if advice not in str(error):
            error.args = (f"{error}{advice}",)
        raise


class Tokens:
    """A cursor over a formula's words."""

    def __init__(self, formula: str) -> None:
        if len(formula) > MOST_CHARACTERS:
            raise ValueError(
                f"The formula has {len(formula)} characters, and the limit is {MOST_CHARACTERS}. "
                "Write . for all other columns."
            )
        self.formula, self.position, self._depth = formula, 0, 0
        self.all: list[Token] = []
        at = 0
        while at < len(formula):
            if formula[at].isspace():
                at += 1
                continue
            found = _TOKEN.match(formula, at)
            if found is None:
                fault = (
                    "an unmatched or empty quote" if formula[at] in "`'\"" else repr(formula[at])
                )
                message = (
                    f"The formula has {fault}. Put a column's name in backticks if it is unusual."
                )
                raise formula_error(formula, at, message)
            self.all.append(Token(str(found.lastgroup), found.group(), at))
            at = found.end()
        self.all.append(Token("end", "", len(formula)))

    def peek(self, ahead: int = 0) -> Token:
        """A coming word."""
        return self.all[min(self.position + ahead, len(self.all) - 1)]

    def next(self) -> Token:
        """Take a word."""
        token = self.peek()
        self.position += 1
        return token

    def take(self, *symbols: str) -> str:
        """Take the next word if it is one of these; otherwise return an empty string."""
        return self.next().text if self.peek().text in symbols else ""

    def expect(self, symbol: str) -> None:
        """Take the next word, which must be this one."""
        if not self.take(symbol):
            raise self.unexpected(repr(symbol))

    def unexpected(self, wanted: str) -> ValueError:
        """The error for the next word."""
        token = self.peek()
        found = "ends" if token.kind == "end" else f"has {token.text[:40]!r}"
        return self.error(token.at, f"The formula {found} where {wanted} should be.")

    def error(self, at: int, message: str) -> ValueError:
        """An error that shows a place."""
        return formula_error(self.formula, at, message)

    @contextmanager
    def nested(self) -> Iterator[None]:
        """One level deeper."""
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise self.error(
                self.peek().at, f"The formula nests more than {MOST_NESTING} levels deep."
            )
        yield
        self._depth -= 1
