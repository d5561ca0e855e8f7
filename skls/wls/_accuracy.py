"""When a solution needs refining, and when its user needs a warning."""

import numpy as np

from .._runtime import EPS, column_norms, nonzero
from ..linalg import LeastSquaresSolution, RowSummary

_SMALL = 200_000  # entries of X times targets, for which refinement takes about a millisecond
_WANTED_ERROR = 1e-12
_HALF_THE_DIGITS = 1e4  # condition number whose square costs eight digits


def needs_refinement(summary: RowSummary, solution: LeastSquaresSolution) -> bool:
    """Small problems always, large ones when coefficients or residual variance are in doubt."""
    if summary.n_rows * solution.params.size <= _SMALL:
        return True
    return solution.error_estimate > _WANTED_ERROR or _residual_lost(summary, solution)


def cholesky_doubt(summary: RowSummary, solution: LeastSquaresSolution, refined: bool) -> str:
    """Why the normal equations were not safe, or an empty string."""
    remedy = "Use solver='auto' or solver='householder'."
    if np.isinf(solution.condition_number):
        return (
            "solver='cholesky' is not safe here: it cannot tell dependent columns from "
            f"ill-conditioned ones. {remedy}"
        )
    if solution.condition_number > _HALF_THE_DIGITS:
        return (
            "solver='cholesky' is not safe here: the design is ill-conditioned, and the normal "
            f"equations square its condition number of {solution.condition_number:.1e}. {remedy}"
        )
    if not refined and summary.n_rows > solution.rank and _residual_lost(summary, solution):
        return (
            "solver='cholesky' is not safe here: the fit is so close that the residual variance "
            f"is lost in rounding. {remedy}"
        )
    return ""


def _residual_lost(summary: RowSummary, solution: LeastSquaresSolution) -> bool:
    """Cholesky finds the residual sum of squares as a difference, which cancels in a close fit."""
    if summary.method != "cholesky":
        return False
    totals = column_norms(summary.centred[:, summary.n_features :])
    shares = solution.residual_norm / nonzero(totals)
    return bool(((shares**2 < 1e8 * EPS) & (totals > 0)).any())
