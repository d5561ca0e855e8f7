"""Expressions such as `log(x + 1)`, parsed into trees of plain data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ..._runtime import record
from ._tokens import Token, Tokens

#: How tightly each operator binds. As in R, & and | bind more loosely than comparisons.
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "**": 8}
_BINDING |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4)
_BINDING |= dict.fromkeys(["*", "/", "//", "%"], 6) | {"%in%": 7}
_SPELLINGS = {"^": "**", "%%": "%", "%/%": "//", "&&": "&", "||": "|"}
_PREFIXES = {"-": ("negative", 7), "+": ("I", 7), "!": ("logical_not", 3), "~": ("logical_not", 7)}
_MOST_CHAINED = 150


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
        while True:
            symbol = _SPELLINGS.get(tokens.peek().text, tokens.peek().text)
            if _BINDING.get(symbol, 0) <= least:
                return left
            at = tokens.next().at
            right = parse_expression(tokens, 7 if symbol == "**" else _BINDING[symbol])
            left = Expression(
                "call", symbol, f"{left.text} {symbol} {right.text}", left.at, [left, right]
            )
            if sum(node.value in _BINDING for node in left.walk()) > _MOST_CHAINED:
                raise tokens.error(at, f"An expression may have {_MOST_CHAINED} operators at most.")


def parse_operand(tokens: Tokens) -> Expression:
    """A number, a text, a name, a call, or something in brackets."""
    token = tokens.peek()
    if tokens.take("(", "[", "{"):
        return _bracketed(tokens, token)
    if token.kind in ("symbol", "end"):
        raise tokens.unexpected("a column, a number or a function")
    tokens.next()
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
    return call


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
        if tokens.peek().kind == "name" and tokens.peek(1).text == "=":
            keyword, _ = tokens.next(), tokens.next()
            if keyword.text in keywords:
                raise tokens.error(keyword.at, f"The formula gives {keyword.text} twice.")
            keywords[keyword.text] = parse_expression(tokens)
            texts.append(f"{keyword.text}={keywords[keyword.text].text}")
        else:
            arguments.append(parse_expression(tokens))
            texts.append(arguments[-1].text)
    function = re.sub(r"^(np|numpy)\.", "", name.text)
    return Expression(
        "call", function, f"{name.text}({', '.join(texts)})", name.at, arguments, keywords
    )
