"""The reduced system: each equation orthonormalised, and measured from its least-squares fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._runtime import Array, column_norms, nonzero, require_memory, rounding_level
from ..linalg import RowSummary
from ..linalg._internal import Design, column_noise, shifted_triangle, upper_triangle
from ._reduce import Layout, Summaries


class TooFewRowsError(ValueError):
    """More rows would cure it, so `partial_fit` keeps those it has."""


@dataclass(frozen=True)
class Piece:
    """A few rows that stand in for all those observed in the same equations.

    The first axis of the arrays is the lag. What belongs to other equations is zero.
    """

    equations: Array
    n_rows: int
    log_weights: float
    frames: Array  # (lags + 1, rows, parameters): every equation's regressors, side by side
    targets: Array  # (lags + 1, rows, equations): the least-squares residuals
    totals: Array  # the same for the centred targets

    @cached_property
    def gram(self) -> Array:
        """Cross-products of the frames, indexed by two lags and two parameters."""
        return self.frames.transpose(0, 2, 1)[:, None] @ self.frames


class System:
    """Parameters `theta` of zero are least squares; each equation is in units of its residuals."""

    def __init__(
        self, summaries: Summaries, layout: Layout, targets: list[str], intercept: bool, lags: int
    ) -> None:
        observed = np.array([[g in key for g in range(len(targets))] for key in summaries])
        self.counts = np.array([summary.n_rows for summary in summaries.values()]) @ observed
        if not self.counts.all():
            lacking = targets[self.counts.argmin()]
            raise TooFewRowsError(f"The equation for {lacking!r} has no complete row.")
        self.shift = _common_shift(summaries, layout, observed)
        heights = [len(summary.triangle) for summary in summaries.values()]
        rows, seen = (
            _stacked_by_lag(summaries, self.shift, lags),
            np.repeat(observed, heights, axis=0),
        )

        self.designs = self._designs(rows[0], seen, layout, intercept)
        self.ranks = np.array([design.rank for design in self.designs])
        self.edges = np.concatenate([[0], np.cumsum(self.ranks)])
        self.owner = np.repeat(np.arange(len(targets)), self.ranks)
        require_memory((len(self.owner),) * 2, "Give each equation fewer regressors.", copies=5)
        pairs = zip(layout.positions, self.designs)
        frames = [rows[:, :, _with_ones(at, intercept)] @ design.basis for at, design in pairs]
        arrays = self._from_least_squares(
            np.concatenate(frames, axis=2) * seen[:, self.owner],
            rows[:, :, -len(targets) :] * seen,
            layout,
        )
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
        matrix = self.by_equation(theta)
        return [piece.targets - piece.frames @ matrix for piece in self.pieces]

    def parameters(self, equation: int, theta: Array) -> Array:
        """An equation's intercept and coefficients, in the units of the data."""
        at, y_shift = self.block(equation), self.shift[equation - len(self.ranks)]
        coordinates = self.ordinary[at] + self.units[equation] * theta[at]
        return self.designs[equation].parameters(coordinates[:, None], y_shift)[:, 0]

    def _from_least_squares(self, frames: Array, Y: Array, layout: Layout) -> tuple[Array, ...]:
        """Fit each equation alone, choose its unit, and return the arrays of the pieces."""
        self.ordinary = np.einsum("ik,ik->k", frames[0], Y[0][:, self.owner])
        levels = np.zeros(len(self.owner))
        if self.designs[0].intercept:
            levels[self.edges[:-1]] = self.ordinary[self.edges[:-1]]
        residuals = Y - frames @ self.by_equation(self.ordinary)
        totals = Y - frames @ self.by_equation(levels)
        self.variation, lengths = column_norms(totals[0]), column_norms(residuals[0])
        self.noise = self._noise(layout)
        self.exact = (lengths <= self.noise) | (self.counts <= self.ranks)
        self.units = np.where(self.exact, nonzero(self.variation), lengths)
        return frames, residuals * (~self.exact / self.units), totals / self.units

    def _designs(self, rows: Array, seen: Array, layout: Layout, intercept: bool) -> list[Design]:
        known: dict[bytes, Design] = {}  # equations with common regressors share one
        designs = []
        for at, mask, n in zip(layout.positions, seen.T, self.counts):
            if (key := mask.tobytes() + at.tobytes()) not in known:
                own = rows[:, _with_ones(at, intercept)]
                triangle = upper_triangle(own if mask.all() else own[mask])
                summary = RowSummary(triangle, self.shift[at], intercept, 0, n, n, 0, "householder")
                known[key] = Design.of(summary)
            designs.append(known[key])
        return designs

    def _noise(self, layout: Layout) -> Array:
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


def _common_shift(summaries: Summaries, layout: Layout, observed: Array) -> Array:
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
