"""Centre, weight and scale blocks of columns, for data with more columns than rows."""

import numpy as np

from ..linalg._arrays import Array, NonFiniteError, column_norms, rounding_level
from ..linalg._jit import kernel
from ._scaling import Scaling


class Standardizer:
    """What all columns share: the weights."""

    def __init__(self, weights: Array | None, n_rows: int, n_columns: int) -> None:
        weights = np.ones(n_rows) if weights is None else weights
        self.n_rows, self.total = int(np.count_nonzero(weights)), float(weights.sum())
        self.roots, self.shares = np.sqrt(weights), weights / self.total
        self.rounding = rounding_level(n_columns, n_rows)

    def __call__(
        self, matrix: Array, scaled: bool, block: slice = slice(None)
    ) -> tuple[Scaling, Array]:
        """The scaling of some columns, and their standardised values."""
        first, stop, _ = block.indices(matrix.shape[1])
        if not (matrix.flags.c_contiguous and matrix.dtype == np.float64):
            matrix, first, stop = np.ascontiguousarray(matrix[:, block], float), 0, stop - first
        values = np.empty((len(matrix), stop - first))
        mean, norms = _centre(matrix, first, self.shares.argmax(), self.shares, self.roots, values)
        if not np.isfinite(mean).all():
            raise NonFiniteError("The rows contain NaN or infinity.")
        if not 1e-140 < norms.min() <= norms.max() < 1e140:
            norms = column_norms(values)
        scaling = Scaling.of(mean, norms, self.total, scaled, self.rounding)
        values *= scaling.factors
        return scaling, values


@kernel()
def _centre(
    source: Array, first: int, origin: int, shares: Array, roots: Array, out: Array
) -> tuple[Array, Array]:
    """Fill `out` with centred, weighted columns from `first` on; return their means and norms."""
    n, k = out.shape
    start, drift, squares = source[origin, first : first + k], np.zeros(k), np.zeros(k)
    for i in range(n):
        row, share = source[i, first : first + k], shares[i]
        for j in range(k):  # measured from one row, a constant column is exactly zero
            drift[j] += share * (row[j] - start[j])
    for i in range(n):
        row, root, centred = source[i, first : first + k], roots[i], out[i]
        for j in range(k):
            centred[j] = (row[j] - start[j] - drift[j]) * root
        for j in range(k):
            squares[j] += centred[j] * centred[j]
    for j in range(k):
        drift[j], squares[j] = start[j] + drift[j], np.sqrt(squares[j])
    return drift, squares
