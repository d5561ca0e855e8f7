"""Extreme singular values of a triangle, and its condition number."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, lapack

from ..._runtime import Array, as_real, column_norms, nonzero

_EXACT_UP_TO = 64


def by_column(triangle: Array) -> tuple[Array, bool]:
    """An upper triangle as LAPACK reads it without a copy, and whether it is then a lower one."""
    if triangle.flags.c_contiguous:
        return triangle.T, True
    return np.asfortranarray(triangle), False


def _singular_range(triangle: Array, steps: int) -> tuple[float, float]:
    """Smallest and largest singular value of a square upper triangle with entries near one."""
    k = len(triangle)
    if k == 0:
        return 1.0, 1.0
    if k <= _EXACT_UP_TO:
        values = lapack.dgesdd(triangle, compute_uv=False)[1]
        return float(values[-1]), float(values[0])
    stored, lower = by_column(triangle)
    top = bottom = np.cos(np.arange(k) ** 2.0)  # a fixed start without structure
    for step in range(steps):
        top = blas.dtrmv(stored, top / blas.dnrm2(top), lower=lower, trans=(step + lower) % 2)
    if np.abs(triangle.diagonal()).min() < 1e-100:
        return 0.0, blas.dnrm2(top)
    for step in range(steps):
        unit = bottom / blas.dnrm2(bottom)
        bottom = blas.dtrsv(stored, unit, lower=lower, trans=(step + lower) % 2)
        if not blas.dnrm2(bottom) < 1e100:
            return 0.0, blas.dnrm2(top)
    return 1 / blas.dnrm2(bottom), blas.dnrm2(top)


def condition_number(triangle: Array, steps: int = 12) -> float:
    """`condition_estimate` for a triangle whose columns have unit length already."""
    smallest, largest = _singular_range(triangle, steps)
    return largest / smallest if smallest > 1e-300 else np.inf


def is_conditioned_within(triangle: Array, limit: float) -> bool:
    """Whether `condition_number` is at most `limit`. A few steps settle the clear cases."""
    if 0 < len(triangle) <= _EXACT_UP_TO:
        inverse, singular = lapack.dtrtri(triangle)
        bound = len(triangle) ** 0.5 * blas.dnrm2(inverse.ravel("K"))  # by Frobenius norms
        return not singular and (bound <= limit or condition_number(triangle) <= limit)
    return condition_number(triangle, 4) * 10 <= limit or condition_number(triangle) <= limit


def condition_estimate(triangle: ArrayLike) -> float:
    """Condition number of an upper triangle after scaling its columns to unit length.

    Parameters
    ----------
    triangle : array-like of shape (n_rows, n_columns)
        Upper triangular or trapezoidal.

    Returns
    -------
    float
        The ratio of the extreme singular values; infinite when there are too few rows. Exact up
        to 64 columns, and beyond that a lower bound from power iterations, in O(n_columns^2).

    Examples
    --------
    >>> from skls.linalg import condition_estimate
    >>> condition_estimate([[1e9, 0], [0, 1e-9]])
    1.0
    """
    matrix = as_real(triangle, "triangle", 2)
    if np.tril(matrix, -1).any():
        raise ValueError("triangle has entries below its diagonal; factor the matrix first.")
    if len(matrix) < matrix.shape[1]:
        return np.inf
    return condition_number(matrix[: matrix.shape[1]] / nonzero(column_norms(matrix)))
