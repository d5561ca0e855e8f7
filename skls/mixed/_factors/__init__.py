"""The mixed model for any number of factors, on a sparse Cholesky factor."""

from ._solve import solve_factors
from ._whiten import inverse_root

__all__ = ["inverse_root", "solve_factors"]
