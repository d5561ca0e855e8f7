"""The factorization layer: arrays in, arrays out."""

from .._records import publish
from ._condition import condition_estimate
from ._reduce import summarize_rows
from ._refine import refine_solution
from ._solve import LeastSquaresSolution, solve_summary
from ._summary import RowSummary

__all__ = [
    "LeastSquaresSolution",
    "RowSummary",
    "condition_estimate",
    "refine_solution",
    "solve_summary",
    "summarize_rows",
]
publish(globals())
