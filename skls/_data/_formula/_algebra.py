"""formulaic's term algebra. It is shown placeholders, v0, v1, ..., and never a user's text."""

import functools
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from ._syntax import Node
from ._tokens import MOST_CHARACTERS, MOST_TERMS, formula_error

_MOST_FACTORS = 8  # in one term; the time to find its coding doubles with each
_MOST_COMPARISONS = 70_000
Term = tuple[int, ...]


def expand(node: Node | None, numbers_of: Callable[[Node], list[int]], formula: str) -> list[Term]:
    """The terms of a sum, by rising order. `numbers_of` numbers a variable, or those of the dot."""
    text = "" if node is None else _skeleton(node, numbers_of, formula)[0]
    return list(_expand(text)) if text else []


def codings_of(
    terms: list[Term], factors: set[int], intercept: bool
) -> list[list[list[tuple[int, bool]]]]:
    """For each term its blocks of columns: variables, with whether each drops a level.

    A factor drops a level where the terms before it already span what that level would add.
    """
    if max((len(factors.intersection(term)) for term in terms), default=0) > _MOST_FACTORS:
        raise ValueError(f"A term of the formula has more than {_MOST_FACTORS} factors.")
    if not factors:
        return [[[(v, False) for v in term]] for term in terms]
    if _comparisons(terms, factors) > _MOST_COMPARISONS:
        raise ValueError(
            "The formula has too many high-order interactions of factors. Use fewer, add their "
            "lower-order terms, or join the factors into one column."
        )
    return _codings(tuple(terms), frozenset(factors), intercept)


def _comparisons(terms: list[Term], factors: set[int]) -> int:
    """The work of coding: each term lists its margins, and compares the new ones in pairs."""
    spanned: set[frozenset[int]] = set()
    count = 0
    for term in terms:
        margins = {frozenset(term) - factors}
        for factor in factors.intersection(term):
            margins |= {margin | {factor} for margin in margins}
        count += len(margins) + len(margins - spanned) ** 2
        spanned |= margins
    return count


def _skeleton(node: Node, numbers_of: Callable[[Node], list[int]], formula: str) -> tuple[str, int]:
    """The text for formulaic, and a bound on its terms, which is known before they are expanded."""
    parts = [_skeleton(operand, numbers_of, formula) for operand in node.operands]
    if node.kind in ("variable", "dot"):
        numbers = numbers_of(node)
        text, count = "+".join(f"v{number}" for number in numbers), len(numbers)
    elif node.kind == "+":
        text, count = "", 0
        if (
            sum(size for _, size in parts) > 2 * MOST_TERMS
        ):  # terms that are taken away cost time too
            raise _too_many_terms(formula, node)
        for sign, (operand, size) in zip(node.value, parts):
            if operand and (text or sign == "+"):
                text += (sign if text else "") + operand
                count += size if sign == "+" else 0
    elif node.kind == "^":
        operand, size = parts[0]
        order = min(node.value, size, 20)
        text, count = ":".join([operand] * order), sum(math.comb(size, k + 1) for k in range(order))
    elif all(operand for operand, _ in parts):
        (left, m), (right, n) = parts
        if node.kind == "%in%":  # each term on the left is within all variables on the right
            within = dict.fromkeys(f"v{v}" for term in _expand(right) for v in term)
            text, count = ":".join([left, *within]), m
        else:
            text = left + node.kind + right
            count = {":": m * n, "/": m + n, "*": m + n + m * n}[node.kind]
    else:
        raise formula_error(formula, node.at, f"One side of {node.kind} has no terms.")
    if count > MOST_TERMS or len(text) > 10 * MOST_CHARACTERS:
        raise _too_many_terms(formula, node)
    return (f"({text})" if text and node.kind != "variable" else text), count


def _too_many_terms(formula: str, node: Node) -> ValueError:
    message = f"The formula expands to more than the limit of {MOST_TERMS} terms."
    return formula_error(formula, node.at, message)


@functools.lru_cache(maxsize=256)
def _expand(skeleton: str) -> tuple[Term, ...]:
    from formulaic import Formula

    terms: Any = Formula(f"0 + {skeleton}")
    return tuple(tuple(int(factor.expr[1:]) for factor in term.factors) for term in terms)


@functools.lru_cache(maxsize=256)
def _codings(
    terms: tuple[Term, ...], factors: frozenset[int], intercept: bool
) -> list[list[list[tuple[int, bool]]]]:
    from formulaic import Formula

    texts = [":".join(f"v{v}" for v in term) for term in terms]
    columns = {
        f"v{v}": pd.Categorical([0, 1]) if v in factors else [0.0, 1.0]
        for term in terms
        for v in term
    }
    formula: Any = Formula(["1", *texts] if intercept else texts)
    structure = formula.get_model_matrix(pd.DataFrame(columns), output="numpy").model_spec.structure
    return [
        [
            [(int(f.factor.expr[1:]), f.reduced) for f in block.factors]
            for block in entry.scoped_terms
        ]
        for entry in structure[int(intercept) :]
    ]
