"""Correlation that falls with the distance between rows."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from ..._data import Column, Table
from ..._runtime import Array, Optimum, warn
from ...exceptions import InferenceWarning
from .._correlation import Climb, Correlation, Loglik
from .._layout import Layout
from ._kernels import (
    KERNELS,
    METRICS,
    check_coordinates,
    distances,
    is_always_definite,
    paired_distances,
)
from ._places import GroupStack, Places, StackFactor
from ._search import RangeSearch, has_large_group, surveyed_starts
from ._slopes import SpatialSlopes, StackSlopes

_MAX_THETA = 30
_NUGGET_STARTS = (0.03, 0.25, 0.65)
_MIN_PIVOT = 1e-6  # below it, a row's variance given the others keeps fewer than four digits
_NEGLIGIBLE = 1e-4  # of a correlation
_VANISHED = 1e-10  # below this correlation the slopes are rounding noise, and count as zero


class Spatial(Correlation):
    """Correlation `(1 - nugget) k(distance / range)` between different rows of a group.

    Parameters
    ----------
    columns : list of str or int
        The columns of X with the coordinates. They are regressors only if `features` or the
        formula lists them.
    kind : str, default="exponential"
        The function k(h). The first five are nlme's, and the last two scikit-learn's.

        - ``"exponential"``: exp(-h)
        - ``"gaussian"``: exp(-h^2)
        - ``"spherical"``: 1 - 1.5 h + 0.5 h^3 up to h = 1; for up to three coordinates
        - ``"linear"``: 1 - h up to h = 1; for one coordinate
        - ``"rational"``: 1 / (1 + h^2)
        - ``"matern32"``: (1 + u) exp(-u), with u = sqrt(3) h
        - ``"matern52"``: (1 + u + u^2 / 3) exp(-u), with u = sqrt(5) h
    range : float, optional
        In the unit of the distances; None estimates it.
    nugget : float or None, default=0.0
        The share of the variance that is each row's own; None estimates it. Rows of a group at
        the same place need one.
    metric : {"euclidean", "haversine", "manhattan", "maximum"}, default="euclidean"
        ``"haversine"`` takes latitude and longitude in degrees, and gives kilometres.

    Examples
    --------
    >>> from skls.covariance import Spatial
    >>> structure = Spatial(["east", "north"], "spherical", range=10, nugget=0.2)
    >>> structure.matrix([[0, 0], [3, 4], [20, 0]])[0]
    array([1.  , 0.25, 0.  ])
    """

    allows_ties = True
    _holds_range = False  # while true, the slopes in the range are zero, and a search leaves it

    def __init__(
        self,
        columns: Sequence[Column],
        kind: str = "exponential",
        range: float | None = None,
        nugget: float | None = 0.0,
        metric: str = "euclidean",
    ) -> None:
        self.columns = columns
        self.kind = kind
        self.range = range
        self.nugget = nugget
        self.metric = metric

    def starts(self, layout: Layout) -> list[Array]:
        """A grid. The likelihood of a kind that ends at its range has the most maxima."""
        self._check_parameters()
        places = self._places(layout)
        if None in (self.range, self.nugget) and layout.sizes.max() < 2:
            raise ValueError("Spatial cannot be estimated: no group has more than one row.")
        starts = [np.zeros(0)]
        if self.range is None:
            if not places.diameter:
                raise ValueError(
                    "The range of Spatial cannot be estimated: the rows of each group are all at "
                    "one place. Check its columns, or use Exchangeable."
                )
            starts = [np.array([theta]) for theta in self._range_starts(places)]
        if self.nugget is None:
            starts = [np.r_[start, logit(share)] for start in starts for share in _NUGGET_STARTS]
        return starts

    def at(self, theta: Array, layout: Layout) -> Self:
        fitted, theta = self._with(), np.clip(theta, -_MAX_THETA, _MAX_THETA)
        diameters = 0.0
        if self.range is None:  # exp(theta) diameters, which level off at the longest range
            diameters = self._longest * expit(theta[0] - np.log(self._longest))
            fitted.range = float(diameters * self._places(layout).diameter)
        if self.nugget is None:
            # As the range grows, the variance grows with it and the nugget's share falls. This
            # shift lays that ridge of the likelihood along the range's own parameter.
            shift = self._order * np.log1p(diameters)
            fitted.nugget = float(expit(theta[-1] - shift))
        return fitted

    def matrix(self, times: ArrayLike) -> Array:
        """Return the correlation matrix of rows with these coordinates, a place a line."""
        places = np.asarray(times, dtype=np.float64)
        places = places[:, None] if places.ndim == 1 else places
        self._check_parameters()
        if places.ndim != 2 or places.shape[1] != len(self._coordinate_columns):
            raise ValueError(
                f"Spatial needs a coordinate for each of {self._coordinate_columns} in a line."
            )
        matrix = self._cross_matrix(places, places)
        np.fill_diagonal(matrix, 1)
        return matrix

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        places, white, log_det = self._places(layout), np.empty(rows.shape), 0.0
        for stack, factor in zip(places.stacks, self._stack_factors(places)):
            stack.scatter(factor.solve(stack.gather(rows)), white)
            log_det += 2 * stack.members.size * float(np.log(factor.pivots).mean())
        return white, log_det

    def _distance_metric(self) -> str:
        return self.metric

    def _read_coordinates(self, table: Table, columns: list[int]) -> Array:
        check_coordinates(table, columns, self.metric)
        return super()._read_coordinates(table, columns)

    def _check_places(self, layout: Layout, row_number: Callable[[int], Any]) -> None:
        repeated = self._places(layout).repeated if self.nugget == 0 else None
        if repeated is not None:
            first, second = map(row_number, repeated)
            raise ValueError(
                f"Rows {first} and {second} have repeated coordinates in "
                f"{self._coordinate_columns}, so Spatial needs a nugget. Estimate one with "
                "nugget=None, give the groups, or aggregate the duplicates."
            )

    def _describe(self, name_of: Callable[[Any], str]) -> str:
        names = ", ".join(map(name_of, self._coordinate_columns))
        metric = "" if self.metric == "euclidean" else f" ({self.metric})"
        return f"Spatial, {self.kind} in {names}{metric}"

    def _has_several_maxima(self) -> bool:
        return True

    def _has_kinks(self) -> bool:
        """The linear kind has one wherever the range equals a distance."""
        return self.kind == "linear" and self.range is None

    def _starts_near(self, layout: Layout) -> bool:
        return has_large_group(layout) and not self._has_kinks()

    def _surveyed_starts(self, layout: Layout, rows: Array) -> list[Array] | None:
        return surveyed_starts(self, layout, rows) if has_large_group(layout) else None

    def _highest_maximum(
        self, layout: Layout, starts: list[Array], loglik: Loglik, climb: Climb
    ) -> Optimum:
        return RangeSearch(self, layout, loglik, climb).highest(starts)

    def _check_estimate(self, theta: Array, layout: Layout) -> None:
        """Refuse a kind that is no correlation at these places, and warn at a bound."""
        fitted, places, kernel = self.at(theta, layout), self._places(layout), KERNELS[self.kind]
        assert fitted.range is not None
        assert fitted.nugget is not None
        if fitted.nugget and not self._is_always_definite:
            try:  # a nugget can hide negative eigenvalues, and then is no share of the variance
                for stack in places.stacks:
                    StackFactor(fitted._matrices(stack, diagonal=1 - fitted.nugget / 2))
            except np.linalg.LinAlgError:
                raise ValueError(fitted._why_singular()) from None
        if None not in (self.range, self.nugget):
            return
        at_bound = "The estimated {} of Spatial is at a bound: {}".format
        if self.range is None and kernel.value(np.array(places.diameter / fitted.range)) > 0.99:
            warn(
                at_bound("range", "it runs to infinity, and the variance with it. ")
                + "Neither means much, nor does the intercept's standard error. The data may have "
                "a trend: add the coordinates as regressors, or fix the range.",
                InferenceWarning,
            )
        elif self.nugget is None and fitted.nugget > 1 - _NEGLIGIBLE:
            warn(
                at_bound("nugget", "it is the whole variance. Leave the correlation out."),
                InferenceWarning,
            )
        elif self.range is None and fitted._at_distance(np.array(places.shortest)) < _NEGLIGIBLE:
            noise = "" if self.nugget is None else ", or allow for noise with nugget=None"
            warn(
                at_bound("range", "even the closest places are uncorrelated. ")
                + f"Leave the correlation out{noise}.",
                InferenceWarning,
            )
        elif min(factor.pivots.min() for factor in fitted._stack_factors(places)) < 1e-4:
            warn(
                at_bound("correlation", "some combination of rows has no error. ")
                + "Standard errors cannot be trusted. Fix a nugget, or drop duplicated rows.",
                InferenceWarning,
            )
        elif self.nugget is None and fitted.nugget < 1e-7:
            warn(at_bound("nugget", "it is zero. Set nugget=0 for the same fit."), InferenceWarning)

    def _summed_correlation(self, first: Array, second: Array) -> float:
        return float(self._at_distance(paired_distances(first, second, self.metric)).sum())

    def _range_starts(self, places: Places) -> Array:
        """Logarithms of ranges in diameters: from the usual spacing, and a few for closer pairs."""
        if KERNELS[self.kind].is_compact:
            least, step, most = 1.2, 0.15, 40
        else:
            least, step, most = 0.4, 0.7, 12
        lowest, low = np.log(least * np.array([places.shortest, places.spacing]) / places.diameter)
        close = np.linspace(lowest, low, min(int((low - lowest) / 0.7), 3), endpoint=False)
        return np.r_[close, np.linspace(low, 1, min(int((1 - low) / step) + 2, most))]

    def _cross_matrix(self, old: Array, new: Array) -> Array:
        """The correlations of rows at places of shape (m, d) with other rows at (n, d)."""
        return self._at_distance(distances(old, new, self.metric))

    def _at_distance(self, distance: Array) -> Array:
        """The correlation of two different rows."""
        if self.range is None or self.nugget is None:
            raise ValueError(
                "range or nugget is None; use the fitted copy, the model's correlation_."
            )
        return (1 - self.nugget) * KERNELS[self.kind].value(distance / self.range)

    @property
    def _coordinate_columns(self) -> list[Any]:
        columns: Any = self.columns
        is_listed = np.iterable(columns) and not isinstance(columns, str)
        return list(columns) if is_listed else [columns]

    @property
    def _longest(self) -> float:
        """The range, in diameters, at which a group's rows all have a correlation near 0.9999."""
        return 1e4 ** (1 / self._order)

    @property
    def _order(self) -> int:
        """The power of h with which k(h) leaves one."""
        return 2 if KERNELS[self.kind].is_smooth else 1

    def _range_theta(self, range: float, layout: Layout) -> float:
        """The entry of theta at which `at` gives this range."""
        share = range / self._places(layout).diameter / self._longest
        return float(logit(share) + np.log(self._longest))

    def _places(self, layout: Layout) -> Places:
        if layout._coordinates is None:
            raise ValueError("Spatial needs coordinates, which an estimator reads from X.")
        key = Places, self.metric
        if key not in layout._derived:
            layout._derived[key] = Places(layout._coordinates, layout.sizes, self.metric)
        return layout._derived[key]

    def _matrices(self, stack: GroupStack, diagonal: float = 1.0) -> Array:
        matrices = stack.evaluate(self._at_distance)
        np.einsum("gss->gs", matrices)[...] = diagonal
        return matrices

    def _stack_factors(self, places: Places) -> list[StackFactor]:
        key = self.kind, self.range, self.nugget
        if key not in places.latest:
            places.latest.clear()
            try:
                factors = [StackFactor(self._matrices(stack)) for stack in places.stacks]
            except np.linalg.LinAlgError:
                raise np.linalg.LinAlgError(self._why_singular()) from None
            if not all(factor.pivots.min() > _MIN_PIVOT for factor in factors):
                raise np.linalg.LinAlgError(self._why_singular())
            places.latest[key] = factors
        return places.latest[key]

    def _slopes(self, theta: Array, layout: Layout) -> SpatialSlopes:
        """With nugget n, dC = (1 - n) dk for the range, and n (I - C) for the logit of n."""
        fitted, places = self.at(theta, layout), self._places(layout)
        assert fitted.range is not None
        assert fitted.nugget is not None
        rates, kernel = self._reported_slopes(theta, layout), KERNELS[self.kind]
        length, nugget = fitted.range, fitted.nugget
        closest = 0.0 if places.repeated is not None else places.shortest
        if fitted._at_distance(np.array(closest)) < _VANISHED:
            rates = np.zeros_like(rates)

        def by_range(stack: GroupStack) -> Array:
            def slope(distance: Array) -> Array:
                h = distance / length
                by_nugget = nugget * rates[1, 0] * kernel.value(h) if rates[1, 0] else 0.0
                return (1 - nugget) * (rates[0, 0] * kernel.slope(h) - by_nugget)

            slopes = stack.evaluate(slope)
            np.einsum("gss->gs", slopes)[...] = 0
            return slopes

        parts = [
            StackSlopes(stack, factor, by_range(stack) if self.range is None else None)
            for stack, factor in zip(places.stacks, fitted._stack_factors(places))
        ]
        by_nugget = nugget * rates[1, -1] if self.nugget is None else None
        return SpatialSlopes(parts, by_nugget, fitted._matrices)

    def _reported(self) -> list[tuple[str, float, str]]:
        assert self.range is not None
        assert self.nugget is not None
        return [("range", float(self.range), "log"), ("nugget", float(self.nugget), "logit")]

    def _reported_slopes(self, theta: Array, layout: Layout) -> Array:
        slopes = np.zeros((2, len(theta)))
        if self.range is None and not self._holds_range:
            slopes[0, 0] = expit(np.log(self._longest) - theta[0])
        if self.nugget is None:
            slopes[1, -1] = 1
        if self.range is None and self.nugget is None:
            diameters = self._longest * expit(theta[0] - np.log(self._longest))
            slopes[1, 0] = -self._order * diameters / (1 + diameters) * slopes[0, 0]
        return np.where(np.abs(theta) > _MAX_THETA, 0, slopes)

    def _check_parameters(self) -> None:
        for name, choices in (("kind", tuple(KERNELS)), ("metric", METRICS)):
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise ValueError(f"{name} of Spatial must be one of {choices}, not {value!r}.")
        if self.range is not None and not (_is_number(self.range) and 0 < self.range < np.inf):
            raise ValueError(
                f"range of Spatial must be a positive number, or None to estimate it, not "
                f"{self.range!r}."
            )
        if self.nugget is not None and not (_is_number(self.nugget) and 0 <= self.nugget < 1):
            raise ValueError(
                f"nugget of Spatial must be a share from 0 to below 1, or None to estimate it, "
                f"not {self.nugget!r}."
            )
        if not self._coordinate_columns:
            raise ValueError("columns of Spatial must list at least one column of X.")
        if self.metric == "haversine" and len(self._coordinate_columns) != 2:
            raise ValueError(
                "With metric='haversine', columns of Spatial must be latitude and longitude."
            )

    @property
    def _is_always_definite(self) -> bool:
        return is_always_definite(self.kind, self.metric, len(self._coordinate_columns))

    def _why_singular(self) -> str:
        start = f"The {self.kind} correlation of Spatial at range {self.range:.4g}"
        if self._is_always_definite:
            return (
                f"{start} is singular to working precision: some places are too close for it. "
                "Give a nugget, or estimate one with nugget=None."
            )
        return (
            f"{start} is not positive definite at these places. That kind need not be, in "
            f"{len(self._coordinate_columns)} dimensions with metric={self.metric!r}. Choose "
            "kind='exponential', or give a larger nugget."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
