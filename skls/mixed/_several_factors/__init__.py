"""The back end for any number of grouping factors, on a sparse Cholesky factorization."""

from ._layout import EffectLayout
from ._likelihood import SparseDerivatives, SparseLikelihood, SparsePoint, White
from ._solution import (
    BetaErrors,
    beta_errors,
    check_errors_vary,
    refusing_exact_fit,
    solution_at,
    solve_several_factors,
    sparse_likelihood,
)
from ._whiten import inverse_root

__all__ = [
    "BetaErrors",
    "EffectLayout",
    "SparseDerivatives",
    "SparseLikelihood",
    "SparsePoint",
    "White",
    "beta_errors",
    "check_errors_vary",
    "inverse_root",
    "refusing_exact_fit",
    "solution_at",
    "solve_several_factors",
    "sparse_likelihood",
]
