"""AR1 errors, whose likelihood needs only summaries of the rows beside their predecessors.

A whitened row is a combination of two rows that depends only on their time gap. So one summary for
each gap serves every rho, and no step of the search passes over the data.
"""

import math

import numpy as np
from scipy.linalg import lapack

from .._runtime import Array, NonFiniteError, OnStep, Optimum, is_flat
from ..covariance import Layout
from ..covariance._internal import Markov
from ..linalg import RowSummary
from ..linalg._internal import shifted_triangle, summarize_parts, upper_triangle

_SPACING = 0.125
#: G cancels like cosh(2 theta). The grid stops at a correlation of 0.998, and three digits lost.
_GRID = _SPACING * np.arange(-28, 29)
_MOST_ENTRIES = 2**13  # of the grid's matrices; beyond that it is thinned
_MAX_STEPS = 10


class LaggedRows:
    """For each time gap, a few `rows` and `previous` ones that stand for all of `[1 X y]`.

    The groups' first rows lead, with an infinite gap and predecessors of zero.
    """

    def __init__(self, X: Array, Y: Array, markov: Markov, layout: Layout, intercept: bool) -> None:
        self.markov, self.layout, n = markov, layout, len(X)
        heads = summarize_parts([X[layout.starts], Y[layout.starts]], None, intercept, 1)
        pairs = [_pairs(X, Y, layout, gap, intercept) for gap in layout.distinct_gaps]
        k = len(heads.shift)
        shift = max([heads, *pairs], key=lambda summary: summary.n_rows).shift[:k]
        triangles = [shifted_triangle(pair, np.concatenate([shift, shift])) for pair in pairs]
        earlier = [*range(int(intercept)), *range(intercept + k, intercept + 2 * k)]
        now = [shifted_triangle(heads, shift)] + [t[:, : intercept + k] for t in triangles]
        self.rows, self.heights = np.concatenate(now), [len(rows) for rows in now]
        self.previous = np.concatenate([0 * heads.triangle] + [t[:, earlier] for t in triangles])
        self.gaps = np.append(np.inf, layout.distinct_gaps)
        self.counts = np.array([summary.n_rows for summary in (heads, *pairs)])
        triangle = upper_triangle(self.rows)
        if not np.isfinite(triangle).all():
            raise NonFiniteError("The columns overflow float64; rescale them.")
        self.summary = RowSummary(triangle, shift, intercept, 1, n, n, 0.0, "householder")

    def transform(self, matrix: Array) -> None:
        """Take these combinations of the columns."""
        self.rows, self.previous = self.rows @ matrix, self.previous @ matrix

    def even_steps(self, weights: Array) -> "EvenSteps | None":
        """The likelihood in closed form, if there is one gap and rho may take either sign."""
        if len(self.gaps) != 2 or self.gaps[1] % 2 != 1:
            return None
        first, n_pairs = self.heights[0], int(self.counts[1])
        heads, now = self.rows[:first], self.rows[first:]
        return EvenSteps(heads, now, self.previous[first:], n_pairs, weights)

    def whitened(self, theta: Array) -> tuple[Array, float]:
        """The triangle of the whitened rows, and the log-determinant."""
        rows, log_det = self._whiten(*self.markov.at(theta, self.layout)._step(self.gaps))
        return upper_triangle(rows), log_det

    def linearize(self, theta: Array) -> tuple[Array, float, Array, "LaggedSlopes"]:
        """`whitened`, with the whitened rows and the slope of their covariance."""
        carried, fresh, slopes = self.markov._step_slopes(theta, self.layout, self.gaps)
        rows, log_det = self._whiten(carried, fresh)
        triangle = upper_triangle(rows)
        previous = self.previous @ lapack.dtrtri(triangle)[0]
        lagged = LaggedSlopes(carried, fresh, slopes[0], self.counts, self.heights, previous)
        return triangle, log_det, rows, lagged

    def _whiten(self, carried: Array, fresh: Array) -> tuple[Array, float]:
        by_row = np.repeat([carried, fresh], self.heights, axis=1)[:, :, None]
        rows = (self.rows - by_row[0] * self.previous) / by_row[1]
        return rows, 2 * float(self.counts @ np.log(fresh))


def _pairs(X: Array, Y: Array, layout: Layout, gap: float, intercept: bool) -> RowSummary:
    """The rows that follow this gap beside their predecessors, by a pass that copies none."""
    is_alone = len(layout.starts) == len(layout.distinct_gaps) == 1
    chosen = None if is_alone else (layout.gaps[1:] == gap).astype(np.float64)
    return summarize_parts([X[1:], Y[1:], X[:-1], Y[:-1]], chosen, intercept, 0)


class LaggedSlopes:
    """The slope S of the covariance, as an operator on the whitened `LaggedRows`.

    For whitened rows e of errors x, e'S e sums 2 e (d log fresh e + d carried x_before / fresh).
    Both factors depend on the gap alone, so the summaries serve as the rows would. The first four
    arguments have an entry for each gap, whose summary has `heights` rows. `previous` holds
    x_before for each column of the frame.
    """

    def __init__(
        self,
        carried: Array,
        fresh: Array,
        slopes: Array,
        counts: Array,
        heights: list[int],
        previous: Array,
    ) -> None:
        lagged = slopes / fresh
        log_fresh = -carried / fresh * lagged
        self._previous = previous
        self._log_fresh, self._lagged = np.repeat([log_fresh, lagged], heights, axis=1)[:, :, None]
        self._information = counts @ (4 * log_fresh**2 + 2 * lagged**2)
        self.traces = np.array([2 * counts @ log_fresh])

    def products(self, frame: Array) -> Array:
        """frame' S frame, of shape (1, k, k)."""
        half = frame.T @ (self._log_fresh * frame + self._lagged * self._previous)
        return (half + half.T)[None]

    def diagonal(self, frame: Array) -> Array:
        """The diagonal of `products`, of shape (1, k)."""
        return self.products(frame).diagonal(axis1=1, axis2=2)

    def information(self) -> Array:
        """tr(S S), of shape (1, 1)."""
        return np.array([[self._information]])


class EvenSteps:
    """The search for the correlation, tanh(theta), when all time gaps are equal.

    A group's first row is white as it is, and any other whitens to cosh(theta) row - sinh(theta)
    previous. The cross-products of the whitened `[X y]` are therefore

        G = constant + cosh(2 theta) even - sinh(2 theta) odd.

    With G = R'R, the likelihood is n_pairs log cosh(theta) - sum_j weights_j log R_jj. That gives
    it on a whole grid at once, and its exact curvature for Newton's method.
    """

    def __init__(self, heads: Array, now: Array, before: Array, n_pairs: int, weights: Array):
        own, earlier, cross = now.T @ now, before.T @ before, now.T @ before
        self._constant = heads.T @ heads + (own - earlier) / 2
        self._even, self._odd = (own + earlier) / 2, (cross + cross.T) / 2
        self._n_pairs, self._weights = n_pairs, weights

    def maximize(self, tol: float, max_iter: int, on_step: OnStep) -> Optimum | None:
        """Newton's steps from the grid's best point. None unless they end close to it."""
        grid = _GRID if len(_GRID) * self._even.size <= _MOST_ENTRIES else _GRID[::4]
        try:
            values = self._values(grid)
        except np.linalg.LinAlgError:
            return None
        best, spacing = int(values.argmax()), grid[1] - grid[0]
        if not 0 < best < len(grid) - 1:
            return None
        below, top, above = values[best - 1 : best + 2]
        theta = grid[best] + spacing / 2 * (above - below) / (2 * top - above - below)
        path = []
        for n_iter in range(min(max_iter, _MAX_STEPS) + 1):
            value, score, curvature = self._derivatives(theta)
            if not (curvature > 0 and abs(theta - grid[best]) < spacing):
                break
            path.append(value)
            if is_flat(abs(score) / curvature**0.5, value, tol, stalled=False):
                for reached in path[1:] or path:
                    on_step(reached)
                return Optimum(np.array([theta]), value, n_iter, True)
            theta += np.copysign(min(abs(score) / curvature, spacing), score)
        return None

    def _values(self, thetas: Array) -> Array:
        doubled = 2 * thetas[:, None, None]
        products = self._constant + np.cosh(doubled) * self._even - np.sinh(doubled) * self._odd
        pivots = np.linalg.cholesky(products).diagonal(axis1=1, axis2=2)
        return self._n_pairs * np.log(np.cosh(thetas)) - np.log(pivots) @ self._weights

    def _derivatives(self, theta: float) -> tuple[float, float, float]:
        """The value, the score, and minus the second derivative.

        For S = R^-T dG R^-1 and T = R^-T d^2G R^-1, log R_jj^2 has the derivatives S_jj and
        T_jj - S_jj^2 - 2 sum_(i<j) S_ij^2.
        """
        cosh, sinh = math.cosh(2 * theta), math.sinh(2 * theta)
        moving = cosh * self._even - sinh * self._odd
        triangle, failed = lapack.dpotrf(self._constant + moving)
        if failed:
            return -np.inf, 0.0, 0.0
        inverse, weights, n = lapack.dtrtri(triangle)[0], self._weights, self._n_pairs
        S = inverse.T @ (2 * sinh * self._even - 2 * cosh * self._odd) @ inverse
        T_diagonal = 4 * (inverse * (moving @ inverse)).sum(axis=0)
        squares = S * S
        seconds = T_diagonal + squares.diagonal() - 2 * squares.cumsum(axis=0).diagonal()
        value = n * math.log(math.cosh(theta)) - np.log(triangle.diagonal()) @ weights
        score = n * math.tanh(theta) - S.diagonal() @ weights / 2
        return float(value), float(score), float(seconds @ weights / 2 - n / math.cosh(theta) ** 2)
