"""Cholesky's factor and the inverse from it, in panels of columns that run on the thread pool.

BLAS's own threads wait for each other on a busy machine, and one long call would hold up Ctrl-C.
The arguments are upper triangles in C order, which to LAPACK are lower ones.
"""

from functools import partial

import numpy as np

from ._arrays import Array
from ._blas_limit import borrowed_threads
from ._lapack import _call, factor_in_place
from ._threads import map_threads

_LARGE = 2000  # below this order the factor's many short tasks do not repay the threads


def _panels(n: int) -> list[tuple[int, int]]:
    """Each panel's first column and width."""
    width = 128 if n < _LARGE else 256
    return [(j, min(width, n - j)) for j in range(0, n, width)]


def factor_by_panels(gram: Array) -> bool:
    """`factor_in_place`: L11 L11' = M11, L21 = M21 L11^-T, and on with M22 - L21 L21'."""
    if 0 < len(gram) < _LARGE:
        return factor_in_place(gram)
    n, L, failed = len(gram), gram.T, np.zeros(1, dtype=np.int64)

    def solve(j: int, b: int, panel: tuple[int, int]) -> None:
        i, m = panel
        _call("dtrsm", b"R", b"L", b"T", b"N", m, b, 1.0, L[j:, j:], n, L[i:, j:], n)

    def subtract(j: int, b: int, panel: tuple[int, int]) -> None:
        i, m = panel
        rows, k = L[i:, j:], i + m
        _call("dsyrk", b"L", b"N", m, b, -1.0, rows, n, 1.0, L[i:, i:], n)
        _call("dgemm", b"N", b"T", n - k, m, b, -1.0, L[k:, j:], n, rows, n, 1.0, L[k:, i:], n)

    panels = _panels(n)
    for done, (j, b) in enumerate(panels, 1):
        _call("dpotrf", b"L", b, L[j:, j:], n, failed)
        if failed[0]:
            return False
        map_threads(partial(solve, j, b), panels[done:])
        map_threads(partial(subtract, j, b), panels[done:])
    return True


def invert_by_panels(factor: Array, inverse: Array) -> None:
    """Fill the zeros in `inverse` with the triangle of (LL')^-1.

    Its trailing square is the inverse of L22 L22', so each panel solves with L22 on its own.
    """
    n, L, X, panels = len(factor), factor.T, inverse.T, _panels(len(factor))
    with borrowed_threads() as n_threads:
        is_serial = n_threads == 1 or len(panels) < 3
    if is_serial and 0 < n < _LARGE:  # a sixth less arithmetic
        inverse[:] = factor
        _call("dpotri", b"L", n, X, n, 0)
        return
    pivots = [np.array(L[i : i + m, i : i + m], order="F") for i, m in panels]
    for pivot in pivots:
        _call("dtrtri", b"L", b"N", len(pivot), pivot, len(pivot), 0)

    def solve(first: int) -> None:
        (j, b), steps = panels[first], list(zip(panels, pivots))[first:]
        square = X[j : j + b, j : j + b]
        np.fill_diagonal(square, 1.0)
        for (i, m), pivot in steps:
            own, rest, below = X[i:, j:], X[i + m :, j:], L[i + m :, i:]
            _call("dtrmm", b"L", b"L", b"N", b"N", m, b, 1.0, pivot, m, own, n)
            _call("dgemm", b"N", b"N", n - i - m, b, m, -1.0, below, n, own, n, 1.0, rest, n)
        for (i, m), pivot in reversed(steps):
            own, rest, below = X[i:, j:], X[i + m :, j:], L[i + m :, i:]
            _call("dgemm", b"T", b"N", m, b, n - i - m, -1.0, below, n, rest, n, 1.0, own, n)
            _call("dtrmm", b"L", b"L", b"T", b"N", m, b, 1.0, pivot, m, own, n)
        square[:] = np.tril(square)

    map_threads(solve, range(len(panels)))
