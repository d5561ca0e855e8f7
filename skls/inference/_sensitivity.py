"""How the coefficients' covariance depends on the variance parameters, and how those vary.

Satterthwaite's and Kenward and Roger's methods rest on both. The rows have the covariance V, with
the derivatives V_j. `axes` is a root of the inverse of X'V^-1 X, and F = V^-1 X axes. The residuals
have the precision P = V^-1 - FF'. A model supplies traces of these, in whatever way its V allows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._runtime import Array, natural_axes
from ._freedom import inverse_information


class Information(NamedTuple):
    """What a likelihood knows of the parameters of V, and of its scale."""

    matrix: Array  # in the parameters; the expected one is tr(V^-1 V_i V^-1 V_j) / 2
    traces: Array  # tr(V^-1 V_j)
    n_rows: float

    def residual(self, slopes: Array, gram: Array) -> "Information":
        """The expected information of the residuals' likelihood, which has P in place of V^-1.

        `slopes` are S_j = F'V_j F, and `gram` holds tr(F'V_i V^-1 V_j F). Then tr(P V_i P V_j) is
        tr(V^-1 V_i V^-1 V_j) - 2 gram_ij + tr(S_i S_j).
        """
        rank = slopes.shape[1]
        flat = slopes.reshape(len(slopes), rank**2)
        return Information(
            self.matrix - gram + flat @ flat.T / 2,
            self.traces - np.trace(slopes, axis1=1, axis2=2),
            self.n_rows - rank,
        )

    def with_scale(self) -> Array:
        """One matrix, whose first parameter is the relative change of all of V."""
        result = np.empty((len(self.traces) + 1,) * 2)
        result[0, 0], result[1:, 1:] = max(self.n_rows, 1e-12) / 2, self.matrix
        result[0, 1:] = result[1:, 0] = self.traces / 2
        return result

    def covariance(self) -> Array:
        """Of the estimates of the scale and the parameters."""
        return inverse_information(self.with_scale())


class Sensitivity(NamedTuple):
    """At a sigma of one, in the parameters of `VarianceEstimates`. See `Variation` for its use."""

    axes: Array
    slopes: Array  # of the coefficients' covariance, along the axes
    covariance: Array  # of the parameters
    entries: Sequence[list[int]] = ()  # as in `VarianceEstimates`
    excess: Array | None = None  # Kenward and Roger's

    @classmethod
    def of(
        cls,
        axes: Array,
        slopes: Array,
        information: Array,
        excess: Callable[[Array], Array] | None = None,
        values: Array | Sequence[float] = (),
        entries: Sequence[list[int]] = (),
    ) -> "Sensitivity":
        """From the slopes F'V_j F, and any information in the form of `Information.with_scale`.

        `excess` is given a root of the parameters' covariance, and sums (V_c F)' P (V_c F) over
        its columns c. The scale has no row in that root, because P V F is zero.

        With random effects, the first parameters are the `entries` of their covariance over
        sigma^2, which have these `values`. Scaling V scales the effects too, so their entries take
        that share, and the first parameter becomes the errors' variance alone.
        """
        root, change = natural_axes(information), np.eye(len(information))
        change[1 : len(values) + 1, 0] = values
        by_errors = np.eye(len(axes)) - np.tensordot(values, slopes[: len(values)], 1)
        return cls(
            axes,
            np.concatenate([by_errors[None], slopes]),
            change @ (root @ root.T) @ change.T,
            entries,
            None if excess is None else excess(root[1:]),
        )
