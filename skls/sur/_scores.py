"""The scores of a system's rows, for robust covariances."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._data import Rows
from .._runtime import Array, row_blocks
from ..inference._internal import score_products
from ._iteration import Step
from ._reduce import Layout
from ._shares import RoundedShares
from ._system import System


class RowScores:
    """The rows' scores for theta, summed over the equations that each was observed in."""

    def __init__(
        self,
        system: System,
        step: Step,
        layout: Layout,
        allow_nan: bool,
        shares: RoundedShares | None,
    ) -> None:
        self.shares = shares
        self.system, self.layout, self.allow_nan = system, layout, allow_nan
        self.coordinates = system.ordinary / system.units[system.owner] + step.theta
        self.whiteners = {
            tuple(piece.equations.tolist()): factor.whitener()
            for piece, factor in zip(system.pieces, step.factors)
        }

    def __call__(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """Blocks of observations: their positions and their scores."""
        for positions, scores in self._patterns(rows):
            for at in row_blocks(len(positions), len(self.coordinates), at_least=256):
                own = positions[at]
                kept = slice(None) if rows.weights is None else rows.weights[own] > 0
                yield own[kept], scores(at)[kept]

    def products(self, rows: Rows) -> Array:
        """The scores' cross-products."""
        width = len(self.coordinates)
        meat = np.zeros((width, width))
        for positions, scores in self._patterns(rows):
            meat += score_products(scores, len(positions), width)
        return meat

    def _patterns(self, rows: Rows) -> Iterator[tuple[Array, Callable[[slice], Array]]]:
        for equations, X, Y, weights, at in self.layout.patterns(rows, self.allow_nan):
            if equations in self.whiteners:
                exact = Y if self.shares is None else self.shares.exact_rows(Y, equations)
                own = np.ones(len(X)) if weights is None else weights
                scores = partial(self._of_block, equations, X, exact, own)
                yield np.arange(rows.table.n_rows)[at], scores

    def _of_block(
        self, equations: tuple[int, ...], X: Array, Y: Array, weights: Array, rows: slice
    ) -> Array:
        system, at, whitener = self.system, list(equations), self.whiteners[equations]
        pairs, block = zip(system.designs, self.layout.positions), X[rows]
        frames = np.hstack([design.coordinates(block[:, columns]) for design, columns in pairs])
        residuals = (Y[rows] - system.shift[X.shape[1] :]) / system.units
        residuals -= frames @ system.by_equation(self.coordinates)
        weighted = np.zeros(residuals.shape)
        weighted[:, at] = residuals[:, at] @ whitener.T @ whitener * weights[rows, None]
        return system.score_frames(block, frames) * weighted[:, system.owner]
