"""Generalized least squares: factors of covariances, Paige's method, bordered systems."""

from ._blocks import BlockFit, Evidence, InconsistentModelError, Solver, Tally, decorrelated
from ._bordered import solve_bordered
from ._factor_dense import check_variances, factor_covariance, factor_root
from ._factor_sparse import factor_sparse
from ._noise import NoiseFactor
from ._paige import WEAK_CONSTRAINT, Estimate, estimate_from_triangle
from ._routines import GLSSolution, SequentialGLS, solve_paige, solve_repeated

__all__ = [
    "WEAK_CONSTRAINT",
    "BlockFit",
    "Estimate",
    "Evidence",
    "GLSSolution",
    "InconsistentModelError",
    "NoiseFactor",
    "SequentialGLS",
    "Solver",
    "Tally",
    "check_variances",
    "decorrelated",
    "estimate_from_triangle",
    "factor_covariance",
    "factor_root",
    "factor_sparse",
    "solve_bordered",
    "solve_paige",
    "solve_repeated",
]
