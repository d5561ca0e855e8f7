"""Expressions such as `log(x + 1)`, parsed into trees of plain data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ..._runtime import record
from ._tokens import Token, Tokens

#: How tightly each operator binds. As in R, & and | bind more loosely than comparisons, and
#: %% more tightly than *, unlike Python's %.
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "**": 8}
_BINDING |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4)
_BINDING |= dict.fromkeys(["*", "/", "//", "%"], 6) | dict.fromkeys(["%in%", "%%", "%/%"], 7)
_SPELLINGS = {"^": "**", "&&": "&", "||": "|"}
_METHODS = {"mean": "mean", "median": "median", "min": "min", "max": "max", "std": "sd"}
_PREFIXES = {"-": ("negative", 7), "+": ("I", 7), "!": ("logical_not", 3), "~": ("logical_not", 7)}
_MOST_CHAINED, _LONGEST_RANGE = 150, 100


@record("formula_expression")
@dataclass(frozen=True)
class Expression:
    """A "name", a "column", a "constant", or a "call" of the function `value`."""

    kind: str
    value: Any
    text: str
    at: int
    arguments: list["Expression"] = field(default_factory=list)
    keywords: dict[str, "Expression"] = field(default_factory=dict)

    @property
    def parts(self) -> list["Expression"]:
        return [*self.arguments, *self.keywords.values()]

    def walk(self) -> Iterator["Expression"]:
        """Itself and everything within it."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.parts)

    def columns(self) -> list[str]:
        """The names of the columns that it reads."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))


def parse_expression(tokens: Tokens, least: int = 0) -> Expression:
    """Read operators that bind more tightly than `least`."""
    with tokens.nested():
        left = _prefixed(tokens)
        n_operators = _count_operators(left)
        while True:
            symbol = _SPELLINGS.get(tokens.peek().text, tokens.peek().text)
            if _BINDING.get(symbol, 0) <= least:
                return left
            at = tokens.next().at
            right = parse_expression(tokens, 7 if symbol == "**" else _BINDING[symbol])
            left = Expression(
                "call", symbol, f"{left.text} {symbol} {right.text}", left.at, [left, right]
            )
            n_operators += 1 + _count_operators(right)
            if n_operators > _MOST_CHAINED:
                raise tokens.error(at, f"An expression may have {_MOST_CHAINED} operators at most.")


def parse_operand(tokens: Tokens) -> Expression:
    """A number, a text, a name, a call, or something in brackets."""
    token = tokens.peek()
    if tokens.take("(", "[", "{"):
        return _bracketed(tokens, token)
    if token.kind in ("symbol", "end"):
        raise tokens.unexpected("a column, a number or a function")
    tokens.next()
    if token.kind == "number" and tokens.take(":"):
        return _range(tokens, token)
    if token.kind == "number":
        return Expression("constant", float(token.text.rstrip("L")), token.text, token.at)
    if token.kind == "text":
        return Expression("constant", token.text[1:-1], repr(token.text[1:-1]), token.at)
    if token.kind == "quoted":
        return Expression("column", token.text[1:-1], token.text, token.at)
    if not tokens.take("("):
        return Expression("name", token.text, token.text, token.at)
    call = _call(tokens, token, ")")
    if call.value == "Q" and [part.kind for part in call.parts] == ["constant"]:
        return Expression("column", str(call.parts[0].value), call.text, token.at)
    column, _, method = token.text.rpartition(".")
    if column and method in _METHODS and not call.parts:  # as in x.mean()
        operand = Expression("name", column, column, token.at)
        return replace(call, value=_METHODS[method], arguments=[operand])
    return call


def _count_operators(expression: Expression) -> int:
    return sum(node.kind == "call" and node.value in _BINDING for node in expression.walk())


def _range(tokens: Tokens, first: Token) -> Expression:
    """R's `2:5`, both ends included."""
    last = tokens.next()
    ends = [int(end.text) for end in (first, last) if re.fullmatch(r"\d{1,15}", end.text)]
    if len(ends) < 2 or abs(ends[1] - ends[0]) >= _LONGEST_RANGE:
        message = f"A range such as 2:5 takes whole numbers, {_LONGEST_RANGE} at most."
        raise tokens.error(first.at, message)
    step = 1 if ends[0] <= ends[1] else -1
    values = range(ends[0], ends[1] + step, step)
    parts = [Expression("constant", float(value), str(value), first.at) for value in values]
    return Expression("call", "c", f"{first.text}:{last.text}", first.at, parts)


def _prefixed(tokens: Tokens) -> Expression:
    token = tokens.peek()
    if not tokens.take(*_PREFIXES):
        return parse_operand(tokens)
    function, binding = _PREFIXES[token.text]
    operand = parse_expression(tokens, binding)
    return Expression("call", function, token.text + operand.text, token.at, [operand])


def _bracketed(tokens: Tokens, opening: Token) -> Expression:
    if opening.text == "{":
        inner = parse_expression(tokens)
        tokens.expect("}")
        return Expression("call", "I", inner.text, opening.at, [inner])
    listed = _call(tokens, opening._replace(text=""), "]" if opening.text == "[" else ")")
    if opening.text == "[":
        return replace(listed, value="c", text=f"[{listed.text[1:-1]}]")
    return replace(listed, value="I" if len(listed.parts) == 1 else "c")


def _call(tokens: Tokens, name: Token, closing: str) -> Expression:
    arguments = []
    texts: list[str] = []
    keywords: dict[str, Expression] = {}
    while not tokens.take(closing):
        if texts and not tokens.take(","):
            raise tokens.unexpected(repr(closing))
        if texts and tokens.take(closing):  # after a last comma
            break
        if tokens.peek().kind == "name" and tokens.peek(1).text == "=":
            keyword, _ = tokens.next(), tokens.next()
            if keyword.text in keywords:
                raise tokens.error(keyword.at, f"The formula gives {keyword.text} twice.")
            keywords[keyword.text] = parse_expression(tokens)
            texts.append(f"{keyword.text}={keywords[keyword.text].text}")
        else:
            arguments.append(parse_expression(tokens))
            texts.append(arguments[-1].text)
    function = re.sub(r"^((np|numpy|math)\.|\w+::)", "", name.text)
    return Expression(
        "call", function, f"{name.text}({', '.join(texts)})", name.at, arguments, keywords
    )
