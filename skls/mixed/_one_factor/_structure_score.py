"""The derivatives of one factor's likelihood in the parameters of the residual structures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array, natural_axes
from ...covariance._internal import ErrorModel
from .._families import Family, residuals_at
from .._groups import apply, times, transposed
from ._likelihood import Point


@dataclass(frozen=True)
class StructureScore:
    """By Fisher's identity, twice the score is E[w e'S e | y] - tr S.

    Here e = y - Xb - Zu are the whitened errors over sigma, w is their precision, and S the slope
    of their covariance. For the mean m of e and the covariance C of u, the expectation is
    w m'S m + tr(C Z'S Z). REML adds tr(F'S F), for an orthonormal basis F of X; with structures it
    comes here only without random effects.
    """

    errors: ErrorModel
    white: Callable[[Array], tuple[Array, float]]  # the sorted rows [Z X y], whitened

    def __call__(
        self, point: Point, family: Family, reml: bool
    ) -> tuple[Array, Callable[[], Array]]:
        """The score, and a way to get the curvature."""
        parameters, sizes = point.parameters, self.errors.layout.sizes
        Z, data = np.split(self.white(parameters.theta)[0], [len(parameters.factor)], axis=1)
        slopes = self.errors.slopes(parameters.theta)
        residuals = data @ np.append(-parameters.beta, 1) / parameters.sigma
        twice = -slopes.traces
        if Z.size:
            means, covariances = _effects(point, family)
            owners = np.repeat(np.arange(len(sizes)), sizes)
            residuals -= np.einsum("na,an->n", Z, means[:, owners])
            twice = twice + slopes.forms(np.einsum("na,abn->nb", Z, covariances[..., owners]), Z)
        weighted = residuals * np.repeat(point.marginal.weights, sizes)
        twice = twice + slopes.forms(weighted[:, None], residuals[:, None])
        if reml:
            basis = data[:, :-1] @ natural_axes(data[:, :-1].T @ data[:, :-1])
            twice = twice + slopes.forms(basis, basis)
        # The score's size keeps the curvature from fading faster than it does towards a bound.
        return twice / 2, lambda: (slopes.information() + np.diag(np.abs(twice))) / 2


def _effects(point: Point, family: Family) -> tuple[Array, Array]:
    """Each group's conditional mean of u, and its covariance at the errors' scale of one."""
    factor = point.parameters.factor
    residuals = residuals_at(point.groups, point.geometry, point.parameters)[0]
    posterior, covariance = family.posterior(residuals), factor @ factor.T
    cross = covariance @ point.groups.effects  # Z D
    means = apply(transposed(cross), apply(posterior.gain, residuals.heads))
    spreads = covariance[:, :, None] * posterior.scale
    spreads -= times(transposed(cross), times(posterior.explained, cross))
    return means, spreads / posterior.noise_scale
