"""Linear restrictions in the coordinates of the reduced system."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._runtime import Array, column_norms, nonzero
from ._system import System


class Restricted(NamedTuple):
    """Restricted least squares, and the directions that stay open."""

    start: Array
    free: Array | None = None
    fixed: Array | None = None  # which parameters the restrictions determine outright
    within: Array | int = 0  # how many restrictions concern each equation alone


def restrict(system: System, weights: Array, values: Array) -> Restricted:
    """For independent restrictions `weights @ parameters = values`."""
    edges = np.cumsum([len(design.basis) for design in system.designs])
    zero, blocks = np.zeros(len(system.owner)), []
    for g, (design, part) in enumerate(zip(system.designs, np.split(weights, edges[:-1], axis=1))):
        if design.estimability is not None and not design.estimability.of_rows(part).all():
            raise ValueError(
                "A restriction is not estimable: it involves regressors that are constant or "
                "collinear within their equation. Drop the redundant ones."
            )
        blocks.append(part @ design.parameters(np.eye(design.rank)))
        values = values - part @ system.parameters(g, zero)
    # In orthonormal coordinates, restricted least squares is the shortest move from the free fit.
    matrix, units = np.hstack(blocks), system.units[system.owner]
    q, r, order = _sorted_qr(matrix.T)
    start = q[:, : len(values)] @ solve_triangular(r[: len(values)], values[order], trans="T")
    free = _sorted_qr((matrix * (units / units.max())).T)[0][:, len(values) :]
    spanned = qr((weights / nonzero(column_norms(weights))).T, mode="economic")[0]
    # A direction of the restrictions lies within an equation if it keeps its whole length there.
    cosines = [np.linalg.svd(part, compute_uv=False) for part in np.split(spanned, edges[:-1])]
    within = np.array([np.count_nonzero(own > 1 - 1e-13) for own in cosines])
    return Restricted(start / units, free, column_norms(spanned.T) > 1 - 1e-14, within)


def _sorted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """Pivoted QR with the large rows first, which is accurate for rows in any units."""
    lengths = column_norms(matrix)
    rows = np.argsort(-np.abs(matrix / lengths).max(axis=1))
    q, r, order = qr(matrix[rows] / lengths, pivoting=True)
    return q[np.argsort(rows)], r * lengths[order], order
