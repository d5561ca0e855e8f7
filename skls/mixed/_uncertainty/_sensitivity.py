"""How the coefficients' covariance depends on the variances, and how well those are known."""

from typing import NamedTuple

import numpy as np

from ..._runtime import Array
from ...inference._internal import inverse_information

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


def entries_of(free: Array) -> list[list[int]]:
    """`Sensitivity.entries` for one factor, from the mask of its free entries."""
    return [[0, *entry] for entry in np.argwhere(free).tolist()]


def with_scale(information: Array, traces: Array, count: float) -> Array:
    """The information with the scale of V first, from each parameter's tr(P V_j)."""
    result = np.empty((len(traces) + 1,) * 2)
    result[0, 0], result[1:, 1:] = max(count, 1e-12) / 2, information
    result[0, 1:] = result[1:, 0] = traces / 2
    return result
