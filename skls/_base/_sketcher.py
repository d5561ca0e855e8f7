"""Make a fit's fingerprint from its rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._data import Table
from .._runtime import SMALL, Array, Later
from ..covariance import (
    AR1,
    ARMA,
    Correlation,
    Exchangeable,
    Layout,
    Spatial,
    Unstructured,
)
from ..covariance._internal import ErrorModel, uses_fitted
from ._fingerprint import CorrelationTerm, Fingerprint, RandomTerm

_SAMPLE = 2048  # rows that a sketch draws on, on average
_HEIGHT = 256  # of a sketch; it cannot judge designs of this rank or more
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Sketcher:
    """Makes the parts of a fingerprint, for the target `y` in its rows of positive weight."""

    def __init__(self, y: Array, weights: Array | None = None, count: int | None = None) -> None:
        """`count` is the number of observations, if `y` holds only some of them."""
        self.keys = keys = _keys(y)
        if count is None:
            count = len(keys) if weights is None else int(np.count_nonzero(weights))
        self._largest_drawn = _largest_drawn(count)
        drawn = keys <= self._largest_drawn
        if weights is not None and count < len(keys):
            keys[weights == 0] = 0
            drawn &= weights > 0
        #: The rows that sketches draw on; none if a few tied values make up a large target.
        self.rows = np.flatnonzero(drawn)
        if len(self.rows) > 8 * _SAMPLE:
            self.rows = self.rows[:0]
        # Each row is spread over four of the sketch's, so that none of those is a row of the data.
        pieces, height = _scramble(keys[self.rows]).view(np.uint16), min(_HEIGHT, count // 2 + 1)
        entries = pieces / 65535 - 0.5, pieces % height, np.arange(0, len(pieces) + 1, 4)
        self._matrix = sparse.csc_array(entries, shape=(height, len(self.rows)))

    def sketch(self, columns: Array, intercept: bool = False) -> Array:
        """Of columns given at `rows`, after a column of ones if `intercept`."""
        parts = [np.ones(len(columns)), columns] if intercept else [columns]
        return np.column_stack([self._matrix @ part for part in parts])

    def partition(self, codes: Array, order: Array | slice = slice(None)) -> int:
        """A hash of which rows share a code, whatever the codes are."""
        sums = np.zeros(codes.max() + 1, dtype=np.uint64)
        np.add.at(sums, codes, self.keys[order])
        return int(_scramble(sums).sum())

    def noise(self, order: Array | slice = slice(None)) -> Array:
        """A number between -1 and 1 for each row; zero if it has no weight."""
        return self.keys[order].view(np.int64) / 2.0**63

    def known(
        self,
        design: Array,
        log_sd: Array,
        correlation: CorrelationTerm | None = None,
        terms: Sequence[RandomTerm] = (),
    ) -> Fingerprint:
        """From a sketched design, and fixed log deviations at `rows`."""
        ones, spare, offset = self.sketch(
            np.c_[np.cos(1e6 * self.noise(self.rows)), log_sd], True
        ).T
        target, none = int(self.keys.sum()), np.zeros((len(ones), 0))
        found = Fingerprint(
            target, ones, spare, design, offset, none, True, correlation, list(terms)
        )
        return replace(found, is_coarse=len(np.unique(self.keys[self.rows])) < len(ones))

    def structured(
        self, design: Array, errors: ErrorModel | None, terms: Sequence[RandomTerm] = ()
    ) -> Fingerprint:
        """From a sketched design, and the structures."""
        correlation = None if errors is None else self._correlation(errors)
        if errors is not None and correlation is not None:
            correlation = replace(correlation, places=self._places(errors))
        plain = self.known(design, np.zeros(len(self.rows)), correlation, terms)
        if errors is None or errors.is_homoscedastic:
            return plain
        start = errors.starts()[0]
        if uses_fitted(errors.variance):  # they differ between fits, so all take one stand-in
            errors = errors.given(0.5 + 0.4 * self.noise())
        span, drawn = errors.span(), self._sorted_positions(errors)
        if span is not None:
            offset = self._matrix @ (span.offset[drawn] - span.offset.mean())
            directions = (self._matrix @ span.directions[drawn]).toarray()
            return replace(plain, log_sd=offset, log_sd_directions=directions)

        def sketch_at(step: Array) -> Array:
            log_sd = errors.log_sd(start + step)
            assert log_sd is not None
            return self._matrix @ log_sd[drawn]

        steps = np.eye(errors.size)[errors.n_correlation_parameters :]
        offset = sketch_at(0 * start)
        moves = [sketch_at(step) - offset for step in steps]
        directions = np.reshape(moves, (len(steps), len(offset))).T
        halfway = sketch_at(steps.sum(axis=0) / 2)
        linear = np.allclose(halfway, offset + directions.sum(axis=1) / 2, rtol=1e-8, atol=1e-8)
        return replace(plain, log_sd=offset, log_sd_directions=directions, log_linear=bool(linear))

    def _sorted_positions(self, errors: ErrorModel) -> Array:
        """Where the drawn rows stand in the order of `errors`."""
        positions = np.empty(len(self.keys), dtype=np.intp)
        positions[errors.order] = np.arange(errors.layout.n_rows)
        return positions[self.rows]

    def _places(self, errors: ErrorModel) -> list[Array]:
        """`CorrelationTerm.places`."""
        structure, layout = errors.correlation, errors.layout
        if structure is None or len(layout.sizes) < 2 or isinstance(structure, Exchangeable):
            return []
        drawn = self._sorted_positions(errors)
        if isinstance(structure, Unstructured):
            return [self.sketch(layout.times[drawn, None] == np.unique(layout.times))]
        places = layout.times[:, None]
        if isinstance(structure, Spatial):
            places = structure._places(layout).coordinates
        firsts = layout.starts[np.searchsorted(layout.starts, drawn, side="right") - 1]
        return [self.sketch(places[drawn] - origin) for origin in (places[0], places[firsts])]

    def _correlation(self, errors: ErrorModel) -> CorrelationTerm | None:
        structure, layout = errors.correlation, errors.layout
        if structure is None:
            return None
        keys, pattern, mean_gap = self.keys[errors.order], 0.0, 1.0
        if isinstance(structure, Unstructured):
            visits = np.unique(layout.times, return_inverse=True)[1]
            pattern = self.partition(visits, errors.order) / 2**64
        elif not structure.allows_ties:
            pattern, mean_gap = self._spacing(keys, layout)
        fixed = None
        if type(structure) in (AR1, Exchangeable, Unstructured):
            rho = structure.get_params()["rho"]
            if rho is not None and not np.any(rho):
                return None
            fixed = None if rho is None else np.append(rho, mean_gap)
        series = None
        if type(structure) in (AR1, ARMA):
            ar, ma = _series_coefficients(structure)
            if not (ar.any() or ma.any()):
                return None
            series = ar, ma, mean_gap
            if fixed is None and not np.isnan(np.r_[ar, ma]).any():
                fixed = np.r_[ar, ma, mean_gap]
        groups = int(_scramble(np.add.reduceat(keys, layout.starts)).sum())
        kind = type(structure).__name__
        if isinstance(structure, Spatial):
            pattern, unit = self._distances(keys, structure, layout)
            given = np.array([structure.range, structure.nugget], dtype=np.float64) / [unit, 1]
            fixed = None if np.isnan(given).any() else given
            return CorrelationTerm(kind, groups, pattern, fixed, space=(structure.kind, given))
        return CorrelationTerm(kind, groups, pattern, fixed, structure.contains_constant, series)

    def _distances(self, keys: Array, structure: Spatial, layout: Layout) -> tuple[float, float]:
        """`_spacing` for distinct places on a line. Else its like, of each row's mean distance."""
        places = structure._places(layout)
        if places.coordinates.shape[1] == 1 and places.repeated is None:
            line = places.coordinates[:, 0]
            order = np.lexsort([line, np.repeat(layout.starts, layout.sizes)])
            return self._spacing(keys[order], Layout(layout.sizes, line[order]))
        means = np.empty(layout.n_rows)
        for stack in places.stacks:
            means[stack.members] = stack.distances.mean(axis=2)
        unit = float(means.mean()) or 1.0
        return float(np.mean(keys.view(np.int64) / 2.0**63 * means)) / unit, unit

    def _spacing(self, keys: Array, layout: Layout) -> tuple[float, float]:
        """Over drawn rows and their neighbours: sum v v' gap / sum gap, and the mean gap."""
        drawn = np.flatnonzero(keys <= self._largest_drawn)
        later = np.r_[drawn, drawn[drawn + 1 < len(keys)] + 1]
        later = later[np.isfinite(layout.gaps[later])]
        if not later.size:
            return 0.0, 1.0
        gaps, noise = (
            layout.gaps[later],
            keys[np.array([later, later - 1])].view(np.int64) / 2.0**63,
        )
        return float(noise.prod(axis=0) @ gaps / gaps.sum()), float(gaps.mean())


def _series_coefficients(structure: Correlation) -> tuple[Array, Array]:
    given = structure.get_params()
    ar, ma = given.get("ar", given.get("rho")), given.get("ma")
    return (
        np.full(given.get("p", 1), np.nan if ar is None else ar, dtype=np.float64),
        np.full(given.get("q", 0), np.nan if ma is None else ma, dtype=np.float64),
    )


def with_positions(make: Callable[[Array], Fingerprint], y: Array) -> Fingerprint:
    """`make(y)`. If that is coarse, with `make` of a stand-in for y that differs in every row."""
    found = make(y)
    if not found.is_coarse:
        return found
    keys = _scramble(_keys(y) + np.arange(len(y), dtype=np.uint64))
    return replace(found, by_position=make(keys.view(np.int64) / 2.0**63))


def later_fingerprint(
    table: Table,
    columns: list[int] | None,
    intercept: bool,
    y: Array,
    weights: Array | None,
    appended: Array | None = None,
) -> Later[Fingerprint]:
    """For independent rows. The columns of `appended` are sketched after the table's.

    Small data are copied instead, and sketched only if that is needed.
    """
    is_small = table.n_rows * table.n_columns + (0 if appended is None else appended.size) <= SMALL
    if is_small:
        table, columns, y = Table(table.numeric(columns).copy()), None, y.copy()
        weights, appended = (None if own is None else own.copy() for own in (weights, appended))
    make = partial(_plain, table, columns, intercept, weights=weights, appended=appended)
    return Later(lambda: with_positions(make, y), wait=is_small)


def _plain(
    table: Table,
    columns: list[int] | None,
    intercept: bool,
    y: Array,
    weights: Array | None,
    appended: Array | None,
) -> Fingerprint:
    """It hashes y in blocks, and reads only the drawn rows of the table."""
    count = len(y) if weights is None else int(np.count_nonzero(weights))
    target, drawn, largest = 0, np.empty(len(y), dtype=bool), _largest_drawn(count)
    for start in range(0, len(y), 2**14):
        at = slice(start, start + 2**14)
        keys = _keys(y[at])
        np.less_equal(keys, largest, out=drawn[at])
        if weights is not None and count < len(y):
            keys[weights[at] == 0] = 0
            drawn[at] &= weights[at] > 0
        target += int(keys.sum())
    rows = np.flatnonzero(drawn)
    sketcher = Sketcher(y[rows], count=count)
    rows, X = rows[sketcher.rows], table.matrix(columns)
    if isinstance(X, np.ndarray):
        X = X[rows]
    elif len(rows):
        X = table.take(drawn).numeric(columns)
    else:
        X = np.zeros((0, X.shape[1]))
    design = sketcher.sketch(X, intercept)
    if appended is not None:
        design = np.c_[design, sketcher.sketch(appended[rows])]
    log_sd = np.zeros(len(rows)) if weights is None else -np.log(weights[rows]) / 2
    return replace(sketcher.known(design, log_sd), target=target % 2**64)


def _keys(y: Array) -> Array:
    keys = np.add(y, 0.0, dtype=np.float64).view(np.uint64)  # the sum turns -0 into 0
    keys += np.uint64(0x5A5A5A5)  # round to 24 bits, with no boundary at a round number
    keys >>= np.uint64(28)
    return _scramble(keys)


def _largest_drawn(count: int) -> np.uint64:
    return np.uint64((2**64 - 1) * min(_SAMPLE, count) // count)


def _scramble(keys: Array) -> Array:
    """Hash 64-bit integers in place, in blocks that stay in the cache."""
    for start in range(0, len(keys), 2**15):
        block = keys[start : start + 2**15]
        block *= _MULTIPLIER
        block ^= block >> np.uint64(32)
        block *= _MULTIPLIER
    return keys
