"""The formula `y ~ w | x ~ z`, as an equation and a list of instruments."""

from ._syntax import Formula, Node, Side
from ._tokens import Tokens

_SPELLING = (
    "A formula with instruments needs a second tilde. Write y ~ w | x ~ z for the exogenous w, the "
    "endogenous x and the excluded instruments z; y ~ 1 | x ~ z without w; and "
    "y ~ w | firm + year | x ~ z to absorb effects."
)


def require_instruments(text: str) -> None:
    """Refuse other programs' spellings, lest their instruments pass for absorbed factors."""
    parts = _split(text, "|")
    if "~" in parts[0] and any(len(_split(part, "~")) > 1 for part in parts[1:]):
        return
    advice = " Without instruments, use WeightedLSRegressor."
    if len(parts) == 2 and len(sides := _split(parts[0], "~")) == 2:
        regressors, instruments = _split(sides[1], "+"), _split(parts[1], "+")
        exogenous = " + ".join(term for term in regressors if term in instruments) or "1"
        endogenous = " + ".join(term for term in regressors if term not in instruments)
        excluded = " + ".join(term for term in instruments if term not in regressors)
        if endogenous and excluded:
            spelling = f"{sides[0]} ~ {exogenous} | {endogenous} ~ {excluded}".strip()
            advice = f" If all instruments follow the bar, as in AER, that is {spelling!r}."
    raise ValueError(_SPELLING + advice)


def equation_and_instruments(formula: Formula) -> list[Formula]:
    """Both have the exogenous terms; then one the endogenous, and the other the excluded ones."""
    intercept = formula.fixed.intercept
    sides = [Side(_both(formula.fixed.terms, part), intercept) for part in formula.instrumented]
    return [formula._replace(fixed=sides[0]), formula._replace(fixed=sides[1], offsets=[], bars=[])]


def _both(first: Node | None, second: Node) -> Node:
    return second if first is None else Node("+", first.at, (first, second), ["+", "+"])


def _split(text: str, symbol: str) -> list[str]:
    """At the symbol, outside brackets and quotes."""
    parts, start, depth = [], 0, 0
    for token in Tokens(text).all:
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if (token.text == symbol and depth <= 0) or token.kind == "end":
            parts.append(text[start : token.at].strip())
            start = token.at + 1
    return parts
