"""Least squares and ridge by LSMR (Fong and Saunders, 2011), which needs only products with X."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from .._runtime import Array, column_norms, nonzero, norm, rounding_level, serial_blas
from ._factor import column_noise

MAX_STEPS = 10_000
#: Of the gradient, relative to the matrix and the residual. Much less would fit rounding errors.
_TOLERANCE = 1e-13
_RECOVERED = 1e-6  # how closely a solve must find a known coefficient, if the data determine it


@dataclass(frozen=True)
class IterativeSolution:
    """What `solve_lsmr` returns."""

    params: Array  # a column for each target: the intercept, if any, and the slopes
    residual_norm: Array  # of each target, without the penalty
    total_norm: Array  # of each target, about its mean if there is an intercept
    aliased: Array  # positions of the columns whose slopes the data do not determine
    n_iter: int
    converged: bool


class _CentredColumns:
    """sqrt(w) (X - means), as products.

    Only the columns that are more than half full are shifted in memory: their mean can dwarf their
    spread, and subtracting it after a product would cancel the digits.
    """

    def __init__(self, X: sparse.csr_array, weights: Array, intercept: bool) -> None:
        n, p = self.shape = X.shape
        self._roots, shares = np.sqrt(weights), weights / weights.sum()
        self._full = np.bincount(X.indices, minlength=p) > n / 2
        dense, self._sparse = X[:, self._full].toarray(), X[:, ~self._full]
        self.means, self.norms = np.zeros((2, p))
        if intercept:
            self.means[~self._full] = shares @ self._sparse
            self.means[self._full], dense = _centred(dense, shares)
        self._dense = dense * self._roots[:, None]
        self.norms[self._full] = column_norms(self._dense)
        self._drift = self.means[~self._full]
        self.norms[~self._full] = self._sparse_norms(weights)

    def _sparse_norms(self, weights: Array) -> Array:
        """Each stored entry's distance from the mean, and that of the zeros."""
        X, width = self._sparse, len(self._drift)
        own, peaks = np.repeat(weights, np.diff(X.indptr)), np.zeros(width)
        np.maximum.at(peaks, X.indices, np.abs(X.data))
        peaks = nonzero(peaks)  # against overflow
        distances = (X.data - self._drift[X.indices]) / peaks[X.indices]
        stored = np.bincount(X.indices, own * distances**2, width)
        of_zeros = np.maximum(weights.sum() - np.bincount(X.indices, own, width), 0)
        return peaks * np.sqrt(stored + of_zeros * (self._drift / peaks) ** 2)

    def times(self, slopes: Array) -> Array:
        own = slopes[~self._full]
        centred = self._sparse @ own - self._drift @ own
        return self._roots * centred + self._dense @ slopes[self._full]

    def transposed_times(self, residuals: Array) -> Array:
        result, weighted = np.empty(self.shape[1]), self._roots * residuals
        result[~self._full] = self._sparse.T @ weighted - self._drift * weighted.sum()
        result[self._full] = residuals @ self._dense
        return result


def _centred(columns: Array, shares: Array) -> tuple[Array, Array]:
    """The means and the centred columns. Measured from one row, a constant is exactly zero."""
    origin = columns[shares.argmax()]
    moved = columns - origin
    drift = shares @ moved
    return origin + drift, moved - drift


class _Iteration:
    """Solves for one right side after another, and counts the steps."""

    def __init__(self, columns: _CentredColumns, alpha: float) -> None:
        self._columns, self._damping = columns, alpha**0.5
        self.n_iter, self.converged = 0, True

    def solve(self, y: Array, scale: Array, start: Array | None = None) -> Array:
        """The slopes, found as `scale` times the unknowns; a scale of zero leaves a column out.

        The penalty enters as rows, because LSMR's own damping would act on the scaled unknowns.
        """
        columns, damping, (n, p) = self._columns, self._damping, self._columns.shape
        operator = LinearOperator(
            (n + p, p),
            lambda v: np.concatenate([columns.times(scale * v), damping * scale * v]),
            lambda u: scale * (columns.transposed_times(u[:n]) + damping * u[n:]),
            dtype=np.float64,
        )
        unit = norm(y) or 1.0
        first = None if start is None else start / nonzero(scale) / unit
        side, limits = np.r_[y / unit, np.zeros(p)], {"conlim": 0, "maxiter": MAX_STEPS}
        found, _, steps, *_ = lsmr(operator, side, 0, _TOLERANCE, _TOLERANCE, x0=first, **limits)
        self.n_iter, self.converged = self.n_iter + steps, steps < MAX_STEPS
        return scale * found * unit


def solve_lsmr(
    X: sparse.csr_array, Y: Array, weights: Array, intercept: bool, alpha: float
) -> IterativeSolution:
    """Minimise RSS + alpha |slopes|^2, for finite float64 X without repeats, and positive weights.

    Scaling the columns to unit length speeds the iteration up, and frees its stopping rule of their
    units. But of many solutions it finds the shortest in those scaled units. So the aliased columns
    first share one scale, which gives the shortest in the data's.
    """
    (n, p), columns = X.shape, _CentredColumns(X, weights, intercept)
    y_means, centred = _centred(Y, weights / weights.sum()) if intercept else (0.0, Y)
    targets = centred * np.sqrt(weights)[:, None]
    offsets = columns.means * weights.sum() ** 0.5
    varies = columns.norms > column_noise(columns.norms, offsets, rounding_level(n, 1))
    scale = varies / nonzero(np.hypot(columns.norms, alpha**0.5))
    iteration, aliased = _Iteration(columns, alpha), np.zeros(p, dtype=bool)
    slopes, converged = np.zeros((p, Y.shape[1])), True
    with serial_blas(True):
        if not alpha and p:
            # A column is aliased if a known slope is not found again. These have no structure.
            known = np.cos(np.arange(p) ** 2.0)
            found = iteration.solve(columns.times(scale * known), scale) / nonzero(scale)
            aliased, converged = ~varies | (np.abs(found - known) > _RECOVERED), iteration.converged
            aliased &= converged
        shared = aliased & varies
        for t, y in enumerate(targets.T if p else []):
            start = None
            if shared.any():
                start = iteration.solve(y, np.where(shared, np.median(scale[shared]), scale))
            slopes[:, t] = iteration.solve(y, scale, start)
            converged &= iteration.converged
    residuals = np.array([norm(y - columns.times(b)) for y, b in zip(targets.T, slopes.T)])
    params = np.vstack([y_means - columns.means @ slopes, slopes]) if intercept else slopes
    return IterativeSolution(
        params, residuals, column_norms(targets), aliased.nonzero()[0], iteration.n_iter, converged
    )
