"""The loop of `_sweep` for one data set with one target, in far fewer calls.

The covariance is then itself the direction, and every update is of a single vector, which BLAS
makes in place. Its wrappers get their arguments by position, as keywords are much slower.
"""

import math

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dgemv, dscal
from scipy.linalg.lapack import dtrtri

from .._runtime import Array
from ._algorithms import Algorithm
from ._sweep import Sweep, row_norms


def sweep_one_target(X: Array, y: Array, count: int, algorithm: Algorithm) -> Sweep:
    """As `sweep`, but past the rank it may raise ZeroDivisionError.

    The directions D and the scores T satisfy XD = TU, where the triangle U holds what was removed
    from each score, and its length. So the rotations are D inv(U).
    """
    X, latest = np.ascontiguousarray(X), np.array([y, y])
    score, residuals = latest  # one above the other, for one product with X
    scores, triangle = np.empty((count, len(X))), np.zeros((count, count), order="F")
    directions, x_loadings, excluded = np.empty((3, count, X.shape[1]))
    y_loadings, crossed = np.empty((count, 1)), latest.dot(X)
    loading, covariance = crossed
    for a in range(count):
        direction, vector, earlier = directions[a], excluded[a], excluded[:a].T
        if a:
            _remove(covariance, earlier)
        direction[...] = covariance

        X.dot(direction, score)
        for _ in range(algorithm.score_rounds if a else 0):
            daxpy(_remove(score, scores[:a].T), triangle[:a, a])
        triangle[a, a] = _normalize(score)

        y_loadings[a, 0] = explained = ddot(score, residuals)
        daxpy(score, residuals, len(X), -explained)
        latest.dot(X, crossed)
        scores[a], x_loadings[a] = score, loading

        vector[...] = algorithm.excluded(direction, loading)
        for _ in range(algorithm.excluded_rounds if a else 0):
            _remove(vector, earlier)
        _normalize(vector)
    rotations, sizes = dtrtri(triangle)[0].T @ directions, row_norms(directions)
    parts = directions, scores, rotations, x_loadings, y_loadings, excluded
    return Sweep(1, True, triangle.diagonal() / sizes, sizes, *parts)


def _remove(vector: Array, basis: Array) -> Array:
    """Take the orthonormal columns of `basis` out of `vector`, in place. Return how much."""
    amounts = vector.dot(basis)
    dgemv(-1.0, basis, amounts, 1.0, vector, 0, 1, 0, 1, False, True)  # the last: overwrite
    return amounts


def _normalize(vector: Array) -> float:
    """Divide `vector` by its length, in place. Return the length."""
    length = math.sqrt(ddot(vector, vector))
    dscal(1 / length, vector)
    return length
