"""Transforms whose state comes from the training rows. The splines are R's.

Each takes `state`, which is empty on the training rows and is filled then, and a `Sample`, whose
counts matter only to the state.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import Array, norm

_MOST_COLUMNS = 1000


class Sample(NamedTuple):
    """Each of `values` occurred `counts` times, or else once. Counts are positive."""

    values: Array
    counts: Array | None = None

    def where(self, kept: Array) -> "Sample":
        """The rows that a mask keeps."""
        return Sample(self.values[kept], None if self.counts is None else self.counts[kept])

    @property
    def size(self) -> float:
        """The number of observations."""
        return float(len(self.values) if self.counts is None else self.counts.sum())

    def total(self, terms: Array) -> float:
        """The sum over the observations, of one term for each row."""
        return float(np.sum(terms if self.counts is None else self.counts * terms, dtype=float))

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    def distance(self, centre: float) -> float:
        """The root of the sum of squares about `centre`."""
        deviations = self.values - centre
        return norm(deviations if self.counts is None else np.sqrt(self.counts) * deviations)

    def median(self) -> float:
        return float(np.median(self.values) if self.counts is None else self.quantiles([0.5])[0])

    def quantiles(self, probabilities: Array | list[float]) -> Array:
        """R's default, type 7.

        Lay the sorted values along a line, each as long as its count. The quantile is their mean
        from h = (size - 1) p to h + 1, which is defined for fractional counts too.
        """
        if self.counts is None:
            return np.quantile(self.values, probabilities)
        if self.size < min(len(self.values), 2):
            raise ValueError(
                f"the frequency weights count only {self.size:g} rows, too few for quantiles. "
                "Give counts, or use weight_kind='precision'"
            )
        order = np.argsort(self.values)
        values, ends = self.values[order], np.cumsum(self.counts[order])
        quantiles = []
        for start in (self.size - 1) * np.asarray(probabilities):
            first, last = np.searchsorted(ends[:-1], [start, start + 1], side="right")
            # Adding steps to the first value keeps ties exact, as x > median(x) needs.
            steps = np.diff(values[first : last + 1])
            quantiles.append(values[first] + steps @ (start + 1 - ends[first:last]))
        return np.array(quantiles)


def center(state: dict[str, Any], x: Sample) -> Array:
    """x less its mean."""
    return scale(state, x, scale=False)


def scale(
    state: dict[str, Any], x: Sample, center: Any = True, scale: Any = True, ddof: Any = 1
) -> Array:
    """x less its mean, over its standard deviation; numbers may stand in for either."""
    if not state:
        state["shift"] = float(x.mean() if center is True else center)
        spread = x.distance(state["shift"]) / max(x.size - ddof, 1) ** 0.5
        state["unit"] = float(spread if scale is True else scale or 1.0)
        if state["unit"] == 0 or (scale is True and center is True and np.ptp(x.values) == 0):
            raise ValueError("its column is constant")
    return (x.values - state["shift"]) / state["unit"]


def standardize(
    state: dict[str, Any], x: Sample, center: Any = True, rescale: Any = True, ddof: Any = 0
) -> Array:
    """`scale` as statsmodels spells it, with the divisor n."""
    return scale(state, x, center, rescale, ddof)


def poly(state: dict[str, Any], x: Sample, degree: Any = 1, raw: Any = False) -> Array:
    """Orthonormal polynomials, or plain powers if `raw`."""
    degree = _whole(degree, "degree", 1, 30)
    if raw:
        return x.values[:, None] ** np.arange(1, degree + 1)
    if not state:
        if len(np.unique(x.values)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        # The polynomials depend on no unit or offset, but their recurrence would overflow.
        state.update(shift=x.mean(), unit=float(np.ptp(x.values)), recurrence={})
    unit = Sample((x.values - state["shift"]) / state["unit"], x.counts)
    return _orthonormal(state["recurrence"], unit, degree)


def bs(
    state: dict[str, Any], x: Sample, df: Any = None, knots: Any = None, degree: Any = 3,
    intercept: Any = False, bounds: Any = None, lower_bound: Any = None, upper_bound: Any = None,
) -> Array:  # fmt: skip
    """B-splines, whose outer polynomials go on beyond the bounds."""
    degree, first = _whole(degree, "degree", 0, 30), 0 if intercept else 1
    if not state:
        bounds = [lower_bound, upper_bound] if bounds is None else bounds
        state["knots"] = _knots(x, df, knots, bounds, degree + 1 - first)
    low, *inner, high = state["knots"]
    inside = [knot for knot in inner if low < knot < high]
    values = _basis([low, *inside, high], degree)(x.values)
    # A knot on a bound adds a function that is zero everywhere.
    return np.pad(values, [(0, 0), (inner.count(low), inner.count(high))])[:, first:]


def ns(
    state: dict[str, Any],
    x: Sample,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    bounds: Any = None,
) -> Array:
    """Natural cubic splines: B-splines without curvature at the bounds, straight beyond them."""
    first = 0 if intercept else 1
    if not state:
        state["knots"] = _knots(x, df, knots, [None, None] if bounds is None else bounds, 2 - first)
        if len(set(state["knots"])) == 2 < len(state["knots"]):
            raise ValueError(
                "its column has so many ties that all knots fall on a bound; give knots"
            )
    basis, ends = _basis(state["knots"], 3), [state["knots"][0], state["knots"][-1]]
    inside = np.clip(x.values, *ends)
    values = basis(inside) + (x.values - inside)[:, None] * basis(inside, 1)
    straight = np.linalg.qr(basis(ends, 2)[:, first:].T, mode="complete")[0][:, 2:]
    return values[:, first:] @ straight


def _statistic(function: Callable[[Sample], Any]) -> Callable[..., Array]:
    """A transform that gives every row one number of the training rows, as in `x - mean(x)`.

    R's `na.rm` acts in `required_columns`: it gives that number to rows that lack x too.
    """

    def transform(state: dict[str, Any], x: Sample, *, na_rm: Any = False) -> Array:
        if not state:
            state["value"] = float(function(x))
        return np.full(len(x.values), state["value"])

    return transform


_STATISTICS: dict[str, Callable[[Sample], Any]] = {
    "mean": Sample.mean,
    "median": Sample.median,
    "min": lambda x: x.values.min(),
    "max": lambda x: x.values.max(),
    "sd": lambda x: x.distance(x.mean()) / np.sqrt(x.size - 1),
    "std": lambda x: x.distance(x.mean()) / np.sqrt(x.size),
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
        bounds = options.get("bounds") or [options.get("lower_bound"), options.get("upper_bound")]
        at_quantiles = options.get("knots") is None and options.get("df") is not None
        return at_quantiles or None in np.ravel(bounds).tolist()
    given = [options.get("center", True), options.get("scale", options.get("rescale", True))]
    return any(option is True for option in given)


def _whole(value: Any, name: str, low: int, high: int) -> int:
    if not (isinstance(value, Real) and low <= float(value) <= high and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from {low} to {high}")
    return int(float(value))


def _orthonormal(recurrence: dict[str, Any], x: Sample, degree: int) -> Array:
    """By p[k+1] = (x - alpha[k]) p[k] - norms2[k] / norms2[k-1] p[k-1], from p[0] = 1.

    An empty `recurrence` is filled: norms2[k] = sum(p[k]^2), alpha[k] = sum(x p[k]^2) / norms2[k].
    """
    learning = not recurrence
    if learning:
        recurrence.update(alpha={}, norms2={0: x.size})
    alpha, norms2 = recurrence["alpha"], recurrence["norms2"]
    p = np.ones((degree + 1, len(x.values)))
    for k in range(degree):
        if learning:
            alpha[k] = x.total(x.values * p[k] ** 2) / norms2[k]
        p[k + 1] = (x.values - alpha[k]) * p[k]
        if k > 0:
            p[k + 1] -= norms2[k] / norms2[k - 1] * p[k - 1]
        if learning:
            norms2[k + 1] = x.total(p[k + 1] ** 2)
    return np.column_stack([p[k] / np.sqrt(norms2[k]) for k in range(1, degree + 1)])


def _knots(x: Sample, df: Any, knots: Any, bounds: Any, least: int) -> list[float]:
    """The bounds, and between them the knots: those given, or quantiles for `df` columns."""
    if not isinstance(bounds, list) or len(bounds) != 2:
        raise ValueError("the boundary knots must be two numbers")
    low = float(x.values.min() if bounds[0] is None else bounds[0])
    high = float(x.values.max() if bounds[1] is None else bounds[1])
    count = 0 if df is None else _whole(df, "df", max(least, 1), _MOST_COLUMNS) - least
    if not (low < high and np.isfinite([low, high]).all()):
        raise ValueError("its bounds must be finite, and the lower less than the upper")
    if knots is None:
        within = x.where((x.values >= low) & (x.values <= high))
        if not (count and within.size):
            return [low, high]
        quantiles = within.quantiles(np.arange(1, count + 1) / (count + 1))
        return [low, *_off_the_bounds(quantiles, low, high).tolist(), high]
    if df is not None and np.size(knots) != count:
        raise ValueError("df and knots disagree; give one of them")
    if np.size(knots) > _MOST_COLUMNS:
        raise ValueError(f"it may have {_MOST_COLUMNS} knots at most")
    inner = np.sort(np.ravel(knots).astype(float))
    if not ((low < inner) & (inner < high)).all():
        raise ValueError("its knots must lie strictly between the bounds")
    return [low, *inner.tolist(), high]


def _off_the_bounds(knots: Array, low: float, high: float) -> Array:
    """Ties can put quantiles on a bound. As in R, they move an eighth of the way to the next."""
    for bound in (low, high):
        others = knots[knots != bound]
        if len(others):
            nearest = others.min() if bound == low else others.max()
            knots = np.where(knots == bound, bound + (nearest - bound) / 8, knots)
    return knots


def _basis(knots: list[float], degree: int) -> Any:
    from scipy.interpolate import BSpline

    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)
