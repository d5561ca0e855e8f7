"""One factorization a file, with the rank rule, condition estimates and downdating."""

from ._cholesky import Cholesky, pivoted_cholesky, safe_small_triangle, semidefinite_root
from ._condition import by_column, condition_estimate, condition_number
from ._dependence import smallest_dependence
from ._downdate import REMOVAL_NOISE, downdate
from ._householder import merge_triangles, upper_triangle
from ._methods import new_reducer
from ._rank import RowSpace, column_noise, pseudoinverse, shortest_solution, thin_svd
from ._reducer import Reducer
from ._sparse import SparseCholesky, SparseInverse, SparsePattern

__all__ = [
    "REMOVAL_NOISE",
    "Cholesky",
    "Reducer",
    "RowSpace",
    "SparseCholesky",
    "SparseInverse",
    "SparsePattern",
    "by_column",
    "column_noise",
    "condition_estimate",
    "condition_number",
    "downdate",
    "merge_triangles",
    "new_reducer",
    "pivoted_cholesky",
    "pseudoinverse",
    "safe_small_triangle",
    "semidefinite_root",
    "shortest_solution",
    "smallest_dependence",
    "thin_svd",
    "upper_triangle",
]
