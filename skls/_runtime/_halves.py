"""Cholesky's factor and the inverse from it, by halves that run on the thread pool.

They take no more arithmetic than LAPACK's routines. At orders of about a thousand BLAS's own
threads gain nothing, and on a busy machine they wait for each other. The arguments are upper
triangles in C order, which to LAPACK are lower ones.
"""

import numpy as np

from ._arrays import Array
from ._lapack import _call, factor_in_place
from ._threads import map_threads

_LEAST_ORDER = 400


def _together(*tasks: list[tuple]) -> None:
    """Each task is a list of calls, which run in order."""
    map_threads(lambda calls: [_call(*call) for call in calls], tasks)


def factor_by_halves(gram: Array) -> bool:
    """`factor_in_place`: L11 L11' = M11, L21 = M21 L11^-T, and L22 L22' = M22 - L21 L21'."""
    n, lower = len(gram), gram.T
    if n < _LEAST_ORDER:
        return factor_in_place(gram)
    h, failed = n // 2, np.zeros(1, dtype=np.int64)
    q = (h + n) // 2
    _call("dpotrf", b"L", h, lower, n, failed)
    if failed[0]:
        return False
    solve, subtract = [], []
    for start, stop in [(h, q), (q, n)]:
        rows, square = lower[start:], lower[start:, start:]
        solve.append([("dtrsm", b"R", b"L", b"T", b"N", stop - start, h, 1.0, lower, n, rows, n)])
        subtract.append(("dsyrk", b"L", b"N", stop - start, h, -1.0, rows, n, 1.0, square, n))
    _together(*solve)
    across = (n - q, q - h, h, -1.0, lower[q:], n, lower[h:], n, 1.0, lower[q:, h:], n)
    _together(subtract, [("dgemm", b"N", b"T", *across)])
    _call("dpotrf", b"L", n - h, lower[h:, h:], n, failed)
    return not failed[0]


def invert_by_halves(factor: Array) -> None:
    """Overwrite L by the triangle of W'W, for W = L^-1, whose corner is W21 = -W22 L21 W11."""
    n, lower = len(factor), factor.T
    if n < _LEAST_ORDER:
        _call("dpotri", b"L", n, lower, n, 0)
        return
    h, m = n // 2, n - n // 2
    last = lower[h:, h:]

    def multiply(side: bytes, sign: float, triangle: Array, block: Array) -> list[tuple]:
        return [("dtrmm", side, b"L", b"N", b"N", *block.shape, sign, triangle, n, block, n)]

    corner = lower[h:, :h]
    _together([("dtrtri", b"L", b"N", h, lower, n, 0)], [("dtrtri", b"L", b"N", m, last, n, 0)])
    _together(*(multiply(b"R", -1.0, lower, rows) for rows in np.array_split(corner, 2)))
    _together(*(multiply(b"L", 1.0, last, part) for part in np.array_split(corner, 2, axis=1)))
    kept = np.array(corner, order="F")
    _together(
        [
            ("dlauum", b"L", h, lower, n, 0),
            ("dsyrk", b"L", b"T", h, m, 1.0, kept, m, 1.0, lower, n),
        ],
        [
            ("dtrmm", b"L", b"L", b"T", b"N", m, h, 1.0, last, n, corner, n),
            ("dlauum", b"L", m, last, n, 0),
        ],
    )
