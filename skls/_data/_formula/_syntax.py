"""A formula's grammar: its response, terms, offsets, absorbed factors and instruments."""

import functools
import re
from contextlib import ExitStack
from typing import Any, NamedTuple

from ._expressions import Expression, parse_expression, parse_operand
from ._factors import FactorOptions, split_factor
from ._functions import COMPARISONS, check_functions
from ._tokens import Tokens

_PRODUCTS = [("*", "/"), ("%in%",), (":",)]  # each binds more tightly than the one before
_CONDITION_SYMBOLS = {*COMPARISONS, "&", "&&", "!"}
NO_INSTRUMENTS = (
    "This model takes no instruments in a formula. Use IVRegressor, or for several equations "
    "SURRegressor(instruments=...)."
)


class Node(NamedTuple):
    """A "variable", "dot", "0" or "1", or an operator with its operands."""

    kind: str
    at: int
    operands: tuple["Node", ...] = ()
    value: Any = None  # a variable's expression, a sum's signs, or a power's exponent

    def has_dot(self) -> bool:
        """Whether it is a dot, or holds one."""
        return self.kind == "dot" or any(operand.has_dot() for operand in self.operands)


class Side(NamedTuple):
    """A sum of terms, apart from its intercept; that is None where the text is silent on it."""

    terms: Node | None
    intercept: bool | None


class Bar(NamedTuple):
    """A random term, `(effects | groups)`."""

    effects: Side
    groups: Node
    diagonal: bool


class Formula(NamedTuple):
    """A parsed formula, which has not yet seen any data."""

    text: str
    responses: list[Expression]
    fixed: Side
    offsets: list[Expression]
    bars: list[Bar]
    absorbed: list[list[Expression]]  # the names of each factor's columns
    instrumented: list[Node]  # the endogenous terms and the excluded instruments, or nothing


@functools.lru_cache(maxsize=256)
def parse_formula(text: str, absorbs: bool = False) -> Formula:
    """Check a formula's grammar and its functions.

    If the model `absorbs`, a bar outside parentheses starts the absorbed factors, or instruments.
    """
    tokens = Tokens(text)
    responses = _responses(tokens)
    words = [token.text for token in tokens.all[tokens.position :]]
    if not absorbs and words[:2] == ["1", "|"] and "+" not in words:
        right = _barred(tokens)  # in a mixed model, y ~ 1 | g has but one reading
    else:
        with tokens.nested():
            right = _sum(tokens)
    absorbed = []
    if absorbs and not _opens_instruments(tokens) and tokens.take("|"):
        absorbed = _absorbed(tokens)
    instrumented = _instrumented(tokens) if absorbs and _opens_instruments(tokens) else []
    _refuse_bar(tokens, absorbs)
    if tokens.peek().text in COMPARISONS:
        raise tokens.error(tokens.peek().at, "A comparison needs parentheses, as in z + (x > 5).")
    if tokens.peek().kind != "end":
        raise tokens.unexpected("an operator such as '+'")
    parts = _Parts(tokens, outermost=True)
    formula = Formula(
        text, responses, parts.side(right), parts.offsets, parts.bars, absorbed, instrumented
    )
    for expression in [*responses, *parts.offsets]:
        check_functions(expression, text)
    for variable in (own for node in [right, *instrumented] for own in variables_of(node)):
        if variable.kind == "call" and variable.value != "offset":
            check_functions(split_factor(variable, text)[0], text)
    return formula


def variables_of(node: Node | None) -> list[Expression]:
    """All variables in a part of a formula."""
    if node is None:
        return []
    if node.kind == "variable":
        return [node.value]
    return [variable for operand in node.operands for variable in variables_of(operand)]


def _responses(tokens: Tokens) -> list[Expression]:
    depth = 0
    for token in tokens.all:
        depth += {"(": 1, "{": 1, ")": -1, "}": -1}.get(token.text, 0)
        if token.text == "~" and depth == 0:
            break
    else:
        return []
    if tokens.take("~"):
        return []
    left = parse_expression(tokens)
    tokens.expect("~")
    if left.kind == "call" and left.value == "+":
        message = (
            "The left side is ambiguous. Write I(a + b) for a sum, or cbind(a, b) for two targets."
        )
        raise tokens.error(left.at, message)
    return left.parts if left.kind == "call" and left.value == "cbind" and left.parts else [left]


def _opens_instruments(tokens: Tokens) -> bool:
    """Whether a bar is next, and the part that it opens has a tilde, as in `| x ~ z`."""
    symbols = [token.text for token in tokens.all[tokens.position :] if token.text in ("|", "~")]
    return tokens.peek().text == "|" and symbols[:2] == ["|", "~"]


def _instrumented(tokens: Tokens) -> list[Node]:
    """The two sides of `| x ~ z`."""
    sides = []
    for opening in ("|", "~"):
        tokens.expect(opening)
        with tokens.nested():
            node = _sum(tokens)
        side = None if node.has_dot() else _Parts(tokens).side(node)
        if side is None or side.terms is None or side.intercept is not None:
            raise tokens.error(
                node.at,
                "Name the endogenous terms and the excluded instruments, as in y ~ w | x ~ z. A "
                "dot, a 0 or a 1 belongs among the exogenous terms, before the first bar.",
            )
        sides.append(side.terms)
    if tokens.peek().text == "|":
        message = "The instruments come last, as in y ~ w | firm + year | x ~ z."
        raise tokens.error(tokens.peek().at, message)
    return sides


def _absorbed(tokens: Tokens) -> list[list[Expression]]:
    """A sum of columns, and of combinations such as `a^b` or `a:b`."""
    factors = [[_absorbed_column(tokens)]]
    while symbol := tokens.take("+", "^", ":"):
        if symbol == "+":
            factors.append([])
        factors[-1].append(_absorbed_column(tokens))
    if tokens.peek().text == "[":
        raise tokens.error(
            tokens.peek().at,
            "Slopes cannot be absorbed. For a slope in each level, put x:factor(g) before the bar.",
        )
    return factors


def _absorbed_column(tokens: Tokens) -> Expression:
    typed = parse_operand(tokens)
    column, options = split_factor(typed, tokens.formula)
    if column.kind not in ("name", "column") or options not in (None, FactorOptions()):
        raise tokens.error(
            typed.at,
            f"Only columns can be absorbed, as in | firm + state^year, and {typed.text} is none. "
            "Make that column beforehand.",
        )
    return column


def _refuse_bar(tokens: Tokens, absorbs: bool) -> None:
    """In a mixed model it would make all terms before it random slopes."""
    if tokens.peek().text not in ("|", "||"):
        return
    if _opens_instruments(tokens):
        message = NO_INSTRUMENTS
    elif absorbs:
        message = "One single bar sets off the absorbed factors, as in y ~ x | firm + year."
    else:
        message = (
            "A bar needs parentheses, as in x + (1 | g) for a mixed model. Only "
            "WeightedLSRegressor absorbs the fixed effects after a bar; here write x + factor(g). "
            "For instruments use IVRegressor."
        )
    raise tokens.error(tokens.peek().at, message)


def _barred(tokens: Tokens) -> Node:
    with tokens.nested():
        left, at = _sum(tokens), tokens.peek().at
        bar = tokens.take("|", "||")
        return Node(bar, at, (left, _sum(tokens))) if bar else left


def _sum(tokens: Tokens) -> Node:
    at, operands = tokens.peek().at, []
    signs = [tokens.take("+", "-") or "+"]
    while signs[-1]:
        tokens.take("+")  # R prints one at the start of each continued line
        if tokens.take("-"):  # as in a + -1
            signs[-1] = "+" if signs[-1] == "-" else "-"
        operands.append(_product(tokens))
        signs.append(tokens.take("+", "-"))
    return operands[0] if signs == ["+", ""] else Node("+", at, tuple(operands), signs[:-1])


def _product(tokens: Tokens, binding: int = 0) -> Node:
    """Operands joined from the left, by one row of `_PRODUCTS`."""

    def operand() -> Node:
        return _product(tokens, binding + 1) if binding + 1 < len(_PRODUCTS) else _power(tokens)

    left = operand()
    with ExitStack() as depth:
        while tokens.peek().text in _PRODUCTS[binding]:
            token = tokens.next()
            depth.enter_context(tokens.nested())
            right = operand()
            if token.text == "*":
                left = _without_one(left)
            if token.text in ("*", "/"):
                right = _without_one(right)
            left = Node(token.text, token.at, (left, right))
    return left


def _without_one(node: Node) -> Node:
    """A sum without its `+ 1`, which adds nothing in `a / (1 + x)` or `a * (1 + x)`."""
    if node.kind != "+":
        return node
    kept = [
        pair for pair in zip(node.value, node.operands) if (pair[0], pair[1].kind) != ("+", "1")
    ]
    if not kept:
        return node
    return node._replace(value=[sign for sign, _ in kept], operands=tuple(term for _, term in kept))


def _power(tokens: Tokens) -> Node:
    base, at = _primary(tokens), tokens.peek().at
    if not tokens.take("^", "**"):
        return base
    if not re.fullmatch(r"[1-9]\d{0,5}", tokens.peek().text):
        raise tokens.unexpected("a whole number, the highest order of interactions,")
    if base.kind == "variable":
        name, power = base.value.text, tokens.peek().text
        if base.value.kind == "call" and base.value.value in COMPARISONS:
            name = f"({name})"
        raise tokens.error(
            at, f"{name}^{power} would just be {name}. Write I({name}^{power}) for a power."
        )
    return Node("^", at, (_without_one(base),), int(tokens.next().text))


def _primary(tokens: Tokens) -> Node:
    token = tokens.peek()
    if tokens.take("0", "1", "."):
        return Node("dot" if token.text == "." else token.text, token.at)
    if tokens.take("("):
        if _opens_condition(tokens):
            inner = Node("variable", tokens.peek().at, value=parse_expression(tokens))
        else:
            inner = _barred(tokens)
        tokens.expect(")")
        return inner
    if token.kind in ("number", "text") or token.text == "[":
        hint = "Put arithmetic in I(), and an unusual column name in backticks."
        raise tokens.error(token.at, f"{token.text[:40]} is no term. {hint}")
    return Node("variable", token.at, value=parse_operand(tokens))


def _opens_condition(tokens: Tokens) -> bool:
    """Whether the parenthesis just opened holds a condition such as x > 5, and no terms."""
    depth, symbols = 0, set()
    for ahead, token in enumerate(tokens.all[tokens.position :]):
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if depth < 0:
            break
        if depth == 0:
            symbols.add(token.text)
            after = tokens.peek(ahead + 1).text, tokens.peek(ahead + 2).text
            if token.text == "%in%" and after == ("c", "("):  # a comparison, and no nesting
                symbols.add("==")
    if symbols & _CONDITION_SYMBOLS and symbols & {"|", "||"}:
        raise tokens.error(
            tokens.peek().at,
            "This bar could mean 'or', or a random term. Write I(x > 5 | z > 0) for the one, and "
            "(I(x > 5) | g) for the other.",
        )
    return bool(symbols & _CONDITION_SYMBOLS)


class _Parts:
    """Takes the intercept, the offsets and the random terms out of a sum."""

    def __init__(self, tokens: Tokens, outermost: bool = False) -> None:
        self.tokens, self.outermost = tokens, outermost
        self.intercept: bool | None = None
        self.offsets: list[Expression] = []
        self.bars: list[Bar] = []

    def side(self, node: Node) -> Side:
        terms = self._summand(node, added=True)
        return Side(terms, self.intercept)

    def _summand(self, node: Node, added: bool) -> Node | None:
        if node.kind in ("0", "1"):
            self.intercept = added == (node.kind == "1")
            return None
        if node.kind == "+":
            pairs = [
                (sign, self._summand(operand, added == (sign == "+")))
                for sign, operand in zip(node.value, node.operands)
            ]
            kept = [(sign, operand) for sign, operand in pairs if operand is not None]
            return (
                Node("+", node.at, tuple(p[1] for p in kept), [p[0] for p in kept])
                if kept
                else None
            )
        if added and self.outermost and node.kind in ("|", "||"):
            effects, groups = node.operands
            self._check_plain(groups, dots=False)
            self.bars.append(Bar(_Parts(self.tokens).side(effects), groups, node.kind == "||"))
            return None
        if added and self.outermost and _is_offset(node):
            if len(node.value.parts) != 1:
                raise self.tokens.error(node.at, "offset takes one argument.")
            offset = node.value.parts[0]
            if all(offset.text != other.text for other in self.offsets):  # like any term, once
                self.offsets.append(offset)
            return None
        self._check_plain(node, dots=self.outermost)
        return node

    def _check_plain(self, node: Node, dots: bool) -> None:
        if node.kind in ("0", "1", "|", "||") or _is_offset(node):
            what = {"0": "0", "1": "1", "variable": "An offset"}.get(node.kind, "A random term")
            raise self.tokens.error(
                node.at, f"{what} cannot stand here; add it to the terms with +."
            )
        if node.kind == "dot" and not dots:
            raise self.tokens.error(node.at, "A random term cannot use the dot; name its columns.")
        for operand in node.operands:
            self._check_plain(operand, dots)


def _is_offset(node: Node) -> bool:
    return node.kind == "variable" and node.value.kind == "call" and node.value.value == "offset"
