"""Transforms whose state comes from the training rows. The splines are R's.

Each takes `state`, which is empty on the training rows and is filled then.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ..._runtime import Array, norm

_MOST_COLUMNS = 1000


def center(state: dict[str, Any], x: Array) -> Array:
    """x less its mean."""
    return scale(state, x, scale=False)


def scale(
    state: dict[str, Any], x: Array, center: Any = True, scale: Any = True, ddof: Any = 1
) -> Array:
    """x less its mean, over its standard deviation; numbers may stand in for either."""
    if not state:
        state["shift"] = float(x.mean() if center is True else center)
        spread = norm(x - state["shift"]) / max(len(x) - ddof, 1) ** 0.5
        state["unit"] = float(spread if scale is True else scale or 1.0)
        if state["unit"] == 0 or (scale is True and center is True and np.ptp(x) == 0):
            raise ValueError("its column is constant")
    return (x - state["shift"]) / state["unit"]


def standardize(
    state: dict[str, Any], x: Array, center: Any = True, rescale: Any = True, ddof: Any = 0
) -> Array:
    """`scale` as statsmodels spells it, with the divisor n."""
    return scale(state, x, center, rescale, ddof)


def poly(state: dict[str, Any], x: Array, degree: Any = 1, raw: Any = False) -> Array:
    """Orthonormal polynomials, or plain powers if `raw`."""
    from formulaic.transforms import poly as orthogonal

    degree = _whole(degree, "degree", 1, 30)
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    if not state:
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        # The polynomials depend on no unit or offset, but their recurrence would overflow.
        state.update(shift=float(x.mean()), unit=float(np.ptp(x)), recurrence={})
    unit = (x - state["shift"]) / state["unit"]
    return np.asarray(orthogonal(unit, degree, _state=state["recurrence"]))


def bs(
    state: dict[str, Any], x: Array, df: Any = None, knots: Any = None, degree: Any = 3,
    intercept: Any = False, bounds: Any = None, lower_bound: Any = None, upper_bound: Any = None,
) -> Array:  # fmt: skip
    """B-splines, whose outer polynomials go on beyond the bounds."""
    degree, first = _whole(degree, "degree", 0, 30), 0 if intercept else 1
    if not state:
        bounds = [lower_bound, upper_bound] if bounds is None else bounds
        state["knots"] = _knots(x, df, knots, bounds, degree + 1 - first)
    return _basis(state["knots"], degree)(x)[:, first:]


def ns(
    state: dict[str, Any],
    x: Array,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    bounds: Any = None,
) -> Array:
    """Natural cubic splines: B-splines without curvature at the bounds, straight beyond them."""
    first = 0 if intercept else 1
    if not state:
        state["knots"] = _knots(x, df, knots, [None, None] if bounds is None else bounds, 2 - first)
    basis, ends = _basis(state["knots"], 3), [state["knots"][0], state["knots"][-1]]
    inside = np.clip(x, *ends)
    values = basis(inside) + (x - inside)[:, None] * basis(inside, 1)
    straight = np.linalg.qr(basis(ends, 2)[:, first:].T, mode="complete")[0][:, 2:]
    return values[:, first:] @ straight


def _statistic(function: Callable[[Array], Any]) -> Callable[..., Array]:
    """A transform that gives every row one number of the training rows, as in `x - mean(x)`."""

    def transform(state: dict[str, Any], x: Array) -> Array:
        if not state:
            state["value"] = float(function(x))
        return np.full(len(x), state["value"])

    return transform


_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda x: norm(x - x.mean()) / np.sqrt(len(x) - 1),
    "std": lambda x: norm(x - x.mean()) / np.sqrt(len(x)),
}
TRANSFORMS: dict[str, Callable[..., Array]] = {
    f.__name__: f for f in (center, scale, standardize, poly, bs, ns)
}
TRANSFORMS |= {name: _statistic(function) for name, function in _STATISTICS.items()}
TRANSFORM_KEYWORDS = {"Boundary.knots": "bounds", "include_intercept": "intercept"}


def needs_all_rows(name: str, options: dict[str, Any]) -> bool:
    """Whether a transform with these arguments takes anything from the training rows."""
    if name == "poly":
        return not options.get("raw")
    if name in ("bs", "ns"):
        bounded = "bounds" in options or {"lower_bound", "upper_bound"} <= set(options)
        return not (bounded and ("knots" in options or "df" not in options))
    given = [options.get("center", True), options.get("scale", options.get("rescale", True))]
    return any(option is True for option in given)


def _whole(value: Any, name: str, low: int, high: int) -> int:
    if not (isinstance(value, Real) and low <= float(value) <= high and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from {low} to {high}")
    return int(float(value))


def _knots(x: Array, df: Any, knots: Any, bounds: Any, least: int) -> list[float]:
    """The bounds, and between them the knots: those given, or quantiles for `df` columns."""
    if not isinstance(bounds, list) or len(bounds) != 2:
        raise ValueError("the boundary knots must be two numbers")
    low = float(x.min() if bounds[0] is None else bounds[0])
    high = float(x.max() if bounds[1] is None else bounds[1])
    count = 0 if df is None else _whole(df, "df", max(least, 1), _MOST_COLUMNS) - least
    if knots is None:
        within = x[(x >= low) & (x <= high)]
        knots = (
            np.quantile(within, np.arange(1, count + 1) / (count + 1))
            if count and within.size
            else []
        )
    elif df is not None and np.size(knots) != count:
        raise ValueError("df and knots disagree; give one of them")
    if np.size(knots) > _MOST_COLUMNS:
        raise ValueError(f"it may have {_MOST_COLUMNS} knots at most")
    inner = np.sort(np.ravel(knots).astype(float))
    if not (
        low < high and np.isfinite([low, high]).all() and ((low < inner) & (inner < high)).all()
    ):
        raise ValueError("its knots must lie strictly between the bounds; lower df, or give knots")
    return [low, *inner.tolist(), high]


def _basis(knots: list[float], degree: int) -> Any:
    from scipy.interpolate import BSpline

    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)
