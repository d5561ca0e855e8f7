"""Least squares and ridge by LSMR (Fong and Saunders, 2011), which needs only products with X."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from .._runtime import Array, column_norms, nonzero, norm, rounding_level, serial_blas
from ._centred import CentredSparse
from ._factor import column_noise

MAX_STEPS = 10_000
#: Of the gradient, relative to the matrix and the residual. Much less would fit rounding errors.
_TOLERANCE = 1e-13
_RECOVERED = 1e-6  # how closely a solve must find a known coefficient, if the data determine it
#: A penalty below this share of a column's square moves the gradient too little to be resolved.
_FAINT = 1e-5


@dataclass(frozen=True)
class IterativeSolution:
    """What `solve_lsmr` returns."""

    params: Array  # a column for each target: the intercept, if any, and the slopes
    residual_norm: Array  # of each target, without the penalty
    total_norm: Array  # of each target, about its mean if there is an intercept
    aliased: Array  # positions of the columns whose slopes the data do not determine
    n_iter: int
    converged: bool


def _centred(columns: Array, shares: Array) -> tuple[Array, Array]:
    """The means and the centred columns. Measured from one row, a constant is exactly zero."""
    origin = columns[shares.argmax()]
    moved = columns - origin
    drift = shares @ moved
    return origin + drift, moved - drift


class _Iteration:
    """Solves for one right side after another, and counts the steps."""

    def __init__(self, columns: CentredSparse, alpha: float) -> None:
        self._columns, self._damping = columns, alpha**0.5
        self.n_iter, self.converged = 0, True

    def solve(self, y: Array, scale: Array, start: Array | None = None) -> Array:
        """The slopes, found as `scale` times the unknowns; a scale of zero leaves a column out.

        The penalty enters as rows, because LSMR's own damping would act on the scaled unknowns.
        """
        columns, damping, (n, p) = self._columns, self._damping, self._columns.shape
        operator = LinearOperator(
            (n + p, p),
            lambda v: np.concatenate([columns.to_scores(scale * v), damping * scale * v]),
            lambda u: scale * (columns.to_columns(u[:n]) + damping * u[n:]),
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
    first share one scale, which gives the shortest in the data's. A faint penalty needs the same,
    as the iteration stops before that has chosen among them.
    """
    (n, p), columns = X.shape, CentredSparse(X, weights, intercept)
    y_means, centred = _centred(Y, weights / weights.sum()) if intercept else (0.0, Y)
    targets = centred * np.sqrt(weights)[:, None]
    offsets = columns.means * weights.sum() ** 0.5
    varies = columns.norms > column_noise(columns.norms, offsets, rounding_level(n, 1))
    scale = varies / nonzero(np.hypot(columns.norms, alpha**0.5))
    iteration, aliased = _Iteration(columns, alpha), np.zeros(p, dtype=bool)
    slopes, converged = np.zeros((p, Y.shape[1])), True
    shrinkage = (alpha**0.5 * scale) ** 2
    faint = varies & (shrinkage < _FAINT)
    with serial_blas(True):
        if p and (not alpha or faint.sum() > 1):
            # A column is aliased if a known slope is not found again. These have no structure.
            known = np.cos(np.arange(p) ** 2.0)
            found = iteration.solve(columns.to_scores(scale * known), scale) / nonzero(scale)
            missed, converged = np.abs(found - known), iteration.converged
            aliased = (~varies | (missed > _RECOVERED)) & converged
            # A penalty shrinks every slope, so only a larger miss shows a dependency.
            aliased &= not alpha or (faint & (missed > _RECOVERED + 100 * shrinkage)).any()
        shared = aliased & varies
        for t, y in enumerate(targets.T if p else []):
            start = None
            if shared.any():
                start = iteration.solve(y, np.where(shared, np.median(scale[shared]), scale))
            slopes[:, t] = iteration.solve(y, scale, start)
            converged &= iteration.converged
    residuals = np.array([norm(y - columns.to_scores(b)) for y, b in zip(targets.T, slopes.T)])
    params = np.vstack([y_means - columns.means @ slopes, slopes]) if intercept else slopes
    undetermined = np.flatnonzero(aliased & (not alpha))
    return IterativeSolution(
        params, residuals, column_norms(targets), undetermined, iteration.n_iter, converged
    )
