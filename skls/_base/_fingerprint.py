"""What a fit keeps, so that a likelihood-ratio test can tell whether another is nested in it.

A column is known by two moments, its root mean square and its cosine with y, and a grouping by
its count and the groups' sums of y. No name and no order of the rows changes these.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .._runtime import Array, column_norms, nonzero, norm, record
from ..covariance._internal import ErrorModel
from ..inference._internal import INTERCEPT
from ..linalg import RowSummary
from ..linalg._internal import shifted_triangle
from ._persistence import State, as_builtins

SEVERAL_TARGETS = (
    "A likelihood-ratio test needs one likelihood, and this fit has one for each target. "
    "Fit each target apart, or use SURRegressor."
)
LOWER_BOUND = (
    "A likelihood-ratio test cannot be used with tails='rows', whose loglik_ is only a lower "
    "bound. Use wald_test or anova."
)
#: The kinds of `Component` that are no structure's class.
EFFECTS, MATRIX = "random effects", "known matrix"
_ONE_GROUP = 1, 0.0
_BLOCK = 2**16  # entries that stay in the cache between their two moments


@record("moments")
@dataclass(frozen=True)
class Moments:
    """One target and its regressors, under the weights that were given."""

    names: list[str]
    columns: Array  # a row for each name: its root mean square, and its cosine with y
    target: float  # the root mean square of y
    weights: float  # the log of their arithmetic over their geometric mean, which has no unit

    @classmethod
    def of_summary(cls, summary: RowSummary, names: Sequence[str]) -> "Moments":
        """From a summary of `[1 X y]`, and the names of the columns of X."""
        sums = summary.n_rows, summary.sum_weights, summary.sum_log_weights
        names = [INTERCEPT] * summary.intercept + list(names)
        return cls.of_triangle(shifted_triangle(summary), names, *sums)

    @classmethod
    def of_triangle(
        cls,
        triangle: Array,
        names: list[str],
        n_rows: int,
        sum_weights: float,
        sum_log_weights: float,
    ) -> "Moments":
        """From any matrix with the cross-products of the weighted regressors and, last, y."""
        X, y, root = triangle[:, :-1], triangle[:, -1], sum_weights**0.5
        spread = np.log(sum_weights / n_rows) - sum_log_weights / n_rows
        return cls(names, _moments(X, y) / [root, 1], norm(y) / root, float(spread))

    @classmethod
    def of_rows(
        cls, X: Array, y: Array, weights: Array | None, intercept: bool, names: Sequence[str]
    ) -> "Moments":
        """For a fit that has no summary of the rows as they were given."""
        roots, spread = None, 0.0
        if weights is not None:
            positive = weights[weights > 0]
            if not positive.size:
                return cls([], np.zeros((0, 2)), np.nan, np.nan)
            roots, root = np.sqrt(weights), positive.sum() ** 0.5
            spread = float(np.log(positive.mean()) - np.log(positive).mean())
            y = y * roots
        else:
            root = len(y) ** 0.5
        columns = _moments(X, y, roots)
        if intercept:
            columns = np.vstack([_moments(np.ones((len(y), 1)), y, roots), columns])
        return cls(
            [INTERCEPT] * intercept + list(names), columns / [root, 1], norm(y) / root, spread
        )


@record("component")
@dataclass(frozen=True)
class Component:
    """A part of the covariance of y: a block of random effects, a correlation or a variance."""

    kind: str
    groups: tuple[int, float] | None  # see `grouping`; None for a variance function
    columns: Array  # the moments of the effects' columns, or of the times
    fixed: dict[str, str] = field(default_factory=dict)  # the settings that are not estimated
    orders: tuple[int, ...] = ()  # of an ARMA process
    can_vanish: bool = True  # whether some estimate leaves the covariance as it is without it
    has_constant: bool = False  # whether a random intercept is among the effects


@record("fit_fingerprint")
@dataclass(frozen=True)
class FitFingerprint:
    """All that a likelihood-ratio test reads of a fit."""

    loglik: float
    n_parameters: float
    n_obs: float
    rank: int
    equations: list[Moments]  # empty if they are not known
    components: list[Component] | None = field(default_factory=list)  # None if not known
    _: KW_ONLY
    refusal: str = ""  # why no test may use this likelihood
    reml: bool = False
    robust: bool = False  # whether the coefficients' covariance is a sandwich
    frequencies: bool = False  # whether the weights count rows
    #: The share of the centred y's length that absorbed effects leave. The moments of the
    #: regressors are then those of their within parts.
    within: float = 1.0
    family: str = "normal"
    df: float | None = None  # of the t family, if it is fixed
    scaled_groups: tuple[int, float] | None = None  # those with a random scale each
    sigma_structure: str = ""  # only a system has one
    autoregression: tuple[int, str] = (0, "diagonal")  # a system's order and structure
    restrictions: Array | None = None  # [L c] of L b = c, for the equations' columns in turn

    @classmethod
    def refused(cls, why: str) -> "FitFingerprint":
        """Of a fit that no test may use."""
        return cls(np.nan, np.nan, np.nan, 0, [], refusal=why)


def grouping(codes: Array, y: Array) -> tuple[int, float]:
    """The number of groups, and the sum of the squares of their sums of the standardised y."""
    centred = y - y.mean()
    sums = np.bincount(codes, centred / (norm(centred) or 1.0))
    return int(np.count_nonzero(np.bincount(codes))), norm(sums) ** 2


def random_effects(
    groups: tuple[int, float], slopes: Array, intercept: bool, y: Array
) -> Component:
    """For effects that may be correlated with each other in any way."""
    columns = np.vstack([_moments(np.ones((len(y), int(intercept))), y), _moments(slopes, y)])
    return Component(EFFECTS, groups, columns, has_constant=intercept)


def known_correlation(mean_row_sum: float) -> list[Component]:
    """For a given correlation matrix; nothing for the identity."""
    if abs(mean_row_sum - 1) < 1e-12:
        return []
    return [Component(MATRIX, _ONE_GROUP, np.array([[mean_row_sum, 0.0]]), can_vanish=False)]


def error_components(errors: ErrorModel | None, y: Array) -> list[Component]:
    """The correlation, and each factor of the variance function. `y` is in the given order."""
    if errors is None:
        return []
    found = [_structure(own, None, np.zeros((0, 2))) for own in _factors(errors.variance)]
    if errors.correlation is None:
        return found
    layout, y = errors.layout, y[errors.order]
    groups, times = _ONE_GROUP, np.zeros((0, 2))
    if len(layout.sizes) > 1:  # `grouping`, which is several times quicker for sorted rows
        centred = y - y.mean()
        sums = np.add.reduceat(centred, layout.starts)
        groups = len(sums), (norm(sums) / (norm(centred) or 1.0)) ** 2
    if not errors.correlation.allows_ties:
        elapsed = np.subtract(layout.times, layout.times.min(), dtype=np.float64)
        length = norm(elapsed)
        elapsed /= length or 1.0
        times = np.array([[length, elapsed @ y / (norm(y) or 1.0)]])
    correlation = _structure(errors.correlation, groups, times)
    is_identity = correlation.can_vanish and not errors.n_correlation_parameters
    return found if is_identity else [*found, correlation]


def _factors(variance: Any) -> list[Any]:
    if variance is None:
        return []
    settings = variance.get_params(deep=False)
    if settings.keys() == {"first", "second"}:
        return _factors(settings["first"]) + _factors(settings["second"])
    return [variance]


def _structure(structure: Any, groups: tuple[int, float] | None, times: Array) -> Component:
    """By its class and its parameters, of which those that are None are estimated."""
    kind, settings = type(structure).__name__, as_builtins(structure.get_params(deep=False))
    if kind == "AR1":
        rho = settings["rho"]
        kind, settings = "ARMA", {"p": 1, "q": 0, "ar": None if rho is None else [rho]}
    orders = (settings.pop("p"), settings.pop("q")) if kind == "ARMA" else ()
    fixed = {name: value for name, value in settings.items() if value is not None}
    numbers = [
        value
        for name, value in fixed.items()
        if name not in ("column", "columns", "by") and not isinstance(value, str)
    ]
    has_parameters = bool(numbers) or len(fixed) < len(settings)
    can_vanish = has_parameters and not any(map(np.any, numbers))
    texts = {name: repr(value) for name, value in fixed.items()}
    return Component(kind, groups, times, texts, orders, can_vanish)


def _moments(X: Array, y: Array, roots: Array | None = None) -> Array:
    """The length of each column, its rows times `roots`, and its cosine with y."""
    lengths, products = np.zeros((2, X.shape[1]))
    direction, step = y / (norm(y) or 1.0), max(_BLOCK // max(X.shape[1], 1), 256)
    for start in range(0, len(y), step):
        at = slice(start, start + step)
        block = np.asarray(X[at], dtype=np.float64)
        if roots is not None:
            block = block * roots[at, None]
        lengths = np.hypot(lengths, column_norms(block))
        products += np.einsum("i,ij->j", direction[at], block)
    return np.column_stack([lengths, products / nonzero(lengths)])


def migrate_fingerprint(state: State, **fields: Any) -> State:
    """From format 2, whose sketches give no moments. `fields` are those of a system."""
    state = dict(state)
    old, y_norm = state.pop("_fingerprint_", None), state.pop("_y_norm_", np.nan)
    state.pop("_in_parts_", None)
    if np.size(state["loglik_"]) > 1:
        return state | {"_fingerprint_": FitFingerprint.refused(SEVERAL_TARGETS)}
    stats, n_obs, equations = state["_stats_"], state["_n_obs_"], []
    if old and "log_sd" in old and not old["log_sd"].any():  # all weights were one
        equations = [Moments([], np.zeros((0, 2)), y_norm / n_obs**0.5, 0.0)]
    if state.get("_row_residuals_") is not None:
        fields["refusal"] = LOWER_BOUND
    fingerprint = FitFingerprint(
        float(np.squeeze(state["loglik_"])),
        state["_n_parameters_"],
        n_obs,
        state["rank_"],
        equations,
        None,
        reml=stats.get("method") == "reml",
        robust=stats.get("cov_type", "classical") not in ("classical", "pooled sandwich"),
        frequencies=bool(state.get("_weighted_")) and state.get("weight_kind") == "frequency",
        family=stats.get("family", "normal"),
        df=state.get("df"),
        **fields,
    )
    return state | {"_fingerprint_": fingerprint}
