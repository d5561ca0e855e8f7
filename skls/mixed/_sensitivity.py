"""How the coefficients' covariance depends on the variances, and how well those are known."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, natural_axes
from ..inference._internal import inverse_information
from ._groups import Groups
from ._likelihood import Parameters, information, unit_moves
from ._stacks import times, transposed

#: With more levels than this, Kenward and Roger's excess hardly moves the degrees of freedom.
FEW_LEVELS = 30


class Sensitivity(NamedTuple):
    """In standardised coordinates, at a sigma of one. See `Variation` and `VarianceEstimates`."""

    axes: Array  # a root of the inverse of X'V^-1 X
    slopes: Array
    covariance: Array
    entries: list[list[int]]
    excess: Array | None = None  # Kenward and Roger's

    @classmethod
    def of(
        cls, axes: Array, slopes: Array, information: Array, values: Array, entries: list[list[int]]
    ) -> "Sensitivity":
        """From `slopes` in G's entries and theta, and the information on the scale of V and on
        those.

        `values` are the entries of G. Scaling V changes D too, so D's entries take that share.
        """
        change = np.eye(len(information))
        change[1 : len(values) + 1, 0] = values
        by_errors = np.eye(len(axes)) - np.tensordot(values, slopes[: len(values)], 1)
        covariance = change @ inverse_information(information) @ change.T
        return cls(axes, np.concatenate([by_errors[None], slopes]), covariance, entries)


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


def entries_of(free: Array) -> list[list[int]]:
    """`Sensitivity.entries` for one factor, from the mask of its free entries."""
    return [[0, *entry] for entry in np.argwhere(free).tolist()]


def with_scale(information: Array, traces: Array, count: float) -> Array:
    """The information with the scale of V first, from each parameter's tr(P V_j)."""
    result = np.empty((len(traces) + 1,) * 2)
    result[0, 0], result[1:, 1:] = max(count, 1e-12) / 2, information
    result[0, 1:] = result[1:, 0] = traces / 2
    return result
