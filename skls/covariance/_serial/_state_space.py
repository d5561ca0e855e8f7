"""Correlations of a stationary series with a small state, in time linear in the rows."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime import Array
from .._layout import Layout
from .._slopes import CorrelationSlopes
from ._kalman import (
    add_information,
    fill_gains,
    fill_later_information,
    hadamard_sweep,
    slope_sweep,
    sweep,
)


class Steps(NamedTuple):
    """Over a gap the state becomes A times itself, plus noise of covariance Q.

    Both arrays have the shape (gaps, 1 + m, r, r): a value, then its derivatives. The last gap is
    infinite, so its A is zero and its Q the stationary covariance, whose first entry is one.
    """

    transitions: Array
    noises: Array
    kinds: Array  # each row's gap, as a position on the first axis


class Lower(NamedTuple):
    """The lower triangular matrix whose entry (t, u) is the first of A_t ... A_(u+1) g_u."""

    transitions: Array
    kinds: Array
    gains: Array
    lines: Array  # each row's line of the gains

    def times(self, rows: Array, transpose: bool = False, inverse: bool = False) -> Array:
        """The matrix, its transpose, or the inverse of either, times the rows."""
        result = np.array(rows, dtype=np.float64, order="C")
        entries = (0,) * self.gains.shape[1]
        sweep(*self, result, inverse, transpose, entries)
        return result


class Filter:
    """Kalman's filter, which is the Cholesky factor L of the observed rows' correlation C."""

    def __init__(self, steps: Steps, observed: Array | None = None) -> None:
        self.steps, n = steps, len(steps.kinds)
        self.observed = np.ones(n, dtype=bool) if observed is None else observed
        gains, self.lines = np.empty((n, *steps.noises.shape[1:3])), np.empty(n, dtype=np.intp)
        fill_gains(*steps, self.observed, gains, self.lines)
        used = self.lines[-1] + 1
        self.gains = gains[:used].copy() if 2 * used < n else gains[:used]
        #: How many rows share each line of the gains.
        self.counts = np.diff(np.searchsorted(self.lines, np.arange(used + 1)))
        if not (self.gains[:, 0, 0] > 0).all():
            raise np.linalg.LinAlgError("The series' correlation is singular, to rounding.")
        transitions, gains = steps.transitions[:, 0].copy(), np.ascontiguousarray(self.gains[:, 0])
        self.factor = Lower(transitions, steps.kinds, gains, self.lines)
        self.log_det = 2 * float(self.counts @ np.log(gains[:, 0]))

    @cached_property
    def sd(self) -> Array:
        """Each row's deviation, given the observed rows before it."""
        return self.gains[self.lines, 0, 0]

    def later_information(self) -> tuple[Array, Array]:
        """N g and g'N g for each row, where N is the later rows' information on its state."""
        transitions, kinds, gains = *self.factor[:2], self.factor.gains[self.lines]
        products = np.empty(gains.shape)
        fill_later_information(transitions, kinds, self.observed, gains, products)
        return products, np.einsum("nr,nr->n", products, gains)

    @cached_property
    def precision(self) -> tuple[Array, Array, Array]:
        """The diagonal of C^-1, and the k and h by which `hadamard_sweep` knows the rest."""
        products, form = self.later_information()
        diagonal, leaving = (1 + form) / self.sd**2, products / self.sd[:, None]
        leaving[:, 0] -= diagonal
        return diagonal, self.factor.gains[self.lines] / self.sd[:, None], leaving

    def hadamard(self, transitions: Array, entering: Array, values: Array) -> Array:
        """The strict lower triangle of M * C^-1 times the values, for M as in `hadamard_sweep`."""
        result, (_, k, h) = np.array(values, dtype=np.float64), self.precision
        hadamard_sweep(transitions, entering, *self.factor[:2], k, h, result)
        return result


def smooth(
    transitions: Callable[[Array], tuple[Array, Array]],
    layout: Layout,
    columns: Array,
    new_groups: Array,
    new_times: Array,
) -> tuple[Array, Array]:
    """`condition` by Kalman's smoother, on the series with the new rows in it as unobserved ones.

    `transitions` gives the arrays of `Steps` for some gaps.
    """
    n = layout.n_rows
    groups = np.r_[np.repeat(np.arange(len(layout.sizes)), layout.sizes), new_groups]
    times = np.r_[layout.times, new_times]
    order = np.lexsort((times, groups))
    merged, observed = Layout(np.bincount(groups), times[order]), order < n
    steps = Steps(*transitions(merged.distinct_gaps), merged._gap_kinds)
    series = Filter(steps, observed)
    remaining = series.sd**2 * (1 - series.later_information()[1])

    factor = Filter(Steps(*transitions(layout.distinct_gaps), layout._gap_kinds)).factor
    solved = np.zeros((len(order), columns.shape[1]))
    solved[observed] = factor.times(factor.times(columns, inverse=True), True, inverse=True)
    # The lower triangle of the merged correlation; its diagonal meets zeros at the new rows.
    stationary = steps.noises[-1, 0, :1].copy()
    lower = Lower(series.factor.transitions, steps.kinds, stationary, np.zeros_like(series.lines))
    means = lower.times(solved) + lower.times(solved, transpose=True)
    positions = np.flatnonzero(~observed)[np.argsort(order[~observed])]
    return means[positions], remaining[positions]


class StateSlopes(CorrelationSlopes):
    """With V = L^-1, T_j = V dL_j + its transpose.

    dL_j is a `Lower` too, whose state is the derivative of L's beside L's own.
    """

    def __init__(self, steps: Steps) -> None:
        self._steps, self._filter = steps, Filter(steps)
        deviations = self._filter.gains[:, :, 0]
        self.traces = 2 * (self._filter.counts / deviations[:, 0]) @ deviations[:, 1:]

    def apply(self, rows: Array) -> Array:
        applied, solved = self._halves(rows), self.whiten(rows, transpose=True)
        for j in range(len(applied)):
            applied[j] += self._factor_slope(j).times(solved, transpose=True)
        return applied

    def forms(self, left: Array, right: Array) -> Array:
        def half(first: Array, second: Array) -> Array:
            return self._halves(second).reshape(len(self.traces), first.size) @ first.ravel()

        return 2 * half(left, left) if left is right else half(left, right) + half(right, left)

    def products(self, rows: Array) -> Array:
        half = rows.T @ self._halves(rows)
        return half + half.transpose(0, 2, 1)

    def _halves(self, rows: Array) -> Array:
        """V dL_j rows, of shape (m, n, k)."""
        (transitions, _, kinds), series = self._steps, self._filter
        rows, entries = np.ascontiguousarray(rows, np.float64), (0,) * transitions.shape[-1]
        halves = np.empty((len(self.traces), *rows.shape))
        slope_sweep(transitions, kinds, series.gains, series.lines, rows, halves, entries)
        return halves

    def information(self) -> Array:
        return self._information.copy()

    @cached_property
    def _information(self) -> Array:
        information = np.zeros((len(self.traces),) * 2)
        (transitions, _, kinds), series = self._steps, self._filter
        add_information(transitions, kinds, series.gains, series.lines, information)
        return information

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        return self._filter.factor.times(rows, transpose, inverse=True)

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        return self._filter.factor.times(rows, transpose)

    def diagonals(self) -> Array:
        """The row sums of dC * C^-1. Above the diagonal they are those of the reversed series."""
        transitions, noises, kinds = self._steps
        reversed_kinds = np.r_[kinds[0], kinds[:0:-1]]
        backward = Filter(Steps(transitions[:, :1].copy(), noises[:, :1].copy(), reversed_kinds))
        diagonals, ones = np.empty((len(self.traces), len(kinds))), np.ones(len(kinds))
        for j in range(len(diagonals)):
            slope = self._paired_transitions(j), np.r_[noises[-1, j + 1, 0], noises[-1, 0, 0]]
            diagonals[j] = self._filter.hadamard(*slope, ones)
            diagonals[j] += backward.hadamard(*slope, ones)[::-1]
        return diagonals

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        correlation = self._filter.factor.transitions, self._steps.noises[-1, 0, 0]
        half, by_column = np.empty((columns.shape[1],) * 2), columns.tocsc()
        for j in range(len(half)):
            column = by_column[:, [j]].toarray()[:, 0]
            below = self._filter.hadamard(*correlation, column)
            half[j] = columns.T @ (below + self._filter.precision[0] * column / 2)
        return half + half.T

    def _paired_transitions(self, j: int) -> Array:
        value, slope = self._steps.transitions[:, 0], self._steps.transitions[:, j + 1]
        r = value.shape[1]
        paired = np.zeros((len(value), 2 * r, 2 * r))
        paired[:, :r, :r], paired[:, :r, r:], paired[:, r:, r:] = value, slope, value
        return paired

    def _factor_slope(self, j: int) -> Lower:
        gains = self._filter.gains.take([j + 1, 0], axis=1)
        paired = self._paired_transitions(j), self._steps.kinds, gains.reshape(len(gains), -1)
        return Lower(*paired, self._filter.lines)
