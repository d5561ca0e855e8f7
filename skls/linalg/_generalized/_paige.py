"""Paige's step-by-step solution of: minimise v'v subject to y = Xb + Bv.

Rotations from the left push X into the last rows, and rotations from the right keep B lower
triangular. Each row that is rid of X yields one entry of v, and leaves the problem. B is never
inverted, so it may be arbitrarily ill-conditioned.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._runtime import Array, kernel, map_threads, norm, row_blocks
from .._factor import shortest_solution, upper_triangle
from ._noise import NoiseFactor

#: A constraint this weak on orthonormal columns may be rounding in the covariance's null space.
#: Ignoring a true one costs a little efficiency; trusting a false one would ruin the estimate.
WEAK_CONSTRAINT = 1e-8


class Estimate(NamedTuple):
    """`values` has the error `root @ v` for white noise v."""

    values: Array
    root: Array
    residual_norm: float
    violation: float = 0.0  # length of what the exact rows contradict


def solve_by_whitening(rows: Array, factor: NoiseFactor) -> Estimate:
    """For `rows` [X y] with X of full column rank, and a regular covariance."""
    return estimate_from_triangle(upper_triangle(factor.whiten(rows)))


def estimate_from_triangle(triangle: Array) -> Estimate:
    """From the triangle of whitened rows [X y], with X of full column rank."""
    p = triangle.shape[1] - 1
    sides = np.eye(p, p + 1, 1)
    sides[:, 0] = triangle[:p, p]
    solved = _solve(triangle[:p, :p], sides)
    return Estimate(solved[:, 0], solved[:, 1:], norm(triangle[p:, p]))


def solve_by_rotations(rows: Array, factor: NoiseFactor) -> Estimate:
    """For `rows` [X y] with orthonormal X, and a covariance of any rank."""
    exact, noisy = factor.constraints(rows), rows[factor.noisy]
    fixed, free, violation = np.zeros(rows.shape[1] - 1), np.eye(rows.shape[1] - 1), 0.0
    if len(exact):
        fixed, free, violation = shortest_solution(exact[:, :-1], exact[:, -1], WEAK_CONSTRAINT)
        noisy = np.column_stack([noisy[:, :-1] @ free, noisy[:, -1] - noisy[:, :-1] @ fixed])
    n, p = len(noisy), free.shape[1]
    storage, stride, bandwidth = _storage(factor, p)
    noisy, v, last = np.ascontiguousarray(noisy), np.zeros(n), np.zeros((p, p))
    _sweep(noisy, storage, stride, bandwidth, v, last)
    # What is left is p rows, upper triangular when read from the bottom.
    rest = noisy[n - p :][::-1]
    solved = free @ _solve(rest[:, :p], np.column_stack([rest[:, p], last[::-1]]))
    return Estimate(fixed + solved[:, 0], solved[:, 1:], norm(v), violation)


def _solve(triangle: Array, sides: Array) -> Array:
    if not len(triangle):
        return sides
    solved, singular = lapack.dtrtrs(triangle, sides)
    if singular:
        raise np.linalg.LinAlgError(f"singular matrix: pivot {singular - 1} is zero")
    return solved


def _storage(factor: NoiseFactor, p: int) -> tuple[Array, int, int]:
    """B with entry (i, j) at `j * stride + i`, and how far below the diagonal it extends."""
    sd = factor.sd[factor.noisy]
    n = len(sd)
    if factor.lower is not None and not factor.banded:
        lower, columns = factor.lower.T, np.zeros((n, n))

        def fill(at: slice) -> None:
            np.multiply(lower[at, at.start :], sd[at.start :], out=columns[at, at.start :])

        map_threads(fill, row_blocks(n, n))
        return columns.ravel(), n, n
    band = np.ones((1, n)) if factor.lower is None else factor.lower
    columns = np.zeros((n, len(band) + p + 1))  # with room for what the rotations fill in
    for depth, diagonal in enumerate(band):
        columns[: n - depth, depth] = diagonal[: n - depth] * sd[depth:]
    return columns.ravel(), len(band) + p, len(band) - 1


@kernel()
def _sweep(rows: Array, B: Array, stride: int, bandwidth: int, v: Array, last: Array) -> None:
    """Take in one row at a time. Only p + 1 rows and columns are in play, so it costs O(n^2 p)."""
    n, p = rows.shape[0], rows.shape[1] - 1
    for new in range(n):
        first, stop = max(new - p, 0), min(n, new + bandwidth + 1)
        for column in range(new - first):
            i = new - 1 - column
            length = np.hypot(rows[i, column], rows[i + 1, column])
            if length == 0:
                continue
            c, s = rows[i + 1, column] / length, rows[i, column] / length
            for j in range(column, p + 1):
                a, b = rows[i, j], rows[i + 1, j]
                rows[i, j], rows[i + 1, j] = c * a - s * b, s * a + c * b
            for j in range(first, i + 1):
                a, b = B[j * stride + i], B[j * stride + i + 1]
                B[j * stride + i], B[j * stride + i + 1] = c * a - s * b, s * a + c * b
            left = B[i * stride + i : i * stride + stop]
            right = B[(i + 1) * stride + i + 1 : (i + 1) * stride + stop]
            bulge = -s * right[0]  # above the diagonal, at (i, i + 1)
            right[0] *= c
            length = np.hypot(left[0], bulge)
            if length == 0:
                continue
            c, s = left[0] / length, bulge / length
            left[0], left = length, left[1:]
            for j in range(len(right)):
                a, b = left[j], right[j]
                left[j], right[j] = c * a + s * b, c * b - s * a
        if new >= p:
            v[first] = rows[first, p] / B[first * stride + first]
            for i in range(first + 1, stop):
                rows[i, p] -= B[first * stride + i] * v[first]
    for j in range(p):
        for i in range(j, p):
            last[i, j] = B[(n - p + j) * stride + n - p + i]
