"""All that a formula may call. Nothing outside these tables is ever looked up."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ._expressions import Expression
from ._factors import FACTOR_FUNCTIONS
from ._tokens import formula_error, nearest
from ._transforms import TRANSFORM_KEYWORDS, TRANSFORMS


def _log(x: Any, base: Any = math.e) -> Any:
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0) -> Any:
    return np.rint(x * 10.0**digits) / 10.0**digits


def _between(x: Any, low: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


_OF_ONE = (
    "exp exp2 expm1 log2 log10 log1p sqrt cbrt square reciprocal abs absolute fabs sign floor ceil "
    "trunc rint negative radians deg2rad"
)
_OF_TWO = "add subtract multiply divide mod hypot arctan2 logical_and logical_or"
_ANGLES = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
#: Functions of numbers, row by row.
NUMERIC_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in [*_OF_ONE.split(), *_OF_TWO.split(), *_ANGLES]},
    **{prefix + name: getattr(np, f"arc{name}") for name in _ANGLES for prefix in ("a", "arc")},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "%": np.mod,
    "//": np.floor_divide,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "power": np.power,
    "pow": np.power,
    "atan2": np.arctan2,
    "as.integer": np.trunc,
    "ceiling": np.ceil,
    "&": np.logical_and,
    "|": np.logical_or,
    "logical_not": np.logical_not,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "log": _log,
    "round": _round,
    "clip": _between,
    "as.numeric": np.positive,
}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    "None": None,
    "NULL": None,
    "pi": np.pi,
    "np.pi": np.pi,
    "np.e": np.e,
}
_REMEDIES = {
    "interaction": " Write a:b for interaction(a, b).",
    "cr": " Write ns for a natural cubic spline.",
    "cut": " Make the classes beforehand, with pandas.cut.",
    **dict.fromkeys(["lag", "lead", "diff"], " Make that column beforehand, with pandas' shift."),
    **dict.fromkeys(["year", "quarter", "month"], " Make that column beforehand, with pandas' dt."),
    **dict.fromkeys(["us", "ar1", "cs"], " Give a structure of skls.covariance as correlation."),
}
_COUNTS = {"I": 1, "ifelse": 3, "where": 3, "%in%": 2} | dict.fromkeys(COMPARISONS, 2)


def check_functions(expression: Expression, formula: str) -> None:
    """Raise unless every call in an expression is of a known function, with fitting arguments."""
    for node in expression.walk():
        if node.kind == "call":
            check_call(node, formula)


def check_call(node: Expression, formula: str) -> None:
    """`check_functions` for the outermost call."""
    name, function = node.value, NUMERIC_FUNCTIONS.get(node.value)
    if name == "cbind":
        raise formula_error(formula, node.at, "cbind can only be the whole of the left side.")
    if name in FACTOR_FUNCTIONS or name == "offset":
        raise formula_error(formula, node.at, f"{name} cannot be used inside another function.")
    if name == "c":
        fits = not node.keywords
    elif name in _COUNTS or isinstance(function, np.ufunc):
        fits = not node.keywords and len(node.arguments) == (
            _COUNTS.get(name) or cast(np.ufunc, function).nin
        )
    elif function is not None or name in TRANSFORMS:
        fits = bound_arguments(node) is not None
    else:
        known = filter(
            str.isidentifier,
            [*NUMERIC_FUNCTIONS, *TRANSFORMS, *FACTOR_FUNCTIONS, *_COUNTS, "offset"],
        )
        message = (
            f"A formula cannot call {name!r}: it is data, and knows a fixed list of functions."
        )
        hint = _REMEDIES.get(name) or f"{nearest(name, known)} Compute any other beforehand."
        raise formula_error(formula, node.at, message + hint)
    if not fits:
        raise formula_error(formula, node.at, f"{name} does not take the arguments in {node.text}.")


def bound_arguments(node: Expression) -> dict[str, Expression] | None:
    """A call's arguments by their parameters' names, or None if the function does not take them."""
    keywords = {TRANSFORM_KEYWORDS.get(key, key): part for key, part in node.keywords.items()}
    if len(keywords) < len(node.keywords):  # one argument under both its names
        return None
    if node.value in TRANSFORMS:
        function: Callable[..., Any] = partial(TRANSFORMS[node.value], {})
    else:
        function = NUMERIC_FUNCTIONS[node.value]
    try:
        return dict(inspect.signature(function).bind(*node.arguments, **keywords).arguments)
    except TypeError:
        return None
