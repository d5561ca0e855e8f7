"""What a solver is given for one generalized least-squares step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array
from ...linalg._internal import NoiseFactor
from .._system import Piece, System


@dataclass(frozen=True)
class StepProblem:
    """Find the step in `theta` that best explains the current innovations."""

    system: System
    filters: Array  # (lags + 1, equations, equations): innovations = sum of residuals @ filter.T
    innovations: list[Array]  # of each piece, for its own equations
    factors: list[NoiseFactor]  # of each piece's part of sigma
    free: Array | None  # orthonormal basis of the steps that the restrictions allow

    def __iter__(self) -> Iterator[tuple[Piece, Array, NoiseFactor]]:
        return zip(self.system.pieces, self.innovations, self.factors)

    def regressors(self, piece: Piece, mix: Array) -> tuple[Array, Array]:
        """The regressors of a mix of the piece's equations, and their places in `theta`."""
        weights = (mix @ self.filters[:, piece.equations])[:, self.system.owner]
        slots = np.flatnonzero(weights.any(axis=0))
        return np.einsum("lik,lk->ik", piece.frames[:, :, slots], weights[:, slots]), slots
