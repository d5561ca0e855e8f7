"""The variances' information for one factor."""

import numpy as np

from ..._runtime import Array, natural_axes
from ...inference._internal import inverse_information
from .._families import Parameters
from .._groups import Groups, times, transposed
from .._uncertainty import Sensitivity, entries_of, with_scale
from ._likelihood import information, unit_moves


def single_sensitivity(
    groups: Groups,
    parameters: Parameters,
    entries: Array,
    residual: bool,
    with_excess: bool = False,
) -> Sensitivity:
    """The expected information for one factor: that of the `residual` likelihood, or of the data.

    With F = V^-1 X axes, P = V^-1 - FF', so tr(P V_i P V_j) is tr(V^-1 V_i V^-1 V_j), less twice
    tr(F'V_i V^-1 V_j F), plus tr(S_i S_j) for the slopes S_j = F'V_j F.
    """
    geometry, count = groups.geometry(parameters.factor), len(groups.sizes)
    moves, q = unit_moves(entries), len(entries)
    rows, columns = np.nonzero(entries)
    moves[rows == columns] /= 2
    axes = natural_axes(groups.cross_products(geometry.inverse))
    weighted = times(geometry.inverse, groups.effects)
    sums = np.tensordot(axes.T, times(groups.heads[:-1], weighted), 1)  # F'Z of each group
    flat = sums.reshape(len(axes) * q, count)
    slopes = np.einsum("jab,kalb->jkl", moves, (flat @ flat.T).reshape(len(axes), q, len(axes), q))
    expected = information(groups, geometry, moves)
    variances, traces, n_rows = expected[:-1, :-1], expected[-1, :-1], groups.sizes.sum()
    gram = times(transposed(groups.effects), weighted)
    if residual:
        squares = times(transposed(sums), sums)
        pairs = (gram.reshape(q * q, count) @ squares.reshape(q * q, count).T).reshape(q, q, q, q)
        flat = slopes.reshape(len(moves), len(axes) ** 2)
        variances = (
            variances - np.einsum("iab,jcd,bcda->ij", moves, moves, pairs) + flat @ flat.T / 2
        )
        traces, n_rows = traces - np.trace(slopes, axis1=1, axis2=2), n_rows - len(axes)
    values = (parameters.factor @ parameters.factor.T)[entries]
    total = with_scale(variances, traces, n_rows)
    sensitivity = Sensitivity.of(axes, slopes, total, values, entries_of(entries))
    if not with_excess:
        return sensitivity
    # The sum of cov_ij (F'V_i V^-1 V_j F - S_i S_j), to which the scale of V adds nothing.
    covariance = inverse_information(total)[1:, 1:]
    paired = np.einsum("iab,icd->adbc", moves, np.tensordot(covariance, moves, 1))
    moved = times(sums, np.tensordot(paired, gram, 2))
    excess = np.tensordot(moved, sums, ([1, 2], [1, 2]))
    excess -= (slopes @ np.tensordot(covariance, slopes, 1)).sum(axis=0)
    return sensitivity._replace(excess=excess)
