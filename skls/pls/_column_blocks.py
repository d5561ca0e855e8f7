"""Centre, weight and scale wide data, in two fused passes over each block of columns."""

import numpy as np

from .._runtime import Array, NonFiniteError, column_norms, kernel
from ._scaling import Scaling, count_rows


class BlockStandardizer:
    """It holds what the blocks share. With `standardize`, a wide fit takes half as long again."""

    def __init__(self, weights: Array | None, n_rows: int, rounding: float) -> None:
        self.n_rows, self.total = count_rows(n_rows, weights)
        weights = np.ones(n_rows) if weights is None else weights
        self.roots, self.shares = np.sqrt(weights), weights / self.total
        self.rounding = rounding

    def __call__(self, matrix: Array, scaled: bool, block: slice) -> tuple[Scaling, Array]:
        """The scaling of some columns, and their standardised values."""
        first, stop, _ = block.indices(matrix.shape[1])
        if not (matrix.flags.c_contiguous and matrix.dtype == np.float64):
            matrix, first, stop = np.ascontiguousarray(matrix[:, block], float), 0, stop - first
        origin = matrix[self.shares.argmax(), first:stop]  # from which a constant is exactly zero
        drift, squares = _moments(matrix, first, origin, self.shares)
        if not np.isfinite(drift).all():
            raise NonFiniteError("The rows contain NaN or infinity.")
        values = np.empty((len(matrix), stop - first))

        def fill(factors: Array) -> Array:
            _centre(matrix, first, origin, drift, self.roots, factors, values)
            return values

        # Unless the origin lies far out or the squares leave the range, two moments give the norms.
        with np.errstate(over="ignore", invalid="ignore"):
            variances = squares - drift**2
        if ((1e3 * variances > squares) & (squares > 1e-280) & (squares < 1e280)).all():
            norms = np.sqrt(variances) * self.total**0.5
        else:
            norms = column_norms(fill(np.ones(len(drift))))
        scaling = Scaling.of(origin + drift, norms, self.total, self.n_rows, scaled, self.rounding)
        return scaling, fill(scaling.factors)


@kernel()
def _moments(source: Array, first: int, origin: Array, shares: Array) -> tuple[Array, Array]:
    """The weighted mean and mean square of the columns from `first` on, less `origin`."""
    k = len(origin)
    means, squares = np.zeros(k), np.zeros(k)
    for i in range(len(shares)):
        row, share = source[i, first : first + k], shares[i]
        for j in range(k):
            value = row[j] - origin[j]
            means[j] += share * value
            squares[j] += share * value * value
    return means, squares


@kernel()
def _centre(
    source: Array, first: int, origin: Array, drift: Array, roots: Array, factors: Array, out: Array
) -> None:
    n, k = out.shape
    for i in range(n):
        row, root, centred = source[i, first : first + k], roots[i], out[i]
        for j in range(k):
            centred[j] = (row[j] - origin[j] - drift[j]) * factors[j] * root
