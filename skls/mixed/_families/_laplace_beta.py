"""The Laplace family's coefficients when groups can be fitted exactly.

The likelihood is minus a sum of lengths, with a kink wherever one of them is zero, and the maximum
often lies on such kinks. Gradient methods and reweighting stall there. The primal-dual Newton
method of Chan, Golub and Mulet does not, when applied to ever less rounded kinks.
"""

import numpy as np

from ..._runtime import EPS, Array
from .._groups import Geometry, Groups, apply

_SHARPEST = 1e-10  # rounding of the kinks at the end, relative to the median length


class LaplaceBeta:
    """Remembers its dual variables, since the next problem usually has the same kinks."""

    def __init__(self) -> None:
        self.duals: Array | None = None

    def __call__(self, groups: Groups, geometry: Geometry, beta: Array) -> Array:
        """The coefficients that minimise the sum of sqrt((n + 1) d), starting from `beta`."""
        heads = apply(geometry.whitener, groups.heads).reshape(len(groups.heads), -1)
        self.n_groups = len(groups.sizes)
        self.owners = np.r_[np.tile(np.arange(self.n_groups), len(geometry.roots)), groups.owners]
        rows = np.hstack([heads, groups.bodies]) * np.sqrt(groups.sizes + 1)[self.owners]
        self.X, self.y = rows[:-1], rows[-1]
        if self.duals is not None:
            beta, done = self._newton(beta, self._rounding(beta, _SHARPEST), 6)
            if done:
                return beta
        self.duals = np.zeros(len(self.y))
        for share in np.geomspace(1, _SHARPEST, 6)[:-1]:
            beta, _ = self._newton(beta, self._rounding(beta, share), 30, enough=0.01)
        return self._newton(beta, self._rounding(beta, _SHARPEST), 100)[0]

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.owners, values, self.n_groups)

    def _rounding(self, beta: Array, share: float) -> float:
        lengths = np.sqrt(self._sums((self.y - beta @ self.X) ** 2))
        return max(share * np.median(lengths), share * 1e-6 * lengths.mean(), 4 * EPS)

    def _newton(
        self, beta: Array, rounding: float, max_iter: int, enough: float = 1e-3
    ) -> tuple[Array, bool]:
        X, owners, duals = self.X, self.owners, self.duals
        assert duals is not None
        r, done = self.y - beta @ X, False
        for _ in range(max_iter):
            lengths = np.sqrt(self._sums(r**2) + rounding**2)
            unit = r / lengths[owners]
            if len(r) == self.n_groups:  # one row each, where the two terms below would cancel
                hessian = (X * ((1 - duals * unit + EPS) / lengths[owners])) @ X.T
            else:
                left, right = (np.array([self._sums(x * v) for x in X]) for v in (duals, unit))
                cross = (left / lengths) @ right.T
                hessian = (X / lengths[owners]) @ X.T - (cross + cross.T) / 2
            gradient = X @ unit
            values, vectors = np.linalg.eigh(hessian)
            step = vectors @ (
                gradient @ vectors / np.maximum(values, 8 * EPS * np.sum(1 / lengths))
            )
            move, promise = -step @ X, gradient @ step
            duals = unit + (move - duals * self._sums(unit * move)[owners]) / lengths[owners]
            duals /= np.maximum(1, np.sqrt(self._sums(duals**2)))[owners]
            stride = self._search(r, move, lengths, rounding, promise)
            beta, r = beta + stride * step, r + stride * move
            if done := bool(promise <= enough * rounding or stride == 0):
                break
        self.duals = duals
        return beta, done

    def _search(
        self, r: Array, move: Array, lengths: Array, rounding: float, promise: float
    ) -> float:
        """Halve the step until it helps. Differences of lengths are formed without cancellation."""
        linear, quadratic = 2 * self._sums(r * move), self._sums(move**2)
        for stride in 0.5 ** np.arange(60):
            growth = stride * (linear + stride * quadratic)
            after = np.sqrt(np.maximum(lengths**2 + growth, rounding**2))
            if (growth / (after + lengths)).sum() <= -1e-4 * stride * promise:
                return float(stride)
        return 0.0
