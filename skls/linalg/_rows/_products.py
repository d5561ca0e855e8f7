"""Products with all the rows of X."""

import numpy as np

from ..._runtime import Array, map_threads, row_blocks


def multiply_rows(
    X: Array, matrix: Array, shift: Array | None = None, offset: Array | float = 0.0
) -> Array:
    """`(X - shift) @ matrix + offset` in float64, without a converted copy of all of X."""
    result = np.empty((len(X), matrix.shape[1]))

    def run(rows: slice) -> None:
        np.matmul(X[rows] if shift is None else X[rows] - shift, matrix, out=result[rows])
        result[rows] += offset

    map_threads(run, row_blocks(*X.shape))
    return result
