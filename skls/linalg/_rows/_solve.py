"""Least squares on a summary."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from ..._runtime import EPS, Array, column_norms, nonzero, rounding_level, serial_blas
from .._factor import by_column, column_noise, upper_triangle
from ._design import Design
from ._summary import RowSummary


@dataclass(frozen=True, eq=False)
class LeastSquaresSolution:
    """What `solve_summary` and `refine_solution` return.

    Attributes
    ----------
    params : ndarray of shape (n_parameters, n_targets)
        The intercept, if there is one, and then the coefficients.
    residual_root : ndarray of shape (at most n_targets, n_targets)
        Its cross-products are those of the weighted residuals.
    error_estimate : float
        First-order estimate of the relative error that rounding left in `params`.
    """

    params: Array
    residual_root: Array
    error_estimate: float
    _design: Design = field(repr=False)

    @property
    def rank(self) -> int:
        """Number of independent columns, the intercept included."""
        return self._design.rank

    @property
    def condition_number(self) -> float:
        """Of the centred columns at unit length; infinite if the rank is deficient."""
        return self._design.condition

    @property
    def residual_norm(self) -> Array:
        """Length of each target's weighted residuals."""
        return column_norms(self.residual_root)

    @property
    def cov_root(self) -> Array:
        """F such that FF' times the error variance is the covariance of a column of `params`."""
        design = self._design
        root = design.basis.copy()
        if design.intercept:
            root[0] -= design.shift @ root[1:]
        return root


def solved_design(solution: LeastSquaresSolution) -> Design:
    """The orthonormal coordinates in which a solution was found."""
    return solution._design


def solve_summary(
    summary: RowSummary, *, rcond: float | None = None, svd: bool = False
) -> LeastSquaresSolution:
    """Regress the targets of a summary on its other columns.

    If the columns are dependent, the coefficients (intercept aside) have the least norm.

    Parameters
    ----------
    summary : RowSummary
    rcond : float, optional
        With the centred columns at unit length, singular values below this count as zero. The
        default is ``4 * eps * (n_features + sqrt(n_rows))``. Variation that is within the rounding
        of a column's own values counts as zero in any case.
    svd : bool, default=False
        Solve by the SVD even if the rank is clearly full.

    Returns
    -------
    LeastSquaresSolution

    Examples
    --------
    >>> from skls.linalg import solve_summary, summarize_rows
    >>> summary = summarize_rows([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
    >>> solve_summary(summary).params.round(12).ravel()
    array([1., 2.])
    """
    # A factorization is thousands of short calls, and in each BLAS's threads wait for each other.
    with serial_blas(summary.n_features > 32):
        design = Design.of(summary, rcond, svd)
        params, explained, residuals = project_targets(summary, design)
        error = _error_estimate(summary, design, explained, residuals)
    return LeastSquaresSolution(params, residuals, error, design)


def project_targets(summary: RowSummary, design: Design) -> tuple[Array, Array, Array]:
    """The parameters, the fit in the design's coordinates, and the residuals' triangle."""
    if summary.n_rows == 0:
        raise ValueError("The summary holds no row of positive weight.")
    k = len(design.basis)
    targets, y_shift = summary.triangle[:, k:], summary.shift[summary.n_features :]
    if design.rotation is None and k:
        # Substitution is backward stable, which a product with the inverse is not.
        explained, residuals = targets[:k], targets[k:]
        stored, lower = by_column(summary.triangle)
        params = lapack.dtrtrs(stored[:, :k], explained, lower=lower, trans=lower)[0]
        if design.intercept:
            params[0] += y_shift - design.shift @ params[1:]
    else:
        explained = design.frame.T @ targets
        params = design.parameters(explained, y_shift)
        residuals = upper_triangle(targets - design.frame @ explained)
        residuals = residuals[: max(0, summary.n_rows - design.rank)]
    return params, explained, residuals


def _error_estimate(
    summary: RowSummary, design: Design, explained: Array, residuals: Array
) -> float:
    """The usual bound eps (k + k^2 tan(angle)), or eps k^2 for the normal equations."""
    condition = design.spread
    fit = nonzero(column_norms(explained[int(design.intercept) :]))
    tangent = float((column_norms(residuals) / fit).max(initial=0.0))
    first = condition**2 if summary.method == "cholesky" else condition
    return EPS * (first + condition**2 * tangent)


def fits_exactly(summary: RowSummary, solution: LeastSquaresSolution) -> Array:
    """Whether each target's residuals are within the rounding of the data and the reduction."""
    p, norms = summary.n_features, column_norms(summary.centred)
    offsets = summary.means * summary.sum_weights**0.5
    noise = column_noise(norms, offsets, rounding_level(summary.n_rows, p))
    slopes = np.abs(solution.params[int(summary.intercept) :])
    return solution.residual_norm <= noise[p:] + noise[:p] @ slopes
