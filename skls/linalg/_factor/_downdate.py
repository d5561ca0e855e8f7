"""Take rows out of a triangle."""

import numpy as np
from scipy.linalg import eigh, svd

from ..._runtime import EPS, Array, column_norms, nonzero
from ._householder import upper_triangle

#: Rounding that many removals may leave in a column, relative to its peak length.
REMOVAL_NOISE = 1e-11
_VANISHED = 1e-11  # share of a direction's squared length below which none of it is left
_OVERDRAWN = 1e-4  # a negative share beyond this is no rounding error


def downdate(triangle: Array, rows: Array, peaks: Array, offsets: Array, max_rank: int) -> Array:
    """The triangle T with T'T = R'R - A'A, for `triangle` R and `rows` A.

    With C = A R^+ it is the root of I - C'C times R, which forms no cross-products of the data.
    The eigenvalues of I - C'C are the shares of each direction that remain.
    """
    noise = REMOVAL_NOISE * np.maximum(peaks, column_norms(triangle)) + 4 * EPS * offsets
    stray = rows[:, noise == 0]
    noise = nonzero(noise)
    left, values, right = svd(triangle / noise, full_matrices=False, lapack_driver="gesvd")
    kept = values > 1
    along = (rows / noise) @ right[kept].T
    outside = rows / noise - along @ right[kept]
    taken = along / values[kept]
    shares, directions = eigh(np.eye(kept.sum()) - taken.T @ taken)
    slack = _OVERDRAWN + 10 * np.abs(directions.T) @ (1 / values[kept])
    if stray.any() or np.abs(outside).max() > 1e6 or (shares < -slack).any():
        raise ValueError(
            "These rows cannot be removed: they were not added with these values and weights, or "
            "earlier removals used up the precision. Fit the remaining rows afresh."
        )
    shares[: max(0, len(shares) - max_rank)] = 0
    remaining = shares > _VANISHED
    root = np.sqrt(shares[remaining])[:, None] * directions[:, remaining].T
    return upper_triangle(root @ (left[:, kept].T @ triangle))
