"""The factorization layer: arrays in, arrays out."""

from .._runtime import name_publicly
from ._factor import condition_estimate
from ._generalized import (
    GLSSolution,
    InconsistentModelError,
    SequentialGLS,
    solve_bordered,
    solve_paige,
    solve_repeated,
)
from ._rows import LeastSquaresSolution, RowSummary, refine_solution, solve_summary, summarize_rows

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
name_publicly(globals())
