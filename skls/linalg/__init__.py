"""The factorization layer: arrays in, arrays out."""

from .._records import publish
from ._bordered import solve_bordered
from ._condition import condition_estimate
from ._generalized import InconsistentModelError
from ._gls_routines import GLSSolution, SequentialGLS, solve_paige, solve_repeated
from ._reduce import summarize_rows
from ._refine import refine_solution
from ._solve import LeastSquaresSolution, solve_summary
from ._summary import RowSummary

__all__ = [
    "GLSSolution",
    "InconsistentModelError",
    "LeastSquaresSolution",
    "RowSummary",
    "SequentialGLS",
    "condition_estimate",
    "refine_solution",
    "solve_bordered",
    "solve_paige",
    "solve_repeated",
    "solve_summary",
    "summarize_rows",
]
publish(globals())
