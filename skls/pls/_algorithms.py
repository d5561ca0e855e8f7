"""NIPALS and SIMPLS: how each chooses the next direction in X.

Both take the dominant singular vector of the covariance S between X and what is left of Y. They
differ in the constraint that keeps the scores orthogonal.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from .._runtime import Array, column_norms


class Direction(NamedTuple):
    """A singular vector, and how the search for it ended."""

    vector: Array
    n_iter: int = 1
    converged: bool = True


class Algorithm(Protocol):
    """What the shared loop needs from an algorithm."""

    solver: ClassVar[str]  # as `solver_` reports it

    def excluded(self, weight: Array, loading: Array) -> Array:
        """The vector that later weights must be orthogonal to."""

    def dominant(self, covariance: Array) -> Direction:
        """The dominant left singular vector, of any length; of each matrix, if given a stack."""

    def weight(self, directions: Array, rotations: Array, lengths: Array) -> tuple[Array, Array]:
        """The reported weights, of unit length, and the lengths of the scores that they give.

        The `directions` give scores of these `lengths`, and the `rotations` scores of length one.
        """


@dataclass(frozen=True)
class Nipals:
    """The kernel form of NIPALS: orthonormal weights, which apply to the deflated X."""

    solver: ClassVar[str] = "kernel"
    max_iter: int = 500
    tol: float = 1e-12

    def excluded(self, weight: Array, loading: Array) -> Array:
        return weight

    def dominant(self, covariance: Array) -> Direction:
        """NIPALS's inner loop is the power method on S'S. Squaring doubles its steps each time."""
        n_columns, n_targets = covariance.shape[-2:]
        if n_targets == 1:
            return Direction(covariance[..., 0])
        covariance = _unit_peak(covariance)
        wide, transposed = n_targets > n_columns, covariance.swapaxes(-1, -2)
        power = _unit_trace(covariance @ transposed if wide else transposed @ covariance)
        n_iter, converged = 0, False
        while n_iter < self.max_iter and not converged:
            previous, power = power, _unit_trace(power @ power)
            n_iter += 1
            converged = not (np.abs(power - previous) > max(self.tol, 1e-15)).any()
        largest = power.diagonal(0, -2, -1).argmax(axis=-1)
        vector = np.take_along_axis(power, largest[..., None, None], axis=-1)
        return Direction((vector if wide else covariance @ vector)[..., 0], n_iter, converged)

    def weight(self, directions: Array, rotations: Array, lengths: Array) -> tuple[Array, Array]:
        return directions, lengths


@dataclass(frozen=True)
class Simpls:
    """De Jong's algorithm: weights orthogonal to the earlier loadings, which apply to X itself."""

    solver: ClassVar[str] = "simpls"

    def excluded(self, weight: Array, loading: Array) -> Array:
        return loading

    def dominant(self, covariance: Array) -> Direction:
        n_columns, n_targets = covariance.shape[-2:]
        if n_targets == 1:
            return Direction(covariance[..., 0])
        covariance = _unit_peak(covariance)
        if n_targets > n_columns:
            right = np.linalg.svd(covariance, full_matrices=False)[2][..., 0, :, None]
        else:  # squaring costs the dominant vector no digits
            right = np.linalg.eigh(covariance.swapaxes(-1, -2) @ covariance)[1][..., -1:]
        # A product with S keeps entries that are small for their units accurate.
        return Direction((covariance @ right)[..., 0])

    def weight(self, directions: Array, rotations: Array, lengths: Array) -> tuple[Array, Array]:
        sizes = column_norms(rotations.T)[:, None]
        return rotations / sizes, 1 / sizes


def _unit_peak(matrices: Array) -> Array:
    """So that their squares do not underflow."""
    return matrices / np.abs(matrices).max(axis=(-2, -1), keepdims=True)


def _unit_trace(matrices: Array) -> Array:
    return matrices / matrices.trace(0, -2, -1)[..., None, None]


ALGORITHMS: dict[str, Algorithm] = {"simpls": Simpls(), "nipals": Nipals()}
