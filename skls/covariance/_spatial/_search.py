"""The search of a spatial likelihood, which often has several maxima."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ..._runtime import Array, Optimum, maximize, remember_last, warn
from ...exceptions import InferenceWarning
from .._correlation import Climb, Loglik, best_end
from .._layout import Layout
from .._slopes import CorrelationSlopes
from ._kernels import KERNELS
from ._places import Places

_LARGE_GROUP = 700  # rows, from which the starts are searched on a subsample
_SAMPLE = 400  # rows
_TILE = 1000  # rows, at most
_NO_NUGGET = -31.0  # its entry of theta, beyond the bound, where it has no slope and so is held
_RIVAL = 2.0  # of the log-likelihood; another peak within it of the best
_FEW_PAIRS = 10**6  # of rows; with more, only the best two starts are followed


class Ranged(Protocol):
    """What the search needs of `Spatial`, whose theta has the range and then the nugget."""

    kind: str
    range: float | None
    nugget: float | None
    _holds_range: bool

    def starts(self, layout: Layout) -> list[Array]: ...
    def at(self, theta: Array, layout: Layout) -> Self: ...
    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]: ...
    def _slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes: ...
    def _has_kinks(self) -> bool: ...
    def _places(self, layout: Layout) -> Places: ...
    def _at_distance(self, distance: Array) -> Array: ...
    def _range_theta(self, range: float, layout: Layout) -> float: ...
    def _why_singular(self) -> str: ...


def has_large_group(layout: Layout) -> bool:
    """Whether a step is so dear that a subsample chooses the starts."""
    return bool(layout.sizes.max() >= _LARGE_GROUP)


@dataclass(frozen=True)
class RangeSearch:
    """Climbs from several ranges, and finishes a climb that ends at a bound or a corner."""

    structure: Ranged
    layout: Layout
    loglik: Loglik
    climb: Climb

    def highest(self, starts: list[Array]) -> Optimum:
        """The best end of the climbs from the promising starts."""
        structure, layout = self.structure, self.layout
        ends = [self._finish(start) for start in _promising(structure, layout, starts, self.loglik)]
        if not structure._has_kinks() or len(starts) == 1:
            return best_end(ends)
        is_small = not has_large_group(layout) and np.square(layout.sizes).sum() <= _FEW_PAIRS
        if is_small:  # corners make many small peaks
            for width in (0.3, 0.05):
                centre = best_end(ends).x
                steps = np.linspace(-width, width, 60)
                nearby = [np.r_[centre[0] + step, centre[1:]] for step in steps]
                ends += map(self._finish, _promising(structure, layout, nearby, self.loglik)[:2])
        self._warn_of_peaks(ends, is_scanned=is_small)
        return best_end(ends)

    def _finish(self, start: Array) -> Optimum:
        structure, layout = self.structure, self.layout
        end = self._without_nugget(start) or self.climb(start)
        if end.converged or structure.range is not None:
            return end
        shortest = np.array(structure._places(layout).shortest)
        if _at(structure, end.x, layout)._at_distance(shortest) < 1e-9:
            with self._holding_range():  # it has run to zero, where all is flat
                return self.climb(end.x)
        return self._onto_kink(end) if structure._has_kinks() else end

    def _without_nugget(self, start: Array) -> Optimum | None:
        """The maximum if it is at a nugget of zero, which a search needs some 30 steps to approach.

        It is tried only for large groups, whose steps are dear and whose start is near the maximum.
        """
        if self.structure.nugget is not None or not has_large_group(self.layout):
            return None
        is_nugget = np.arange(len(start)) == int(self.structure.range is None)
        at_zero = np.where(is_nugget, _NO_NUGGET, start)
        if start[is_nugget] > -3 or not self.loglik(at_zero) > self.loglik(start) - 1:
            return None
        end = self.climb(at_zero)
        reached = self.loglik(end.x) + 1e-8
        gains = (self.loglik(np.where(is_nugget, small, end.x)) > reached for small in (-12, -19))
        return None if any(gains) else end

    def _onto_kink(self, end: Optimum) -> Optimum:
        """A search stalls at a corner, where no gradient vanishes. Hold the range there and go on.

        That is a maximum if the ranges just beside it do no better.
        """
        structure, layout = self.structure, self.layout
        reached = _at(structure, end.x, layout).range
        nearest = [
            stack.distances.flat[np.abs(stack.distances - reached).argmin()]
            for stack in structure._places(layout).stacks
        ]
        corner = min(nearest, key=lambda distance: abs(distance - reached))
        if not corner:
            return end
        at = structure._range_theta(corner, layout)
        with self._holding_range():
            held = self.climb(np.r_[at, end.x[1:]])
            if held.value < end.value - 1e-8:
                return end
            beside = max(self.climb(np.r_[at + step, held.x[1:]]).value for step in (-1e-6, 1e-6))
        return held._replace(converged=held.converged and beside < held.value + 1e-8)

    @contextmanager
    def _holding_range(self) -> Iterator[None]:
        self.structure._holds_range = True
        try:
            yield
        finally:
            del self.structure._holds_range

    def _warn_of_peaks(self, ends: list[Optimum], is_scanned: bool) -> None:
        """Where the climbs end on several peaks of like height, a higher one may lie between them.

        The places of a large problem are judged instead: each distinct distance is a corner.
        """
        structure, layout, best = self.structure, self.layout, best_end(ends)
        if is_scanned:
            rivals = np.sort([end.x[0] for end in ends if end.value > best.value - _RIVAL])
            is_rough = bool(np.count_nonzero(np.diff(rivals) > 1e-3) > 1)
        else:
            reached = _at(structure, best.x, layout).range
            ratios = [stack.distances / reached for stack in structure._places(layout).stacks]
            corners = np.concatenate([ratio[np.abs(ratio - 1) < 0.05] for ratio in ratios])
            is_rough = len(np.unique(corners.round(9))) > 2
        if is_rough:
            warn(
                "The likelihood of Spatial with kind='linear' has many small peaks along the "
                "range, and the fit may have missed the highest. Choose kind='spherical', which is "
                "smooth, or fix the range.",
                InferenceWarning,
            )


def _promising(
    structure: Ranged, layout: Layout, starts: list[Array], loglik: Loglik
) -> list[Array]:
    """The starts to climb from: the peaks along the range, and then the highest of the rest.

    A start may hold further parameters after those of the structure.
    """
    values = np.nan_to_num([loglik(start) for start in starts], nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(values).any():
        raise ValueError(_at(structure, starts[0], layout)._why_singular())
    if structure.range is not None or has_large_group(layout):
        return [starts[values.argmax()]]
    ranges = np.array([start[0] for start in starts])
    best = np.array([np.where(ranges == at, values, -np.inf).argmax() for at in np.unique(ranges)])
    padded = np.r_[-np.inf, values[best], -np.inf]
    profile = padded[1:-1]
    is_peak = (profile > padded[:-2]) & (profile >= padded[2:])
    ranked = best[np.lexsort([-profile, ~is_peak])]
    count = 8 if KERNELS[structure.kind].is_compact else max(is_peak.sum(), 2)
    if np.square(layout.sizes).sum() > _FEW_PAIRS:
        count = min(is_peak.sum(), 2)
    return [starts[i] for i in ranked[:count] if np.isfinite(values[i])]


def surveyed_starts(structure: Ranged, layout: Layout, rows: Array) -> list[Array]:
    """Starts from cheap likelihoods of the largest group's residuals; `rows` is sorted `[X y]`.

    A subsample finds the maxima. Each is then refined on all the group's rows, cut into compact
    tiles that count as independent: these keep the short distances, which inform most.
    """
    assert layout._coordinates is not None
    group = layout.sizes.argmax()
    members = layout.starts[group] + np.arange(layout.sizes[group])
    X, y = np.column_stack([np.ones(len(members)), rows[members, :-1]]), rows[members, -1]
    residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    places = layout._coordinates[members]

    # Runs of four neighbours, spread evenly over the region, show short and long distances.
    neighbourly = np.concatenate(_tiles(places, np.arange(len(places)), 4))
    firsts = np.linspace(0, len(places) - 4, _SAMPLE // 4).astype(int)
    sample = _Subsample(
        structure, layout, places, residuals, [neighbourly[firsts[:, None] + range(4)]]
    )
    grid = structure.starts(layout)
    ends = [
        sample.climb(start) for start in _promising(structure, sample.layout, grid, sample.loglik)
    ]
    tiled = _Subsample(structure, layout, places, residuals, _tiles(places, neighbourly, _TILE))
    # An end at a bound has no gradient left, and more rows may place the maximum inside.
    inside = [np.clip(end, np.min(grid, axis=0) - 1, np.max(grid, axis=0)) for end in ends]
    start = max(inside, key=tiled.loglik)
    if not np.isfinite(tiled.loglik(start)):
        start = max(grid, key=tiled.loglik)
    refined = np.clip(tiled.climb(start), -9, np.max(grid, axis=0) + 1)
    # The grid's most diagonal matrix stands by, should the whole group's be singular at those.
    return [refined, start, min(grid, key=lambda theta: (theta[0], -theta[-1]))]


def _at(structure: Ranged, theta: Array, layout: Layout) -> Ranged:
    """From a theta that may go on with a variance function's parameters."""
    size = [structure.range, structure.nugget].count(None)
    return structure.at(theta[:size], layout)


def _tiles(places: Array, rows: Array, most: int) -> list[Array]:
    """Halve the rows along their widest coordinate until no part has more than `most`."""
    if len(rows) <= most:
        return [rows]
    own = places[rows]
    rows = rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    return [tile for half in np.array_split(rows, 2) for tile in _tiles(places, half, most)]


class _Subsample:
    """The residual likelihood of some groups of residuals about one mean, in the whole's theta."""

    def __init__(
        self,
        structure: Ranged,
        whole: Layout,
        places: Array,
        residuals: Array,
        groups: list[Array],
    ) -> None:
        rows = np.concatenate(groups, axis=None)
        self.structure, self.layout = structure, Layout(np.array([g.size for g in groups]))
        self.layout._coordinates = places[rows]
        structure._places(self.layout).diameter = structure._places(whole).diameter
        self.rows = np.column_stack([np.ones(len(rows)), residuals[rows]])
        self.count = len(rows) - 1

    def _whitened(self, theta: Array) -> tuple[float, Array]:
        white, log_det = self.structure.at(theta, self.layout).whiten(self.rows, self.layout)
        frame, triangle = np.linalg.qr(white)
        log_pivots = np.log(np.maximum(np.abs(triangle.diagonal()), np.finfo(float).tiny))
        return -log_det / 2 - log_pivots @ [1, self.count], frame

    def loglik(self, theta: Array) -> float:
        try:
            return self._whitened(theta)[0]
        except np.linalg.LinAlgError:
            return -np.inf

    def climb(self, start: Array) -> Array:
        """Roughly to the nearest maximum."""
        slopes_at = remember_last(lambda theta: self.structure._slopes(theta, self.layout))

        @remember_last
        def objective(theta: Array) -> tuple[float, Array]:
            try:
                value, frame = self._whitened(theta)
            except np.linalg.LinAlgError:
                return -np.inf, np.zeros(len(theta))
            slopes = slopes_at(theta)
            return value, (slopes.forms(frame * [1, self.count], frame) - slopes.traces) / 2

        def curvature(theta: Array) -> Array:
            slopes = slopes_at(theta)
            expected = slopes.information() - np.outer(slopes.traces, slopes.traces) / self.count
            return expected / 2 + np.diag(np.abs(objective(theta)[1]))

        if not np.isfinite(self.loglik(start)):
            return start
        return maximize(objective, curvature, start, tol=0.02, max_iter=15).x
