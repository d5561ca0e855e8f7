"""The summary of rows: pack, reduce, design, solve, refine."""

from ._design import Design, Estimability
from ._pack import Packer
from ._reduce import CrossProducts, multiply_rows, summarize_parts, summarize_rows, triangle_of
from ._refine import add_exactly, refine, refine_solution
from ._ridge import RidgePosterior, RidgeSolution, solve_ridge
from ._solve import LeastSquaresSolution, fits_exactly, solve_summary, solved_design
from ._sparse import SparseRows
from ._summary import RowSummary, removal_doubt, select_columns, shifted_triangle, with_noise

__all__ = [
    "CrossProducts",
    "Design",
    "Estimability",
    "LeastSquaresSolution",
    "Packer",
    "RidgePosterior",
    "RidgeSolution",
    "RowSummary",
    "SparseRows",
    "add_exactly",
    "fits_exactly",
    "multiply_rows",
    "refine",
    "refine_solution",
    "removal_doubt",
    "select_columns",
    "shifted_triangle",
    "solve_ridge",
    "solve_summary",
    "solved_design",
    "summarize_parts",
    "summarize_rows",
    "triangle_of",
    "with_noise",
]
