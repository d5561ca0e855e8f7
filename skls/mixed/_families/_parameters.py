"""The parameters of independent groups, and their residuals."""

import math
from typing import NamedTuple

import numpy as np

from ..._runtime import Array
from .._groups import Geometry, Groups
from ._mixtures import Residuals


class Parameters(NamedTuple):
    """In standardised coordinates. The effects have the covariance sigma^2 factor factor'."""

    beta: Array
    factor: Array
    log_sigma: float
    theta: Array

    @property
    def sigma(self) -> float:
        return math.exp(min(max(self.log_sigma, -60), 60))


def residuals_at(
    groups: Groups, geometry: Geometry, parameters: Parameters
) -> tuple[Residuals, Array]:
    """What a family needs, and the tails' residuals."""
    coef = np.append(-parameters.beta, 1) / parameters.sigma
    heads = (coef @ groups.heads.reshape(len(coef), -1)).reshape(groups.heads.shape[1:])
    tails = coef @ groups.tails
    return Residuals(geometry, heads, groups.by_group(tails**2), groups.sizes), tails
