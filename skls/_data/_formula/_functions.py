"""All that a formula may call. Nothing outside these tables is ever looked up."""

import inspect
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from ._expressions import Expression
from ._factors import FACTOR_FUNCTIONS, cut
from ._gaps import required_columns
from ._tokens import formula_error, nearest
from ._transforms import TRANSFORM_KEYWORDS, TRANSFORMS


def _log(x: Any, base: Any = math.e) -> Any:
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0) -> Any:
    return np.rint(x * 10.0**digits) / 10.0**digits


def _smallest(x: Any, *others: Any) -> Any:
    return reduce(np.minimum, others, x)


def _largest(x: Any, *others: Any) -> Any:
    return reduce(np.maximum, others, x)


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
    "pmin": _smallest,
    "pmax": _largest,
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
#: They jump, so that the last digit of their argument can decide.
STEPS = {*COMPARISONS, "cut", "floor", "ceil", "ceiling", "trunc", "as.integer", "sign", "round"}
STEPS |= {"rint", "//", "%/%", "%", "%%", "mod", "%in%"}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    "None": None,
    "NULL": None,
    **dict.fromkeys(["Inf", "np.inf"], np.inf),
    "pi": np.pi,
    "np.pi": np.pi,
    "np.e": np.e,
}
_REMEDIES = {
    "cr": " Write ns for a natural cubic spline.",
    "pd.cut": " Write R's cut(x, c(0, 5, 10)).",
    **dict.fromkeys(["seq", "quantile"], " Write out the numbers, as in c(0, 5, 10)."),
    **dict.fromkeys(
        ["lag", "lead", "diff", "shift", "l"],  # l is fixest's
        " Make that column beforehand, with skls.preprocessing.lag. A plain shift of the rows "
        "would take values from other units, and across gaps in time.",
    ),
    **dict.fromkeys(["year", "quarter", "month"], " Make that column beforehand, with pandas' dt."),
    **dict.fromkeys(["us", "ar1", "cs"], " Give a structure of skls.covariance as correlation."),
}
_COUNTS = {"I": 1, "ifelse": 3, "where": 3, "%in%": 2, "is.na": 1}
_COUNTS |= dict.fromkeys(COMPARISONS, 2)
_CONDITIONS = {*COMPARISONS, "%in%", "&", "|", "logical_not", "is.na"}


def check_functions(expression: Expression, formula: str) -> None:
    """Raise unless every call in an expression is of a known function, with fitting arguments."""
    for node in expression.walk():
        if node.kind == "call":
            check_call(node, formula)
            _refuse_ambiguous(node, formula)
    required = required_columns(expression)
    for node in expression.walk():
        if node.kind == "call" and node.value == "is.na" and node.parts[0].value in required:
            name = node.parts[0].text
            raise formula_error(
                formula,
                node.at,
                f"{expression.text} needs {name} even where {node.text} is true. Write it as "
                f"ifelse({node.text}, 0, {name}); a mean there needs na.rm=TRUE.",
            )


def _refuse_ambiguous(node: Expression, formula: str) -> None:
    """What Python and R read differently, with a plausible fit either way."""
    if node.value in ("+", "**") and all(map(_is_condition, node.arguments)):
        message = (
            "+ between comparisons is 'or' in patsy, but a count in R. Write | for 'or', or "
            "as.numeric(x > 1) + as.numeric(z > 1) for the count."
            if node.value == "+"
            else "^ between comparisons is 'either but not both' in patsy, but a power in R. "
            "Write != for the former."
        )
        raise formula_error(formula, node.at, message)
    if node.value in COMPARISONS:
        left = node.arguments[0]
        if left.kind == "call" and left.value in COMPARISONS:
            message = "Comparisons cannot be chained. Write 1 < x & x < 3 for 1 < x < 3."
            raise formula_error(formula, node.at, message)


def _is_condition(node: Expression) -> bool:
    if node.kind == "call" and node.value == "I" and node.arguments:
        return _is_condition(node.arguments[0])
    return node.kind == "call" and node.value in _CONDITIONS


def check_call(node: Expression, formula: str) -> None:
    """`check_functions` for the outermost call."""
    name, function = node.value, NUMERIC_FUNCTIONS.get(node.value)
    if name == "cbind":
        raise formula_error(formula, node.at, "cbind can only be the whole of the left side.")
    if name in FACTOR_FUNCTIONS or name == "offset":
        raise formula_error(formula, node.at, f"{name} cannot be used inside another function.")
    if name == "c":
        fits = not node.keywords
    elif name == "interaction":
        fits = bool(node.arguments) and set(node.keywords) <= {"drop"}  # empty cells always go
    elif name in _COUNTS or isinstance(function, np.ufunc):
        fits = not node.keywords and len(node.arguments) == (
            _COUNTS.get(name) or cast(np.ufunc, function).nin
        )
    elif function is not None or name in TRANSFORMS or name == "cut":
        fits = bound_arguments(node) is not None
    else:
        known = filter(
            str.isidentifier,
            [*NUMERIC_FUNCTIONS, *TRANSFORMS, *FACTOR_FUNCTIONS, *_COUNTS, "offset", "cut"],
        )
        message = (
            f"A formula cannot call {name!r}: it is data, and knows a fixed list of functions."
        )
        hint = _REMEDIES.get(name) or f"{nearest(name, known)} Compute any other beforehand."
        raise formula_error(formula, node.at, message + hint)
    if not fits:
        raise formula_error(formula, node.at, f"{name} does not take the arguments in {node.text}.")
    if name == "is.na" and node.arguments[0].kind not in ("name", "column"):
        raise formula_error(formula, node.at, "is.na takes a column, as in is.na(x).")


def bound_arguments(node: Expression) -> dict[str, Expression] | None:
    """A call's arguments by their parameters' names, or None if the function does not take them."""
    keywords = {
        TRANSFORM_KEYWORDS.get(key, key).replace(".", "_"): part
        for key, part in node.keywords.items()
    }
    if len(keywords) < len(node.keywords):  # one argument under both its names
        return None
    if node.value in TRANSFORMS:
        function: Callable[..., Any] = partial(TRANSFORMS[node.value], {})
    else:
        function = cut if node.value == "cut" else NUMERIC_FUNCTIONS[node.value]
    try:
        return dict(inspect.signature(function).bind(*node.arguments, **keywords).arguments)
    except TypeError:
        return None
