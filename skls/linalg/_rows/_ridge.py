"""Ridge regression on a summary, and the choice of its penalty."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize_scalar

from ..._runtime import Array, column_norms, norm, record, rounding_level, serial_blas
from .._factor import merge_triangles, thin_svd, upper_triangle
from ._design import Design
from ._solve import LeastSquaresSolution, project_targets
from ._summary import RowSummary

#: How far the search for log(alpha) goes beyond the squared singular values, and its step.
_MARGIN, _STEP = np.log(1e8), 0.2


@record("ridge_posterior")
@dataclass(frozen=True)
class RidgePosterior:
    """Of the fitted mean, at unit error variance, if each slope has the prior N(0, 1 / alpha)."""

    alpha: float
    means: Array
    sd_at_means: float
    root: Array  # of the slopes' covariance; within `span`, if there is one
    span: Array | None  # of wide data: orthonormal columns, outside which the prior is all

    def mean_sd(self, X: Array) -> Array:
        """At each row."""
        rows, sd = X - self.means, np.full(len(X), self.sd_at_means)
        if self.span is not None:
            inside = rows @ self.span
            sd = np.hypot(sd, column_norms((rows - inside @ self.span.T).T) / self.alpha**0.5)
            rows = inside
        return np.hypot(sd, column_norms((rows @ self.root).T))


@dataclass(frozen=True)
class RidgeSolution:
    """What `solve_ridge` returns."""

    params: Array  # a column for each target: the intercept, if any, and the slopes
    residual_norm: Array  # of each target, without the penalty
    edf: float  # the trace of the hat matrix
    posterior: RidgePosterior
    augmented: LeastSquaresSolution  # of the centred rows and the penalty's, to judge accuracy by

    @property
    def alpha(self) -> float:
        """The penalty that was given or chosen."""
        return self.posterior.alpha


def solve_ridge(
    summary: RowSummary,
    alpha: float | str,
    n_obs: float,
    *,
    rcond: float | None = None,
    svd: bool = False,
) -> RidgeSolution:
    """Minimise RSS + alpha |slopes|^2, which is least squares with the rows sqrt(alpha) I added.

    `alpha` is positive, or "gcv", which reads `n_obs`. The keywords are `solve_summary`'s.
    """
    with serial_blas(summary.n_features > 32):  # as in `solve_summary`
        alpha = gcv_alpha(summary, n_obs) if alpha == "gcv" else float(alpha)
        return _solve_at(summary, alpha, rcond, svd)


def _solve_at(summary: RowSummary, alpha: float, rcond: float | None, svd: bool) -> RidgeSolution:
    p, first = summary.n_features, int(summary.intercept)
    triangle, span = _within_row_space(summary.centred, p)
    size = triangle.shape[1]
    m = size - summary.n_targets
    penalty = np.zeros((size, size), order="F")
    penalty[range(m), range(m)] = alpha**0.5
    # With the penalty's rows on top, slopes that it shrinks to almost nothing keep their digits.
    merged = merge_triangles(penalty, np.array(triangle, order="F"))
    rows = replace(summary, triangle=merged, shift=np.zeros(size), intercept=False, peak_norms=None)
    design = Design.of(rows, rcond, svd)
    slopes, _, misfit = project_targets(rows, design)
    # An error estimate would cost the condition number, and only refinement reads it.
    augmented = LeastSquaresSolution(slopes, misfit, np.nan, design)
    residuals = triangle[:, m:] - triangle[:, :m] @ slopes
    params, means = slopes if span is None else span @ slopes, summary.means
    if first:
        params = np.vstack([means[p:] - means[:p] @ params, params])
    root = design.basis
    edf = first + max(design.rank - (alpha**0.5 * norm(root.ravel("K"))) ** 2, 0.0)
    sd_at_means = 1 / abs(float(summary.triangle[0, 0])) if first else 0.0
    posterior = RidgePosterior(alpha, means[:p], sd_at_means, root, span)
    return RidgeSolution(params, column_norms(residuals), edf, posterior, augmented)


def _within_row_space(triangle: Array, p: int) -> tuple[Array, Array | None]:
    """The slopes lie in the span of the rows. For wide data: the triangle in a basis of it."""
    if len(triangle) >= p:
        return triangle, None
    if not len(triangle):
        return triangle[:, p:], np.zeros((p, 0))
    # Sorting and pivoting keep a column of large numbers from swamping the others.
    order = np.argsort(-column_norms(triangle[:, :p]))
    span, factor, pivots = qr(triangle[:, order].T, mode="economic", pivoting=True)
    return upper_triangle(np.hstack([factor.T, triangle[pivots, p:]])), span[np.argsort(order)]


def gcv_alpha(summary: RowSummary, n_obs: float) -> float:
    """The alpha that minimises n RSS / (n - edf)^2, with RSS summed over the targets.

    Along a singular vector of X with the value s, the fit leaves alpha / (s^2 + alpha) of y, and as
    much of a degree of freedom. The criterion may have several minima, so a grid comes first.
    """
    values, along, outside = _spectrum(summary)
    if not len(values):
        return 1.0  # no column varies, so every penalty gives the same fit
    spare, log_squares = n_obs - summary.intercept - len(values), 2 * np.log(values)

    def criterion(log_alpha: float) -> float:
        left = np.exp(-np.logaddexp(0, log_squares - log_alpha))
        df = spare + left.sum()
        return float(np.hypot(outside, norm(left * along)) / df) if df > 0 else np.inf

    # From the top, so that a tie goes to the simpler fit.
    grid = np.arange(log_squares[0] + _MARGIN, log_squares[-1] - _MARGIN, -_STEP)
    scores = [criterion(point) for point in grid]
    at = int(np.argmin(scores))
    best = grid[at]
    if 0 < at < len(grid) - 1 and np.isfinite(scores[at + 1]):
        bounds, options = (grid[at + 1], grid[at - 1]), {"xatol": 1e-8}
        best = minimize_scalar(criterion, bounds=bounds, method="bounded", options=options).x
    if abs(best) > 700:
        raise ValueError("alpha='gcv' needs a penalty beyond the range of float64. Rescale X.")
    return float(np.exp(best))


def _spectrum(summary: RowSummary) -> tuple[Array, Array, float]:
    """The centred X's singular values above rounding; the length of Y along each, and outside."""
    p = summary.n_features
    X, Y = summary.centred[:, :p], summary.centred[:, p:]
    norms = column_norms(X)
    order = np.argsort(-norms)  # large columns first keep the small values accurate
    left, values, right = thin_svd(X[:, order])
    kept = values > rounding_level(summary.n_rows, p) * column_norms((right * norms[order]).T)
    kept[summary.n_rows - summary.intercept :] = False
    along = left[:, kept].T @ Y
    is_exact = kept.sum() == summary.n_rows - summary.intercept
    outside = 0.0 if is_exact else norm(Y - left[:, kept] @ along)
    return values[kept], column_norms(along.T), outside
