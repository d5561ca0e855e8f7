"""The search for AR1's correlation, tanh(theta), when all time gaps are equal.

A group's first row is white as it is, and any other whitens to cosh(theta) row - sinh(theta)
previous. The cross-products of the whitened `[X y]` are therefore

    G = constant + cosh(2 theta) even - sinh(2 theta) odd,

which gives the likelihood on a whole grid at once, and its exact curvature for Newton's method.
"""

import math

import numpy as np
from scipy.linalg import lapack

from .._runtime import Array, OnStep, Optimum, is_flat

_SPACING = 0.125
#: G cancels like cosh(2 theta). The grid stops at a correlation of 0.998, and three digits lost.
_GRID = _SPACING * np.arange(-28, 29)
_MOST_ENTRIES = 2**13  # of the grid's matrices; beyond that it is thinned
_MAX_STEPS = 10


class EvenSteps:
    """With G = R'R, the likelihood is n_pairs log cosh(theta) - sum_j weights_j log R_jj."""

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
        bends = T_diagonal + squares.diagonal() - 2 * squares.cumsum(axis=0).diagonal()
        value = n * math.log(math.cosh(theta)) - np.log(triangle.diagonal()) @ weights
        score = n * math.tanh(theta) - S.diagonal() @ weights / 2
        return float(value), float(score), float(bends @ weights / 2 - n / math.cosh(theta) ** 2)
