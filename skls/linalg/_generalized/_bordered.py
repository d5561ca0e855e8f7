"""The minimum-norm solution of a bordered block-diagonal system."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime import Array, as_real, column_norms, nonzero, norm
from .._factor import shortest_solution, upper_triangle
from ._blocks import InconsistentModelError

_RCOND = 1e-12  # rank of a block whose rows have unit length


def solve_bordered(
    borders: Sequence[ArrayLike],
    blocks: Sequence[ArrayLike],
    sides: Sequence[ArrayLike],
    *,
    consistency_tol: float = 1e-8,
) -> tuple[Array, list[Array]]:
    """Find the shortest `(z, z_1, ..., z_m)` with `G_i z + L_i z_i = y_i` for every i.

    The blocks are eliminated one after another, so time and memory are linear in their number.
    Any of the matrices may be rank deficient.

    Parameters
    ----------
    borders : sequence of array-like of shape (n_i, k)
        The matrices G_i.
    blocks : sequence of array-like of shape (n_i, k_i)
        The matrices L_i.
    sides : sequence of array-like of shape (n_i,)
        The vectors y_i.
    consistency_tol : float, default=1e-8
        Tolerated misfit, relative to the right-hand sides.

    Returns
    -------
    shared : ndarray of shape (k,)
    own : list of ndarray of shape (k_i,)

    Raises
    ------
    InconsistentModelError
        If the system has no solution.

    Examples
    --------
    >>> from skls.linalg import solve_bordered
    >>> shared, own = solve_bordered([[[1.0]], [[1.0]]], [[[1.0]], [[1.0]]], [[3.0], [3.0]])
    >>> shared.round(12), own[0].round(12)
    (array([2.]), array([1.]))
    """
    G = [as_real(border, "borders", 2) for border in borders]
    L = [as_real(block, "blocks", 2) for block in blocks]
    y = [as_real(side, "sides", 1) for side in sides]
    if not 0 < len(G) == len(L) == len(y) or any(
        g.shape != (len(side), G[0].shape[1]) or len(block) != len(side)
        for g, block, side in zip(G, L, y)
    ):
        raise ValueError(
            "Give as many borders as blocks and sides, with equal numbers of rows in each triple "
            "and equal numbers of columns in all borders."
        )
    shared, _, _ = eliminate_blocks(list(zip(G, L, y)))
    own, misfit, size = [], [], []
    for g, block, side in zip(G, L, y):
        lengths = _row_lengths(g, block)
        rest = (side - g @ shared) / lengths
        solution, _, left_over = shortest_solution(block / lengths[:, None], rest, _RCOND)
        own.append(solution)
        misfit.append(left_over)
        size.append(norm(side / lengths))
    if norm(np.array(misfit)) > consistency_tol * norm(np.array(size)):
        raise InconsistentModelError(
            f"The system is inconsistent: block {np.argmax(misfit)} cannot be satisfied together "
            "with the others."
        )
    return shared, own


def eliminate_blocks(
    triples: Sequence[tuple[Array, Array, Array]], by_row: bool = True
) -> tuple[Array, Array, float]:
    """The shared unknowns, a root of what the system leaves open of them, the solution's length.

    After each block the shared unknowns are `shared + spread @ u`, for a u that is still free.
    `by_row=False` says that a block's rows have one unit, so that a short row may be rounding.
    """
    k = triples[0][0].shape[1]
    shared, spread, length = np.zeros(k), np.eye(k), 0.0
    for border, block, side in triples:
        units = _row_lengths(border, block)
        if not by_row:
            units[:] = np.hypot(norm(border), norm(block)) or 1.0
        matrix = np.hstack([border @ spread, block]) / units[:, None]
        step, null, _ = shortest_solution(matrix, (side - border @ shared) / units, _RCOND)
        free = spread.shape[1]
        shared = shared + spread @ step[:free]
        spread = upper_triangle((spread @ null[:free]).T).T
        length = float(np.hypot(length, norm(step)))
    return shared, spread, length


def _row_lengths(border: Array, block: Array) -> Array:
    return nonzero(np.hypot(column_norms(border.T), column_norms(block.T)))
