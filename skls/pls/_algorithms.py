"""NIPALS and SIMPLS: how each chooses the next direction in X.

Both take the dominant singular vector of the covariance S between X and what is left of Y. They
differ in the constraint that keeps the scores orthogonal.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime import Array
from ..linalg._internal import thin_svd


class Direction(NamedTuple):
    """A singular vector, and how the search for it ended."""

    vector: Array
    n_iter: int = 1
    converged: bool = True


class Algorithm(Protocol):
    """What the shared loop needs from an algorithm."""

    def excluded(self, weight: Array, loading: Array) -> Array:
        """The vector that later weights must be orthogonal to."""

    def dominant(self, covariance: Array) -> Direction:
        """The dominant left singular vector, of any length."""

    def weight(self, direction: Array, rotation: Array) -> tuple[Array, float]:
        """The reported weight of unit length, and the factor on `rotation` that goes with it."""


@dataclass(frozen=True)
class Nipals:
    """The kernel form of NIPALS: orthonormal weights, which apply to the deflated X."""

    max_iter: int = 500
    tol: float = 1e-12

    def excluded(self, weight: Array, loading: Array) -> Array:
        return weight

    def dominant(self, covariance: Array) -> Direction:
        """NIPALS's inner loop is the power method on S'S. Squaring doubles its steps each time."""
        if covariance.shape[1] == 1:
            return Direction(covariance[:, 0])
        wide = covariance.shape[1] > len(covariance)
        power = covariance @ covariance.T if wide else covariance.T @ covariance
        power /= power.trace()
        n_iter, converged = 0, False
        while n_iter < self.max_iter and not converged:
            previous, power = power, power @ power
            power /= power.trace()
            n_iter += 1
            converged = np.abs(power - previous).max() <= max(self.tol, 1e-15)
        vector = power[power.diagonal().argmax()]
        return Direction(vector if wide else covariance @ vector, n_iter, bool(converged))

    def weight(self, direction: Array, rotation: Array) -> tuple[Array, float]:
        return direction, 1.0


@dataclass(frozen=True)
class Simpls:
    """De Jong's algorithm: weights orthogonal to the earlier loadings, which apply to X itself."""

    def excluded(self, weight: Array, loading: Array) -> Array:
        return loading

    def dominant(self, covariance: Array) -> Direction:
        if covariance.shape[1] == 1:
            return Direction(covariance[:, 0])
        # A product with S keeps entries that are small for their units accurate.
        if covariance.shape[1] > len(covariance):
            return Direction(covariance @ thin_svd(covariance)[2][0])
        # Squaring costs the dominant vector no digits.
        return Direction(covariance @ np.linalg.eigh(covariance.T @ covariance)[1][:, -1])

    def weight(self, direction: Array, rotation: Array) -> tuple[Array, float]:
        factor = 1 / float(np.linalg.norm(rotation))
        return rotation * factor, factor


ALGORITHMS: dict[str, Algorithm] = {"simpls": Simpls(), "nipals": Nipals()}
