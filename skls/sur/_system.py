"""The reduced system: each equation orthonormalised, and measured from its least-squares fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._data import TooFewRowsError
from .._runtime import Array, column_norms, nonzero, require_memory, rounding_level
from ..linalg import RowSummary
from ..linalg._internal import Design, column_noise, shifted_triangle, upper_triangle
from ._summaries import EquationColumns, Summaries, has_ones

_SPANNED = 1e-7  # the share of the constant that may lie outside regressors which span it


@dataclass(frozen=True)
class Piece:
    """A few rows that stand in for all those observed in the same equations.

    The first axis of the arrays is the lag. What belongs to other equations is zero.
    """

    equations: Array
    n_rows: int
    log_weights: float
    frames: Array  # (lags + 1, rows, parameters): every equation's regressors, side by side;
    # just one equation's if the system `is_multivariate`
    targets: Array  # (lags + 1, rows, equations): the least-squares residuals
    totals: Array  # the same for the centred targets

    @cached_property
    def gram(self) -> Array:
        """Cross-products of the frames, indexed by two lags and two parameters."""
        return self.frames.transpose(0, 2, 1)[:, None] @ self.frames


class System:
    """Parameters `theta` of zero are least squares; each equation is in units of its residuals.

    With common regressors and complete rows, and if the caller needs nothing but least squares
    (`plain`), the system `is_multivariate`: all equations share one orthonormal frame.
    """

    def __init__(
        self,
        summaries: Summaries,
        layout: EquationColumns,
        targets: list[str],
        intercepts: Sequence[bool],
        lags: int,
        plain: bool,
    ) -> None:
        observed = np.array([[g in key for g in range(len(targets))] for key in summaries])
        self.counts = np.array([summary.n_rows for summary in summaries.values()]) @ observed
        if not self.counts.all():
            lacking = targets[self.counts.argmin()]
            raise TooFewRowsError(f"The equation for {lacking!r} has no complete row.")
        self.shift = _common_shift(summaries, layout, observed)
        self.intercepts = intercepts
        #: After rows were removed, the columns' greatest lengths, which set their rounding.
        self.peak_norms = next(iter(summaries.values())).peak_norms
        #: Whether all equations have the same terms, the intercept included.
        self.is_common = layout.is_common and len(set(intercepts)) == 1
        absorbed = [any(intercepts)] * len(layout.used) + list(intercepts)
        self.shift = np.where(absorbed, self.shift, 0.0)
        heights = [len(summary.triangle) for summary in summaries.values()]
        rows, seen = (
            _stacked_by_lag(summaries, self.shift, lags),
            np.repeat(observed, heights, axis=0),
        )

        ones = rows[0, :, 0] if has_ones(summaries) else None
        if ones is not None and not any(intercepts):
            rows = rows[:, :, 1:]

        shared = None
        if plain and self.is_common and len(summaries) == 1:
            shared = self._shared_designs(rows[0], seen, layout, intercepts[0])
        self.is_multivariate = shared is not None
        self.designs = shared or self._designs(rows[0], seen, layout.positions)
        self.ranks = np.array([design.rank for design in self.designs])
        self.edges = np.concatenate([[0], np.cumsum(self.ranks)])
        self.owner = np.repeat(np.arange(len(targets)), self.ranks)
        frames = self._frames(rows, seen, layout)
        Y = rows[:, :, -len(targets) :] * seen
        arrays = self._from_least_squares(frames, Y, self._totals(frames, Y, ones, seen), layout)
        parts = zip(*(np.split(array, np.cumsum(heights)[:-1], axis=1) for array in arrays))
        self.pieces = [
            Piece(np.array(key), summary.n_rows, summary.sum_log_weights, *part)
            for (key, summary), part in zip(summaries.items(), parts)
        ]

    def block(self, equation: int) -> slice:
        """Where an equation's parameters lie in `theta`."""
        return slice(self.edges[equation], self.edges[equation + 1])

    def by_equation(self, theta: Array) -> Array:
        """`theta` as a block-diagonal matrix with one column per equation."""
        matrix = np.zeros((len(theta), len(self.ranks)))
        matrix[np.arange(len(theta)), self.owner] = theta
        return matrix

    def residuals(self, theta: Array) -> list[Array]:
        """Of each piece, by lag."""
        if self.is_multivariate:
            return [piece.targets - self._fitted(piece.frames, theta) for piece in self.pieces]
        coordinates = self.by_equation(theta)
        return [piece.targets - piece.frames @ coordinates for piece in self.pieces]

    def to_explain(self, innovations: list[Array], theta: Array) -> list[Array]:
        """What the frames leave of the targets at `theta`, for the solvers."""
        return innovations

    def score_frames(self, X: Array, frames: Array) -> Array:
        """What the rows' scores multiply their errors by, given the rows' own regressors."""
        return frames

    def parameters(self, equation: int, theta: Array) -> Array:
        """An equation's intercept and coefficients, in the units of the data."""
        at, y_shift = self.block(equation), self.shift[equation - len(self.ranks)]
        coordinates = self.ordinary[at] + self.units[equation] * theta[at]
        return self.designs[equation].parameters(coordinates[:, None], y_shift)[:, 0]

    def _regressors(self, rows: Array, at: Array, intercept: bool) -> Array:
        """An equation's columns. With no intercept to absorb the others' shift, it is undone."""
        if intercept or not any(self.intercepts):
            return rows[..., _with_ones(at, intercept)]
        return rows[..., at + 1] + rows[..., :1] * self.shift[at]

    def _frames(self, rows: Array, seen: Array, layout: EquationColumns) -> Array:
        """The orthonormalised regressors, by lag."""
        if self.is_multivariate:
            design = self.designs[0]
            return self._regressors(rows, layout.positions[0], design.intercept) @ design.basis
        remedy = (
            "Give each equation fewer regressors, or all the same ones, with no restrictions, "
            "missing values, autoregression or robust covariance."
        )
        require_memory((len(self.owner),) * 2, remedy, copies=5)
        pairs = zip(layout.positions, self.designs)
        frames = [self._regressors(rows, at, own.intercept) @ own.basis for at, own in pairs]
        return np.concatenate(frames, axis=2) * seen[:, self.owner]

    def _fitted(self, frames: Array, theta: Array) -> Array:
        """Each equation's regressors times its part of `theta`."""
        if self.is_multivariate:
            return frames @ theta.reshape(len(self.ranks), self.ranks[0]).T
        return frames @ self.by_equation(theta)

    def _projected(self, frames: Array, columns: Array) -> Array:
        """Q'y for each equation's regressors Q and its column y."""
        if self.is_multivariate:
            return (columns.T @ frames).ravel()
        return np.einsum("ik,ik->k", frames, columns[:, self.owner])

    def _ordinary_fit(self, frames: Array) -> Array:
        """The fitted values where `theta` is zero."""
        return self._fitted(frames, self.ordinary)

    def _outside(self, frames: Array, columns: Array) -> Array:
        """What each equation's regressors leave of its column."""
        return columns - self._fitted(frames, self._projected(frames, columns))

    def _totals(self, frames: Array, Y: Array, ones: Array | None, seen: Array) -> Array:
        """The targets, less their means in the equations whose regressors span the constant."""
        self.spans_constant = np.array(self.intercepts, dtype=bool)
        if ones is None:
            return Y
        constant = ones[:, None] * seen
        constant /= column_norms(constant)
        self.spans_constant |= column_norms(self._outside(frames[0], constant)) < _SPANNED
        return Y - constant * np.where(self.spans_constant, (constant * Y[0]).sum(axis=0), 0)

    def _from_least_squares(
        self, frames: Array, Y: Array, totals: Array, layout: EquationColumns
    ) -> tuple[Array, ...]:
        """Fit each equation alone, choose its unit, and return the arrays of the pieces."""
        self.ordinary = self._projected(frames[0], Y[0])
        residuals = Y - self._ordinary_fit(frames)
        self.variation, lengths = column_norms(totals[0]), column_norms(residuals[0])
        self.noise = self._noise(layout)
        self.exact = (lengths <= self.noise) | (self.counts <= self.ranks)
        self.units = np.where(self.exact, nonzero(self.variation), lengths)
        return frames, residuals * (~self.exact / self.units), totals / self.units

    def _shared_designs(
        self, rows: Array, seen: Array, layout: EquationColumns, intercept: bool
    ) -> list[Design] | None:
        """The first equation's design, in each one's order of the columns, if that can be had."""
        first = layout.positions[0]
        design = self._designs(rows, seen, [first])[0]
        designs = []
        for at in layout.positions:
            if np.array_equal(at, first):
                designs.append(design)
            elif design.estimability is None:
                order = np.argsort(first)[at]
                basis = design.basis[_with_ones(order, intercept)]
                shift, norms = design.shift[order], design.norms[order]
                designs.append(replace(design, basis=basis, shift=shift, norms=norms))
            else:
                return None
        return designs

    def _designs(self, rows: Array, seen: Array, positions: list[Array]) -> list[Design]:
        known: dict[tuple[bytes, bool], Design] = {}  # equations with common regressors share one
        designs = []
        for at, mask, n, intercept in zip(positions, seen.T, self.counts, self.intercepts):
            key = mask.tobytes() + at.tobytes(), intercept
            if key not in known:
                own = self._regressors(rows, at, intercept)
                triangle = upper_triangle(own if mask.all() else own[mask])
                shift = self.shift[at] if intercept else np.zeros(len(at))
                peaks = None if self.peak_norms is None else self.peak_norms[at]
                summary = RowSummary(triangle, shift, intercept, 0, n, n, 0, "householder")
                known[key] = Design.of(replace(summary, peak_norms=peaks))
            designs.append(known[key])
        return designs

    def _noise(self, layout: EquationColumns) -> Array:
        """How long each equation's residuals could be from rounding alone."""
        sizes, offsets = self.variation.copy(), np.abs(self.shift[len(layout.used) :])
        for g, design in enumerate(self.designs):
            slopes = np.abs(design.basis[int(design.intercept) :] @ self.ordinary[self.block(g)])
            sizes[g] += design.norms @ slopes
            length = 1 / design.basis[0, 0] if design.intercept else 0.0
            offsets[g] = (offsets[g] + np.abs(design.shift) @ slopes) * length
        return column_noise(sizes, offsets, rounding_level(self.counts.max(), max(self.ranks)))


def _stacked_by_lag(summaries: Summaries, shift: Array, lags: int) -> Array:
    """All triangles on top of each other, as `[1 X Y]` for each lag."""
    rows = np.vstack(
        [shifted_triangle(summary, np.tile(shift, lags + 1)) for summary in summaries.values()]
    )
    if not lags:
        return rows[None]
    ones, data = np.split(rows, [rows.shape[1] - len(shift) * (lags + 1)], axis=1)
    return np.array([np.hstack([ones, lagged]) for lagged in np.split(data, lags + 1, axis=1)])


def _with_ones(positions: Array, intercept: int) -> Array:
    return np.concatenate([[0], positions + 1]) if intercept else positions


def _common_shift(summaries: Summaries, layout: EquationColumns, observed: Array) -> Array:
    """For each column of `[X Y]`, its shift in the heaviest pattern that makes use of it."""
    p, n_equations = len(layout.used), observed.shape[1]
    shifts = np.array([summary.shift[: p + n_equations] for summary in summaries.values()])
    if len(shifts) == 1:
        return shifts[0]
    uses = np.hstack([np.zeros((n_equations, p)), np.eye(n_equations)])
    for g, at in enumerate(layout.positions):
        uses[g, at] = 1
    weights = np.array([summary.sum_weights for summary in summaries.values()])
    return shifts[
        (weights[:, None] * (observed @ uses > 0)).argmax(axis=0), np.arange(p + n_equations)
    ]


class Restricted(NamedTuple):
    """Restricted least squares, and the directions that stay open."""

    start: Array
    free: Array | None = None
    fixed: Array | None = None  # which parameters the restrictions determine outright
    within: Array | int = 0  # how many restrictions concern each equation alone
    across: int = 0  # how many more there are, which join equations


def restrict(system: System, weights: Array, values: Array) -> Restricted:
    """For independent restrictions `weights @ parameters = values`."""
    edges = np.cumsum([len(design.basis) for design in system.designs])
    zero, blocks = np.zeros(len(system.owner)), []
    for g, (design, part) in enumerate(zip(system.designs, np.split(weights, edges[:-1], axis=1))):
        if design.estimability is not None and not design.estimability.of_rows(part).all():
            raise ValueError(
                "A restriction is not estimable: it involves regressors that are constant or "
                "collinear within their equation. Drop the redundant ones."
            )
        blocks.append(part @ design.parameters(np.eye(design.rank)))
        values = values - part @ system.parameters(g, zero)
    # In orthonormal coordinates, restricted least squares is the shortest move from the free fit.
    matrix, units = np.hstack(blocks), system.units[system.owner]
    q, r, order = _sorted_qr(matrix.T)
    start = q[:, : len(values)] @ solve_triangular(r[: len(values)], values[order], trans="T")
    free = _sorted_qr((matrix * (units / units.max())).T)[0][:, len(values) :]
    spanned = qr((weights / nonzero(column_norms(weights))).T, mode="economic")[0]
    # A direction of the restrictions lies within an equation if it keeps its whole length there.
    cosines = [np.linalg.svd(part, compute_uv=False) for part in np.split(spanned, edges[:-1])]
    within = np.array([np.count_nonzero(own > 1 - 1e-13) for own in cosines])
    fixed = column_norms(spanned.T) > 1 - 1e-14
    return Restricted(start / units, free, fixed, within, len(values) - int(within.sum()))


def _sorted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """Pivoted QR with the large rows first, which is accurate for rows in any units."""
    lengths = column_norms(matrix)
    rows = np.argsort(-np.abs(matrix / lengths).max(axis=1))
    q, r, order = qr(matrix[rows] / lengths, pivoting=True)
    return q[np.argsort(rows)], r * lengths[order], order
