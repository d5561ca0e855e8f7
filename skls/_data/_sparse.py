"""scipy's sparse matrices and pandas' sparse columns, in one canonical form."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._runtime import Array


def as_csr(data: Any, what: str) -> sparse.csr_array:
    """Float64 rows with sorted indices, no duplicates and no stored zeros.

    They share the memory of `data` where it has that form already.
    """
    if data.ndim != 2:
        raise ValueError(
            f"{what} must have 2 dimensions, but is a sparse array of shape {data.shape}. Reshape "
            f"your data with {what}.reshape(-1, 1) for one column, or (1, -1) for one row."
        )
    if data.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} is complex.")
    csr = sparse.csr_array(data)
    if not (csr.has_canonical_format and csr.data.all()):
        csr = csr.copy()
        csr.sum_duplicates()  # in the data's own type, as toarray does
        csr.eliminate_zeros()
    values = csr.data.astype(np.float64, copy=False)
    return sparse.csr_array((values, csr.indices, csr.indptr), csr.shape)


def is_sparse_type(kind: Any) -> bool:
    """Whether a pandas column of this type holds numbers, and leaves out its zeros."""
    if not isinstance(kind, pd.SparseDtype) or kind.subtype.kind not in "biuf":
        return False
    return not pd.isna(kind.fill_value) and kind.fill_value == 0


def nonzeros_of(column: Any) -> tuple[Array, Array]:
    """The rows and the values, of a vector or of a pandas array that `is_sparse_type`."""
    if isinstance(column, np.ndarray):
        rows = np.flatnonzero(column)
        return rows, column[rows]
    return column.sp_index.to_int_index().indices, column.sp_values


def from_columns(columns: Iterable[tuple[Array, Array]], n_rows: int) -> sparse.csr_array:
    """`as_csr` of each column's rows and values."""
    rows, values = zip(*columns)
    starts = np.cumsum([0, *map(len, rows)])
    entries = np.concatenate(values, dtype=np.float64), np.concatenate(rows), starts
    return as_csr(sparse.csc_array(entries, (n_rows, len(rows))), "X")


def marked_entries(csr: sparse.csr_array, marks: Array) -> tuple[Array, Array]:
    """The rows and columns of the stored values that a mask marks, in reading order."""
    at = np.flatnonzero(marks)
    return np.searchsorted(csr.indptr, at, side="right") - 1, csr.indices[at]
