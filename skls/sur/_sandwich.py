"""The bread and the scores of a system."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._data import Rows, Source
from .._runtime import Array, row_blocks
from ..inference._internal import (
    Bread,
    Estimates,
    RowScores,
    Sandwich,
    SandwichOptions,
    ScoreBlock,
    row_sandwich,
)
from ._errors import RoundedShares
from ._solvers import Iterate
from ._summaries import EquationColumns
from ._system import System


def system_sandwich(
    classical: Estimates,
    options: SandwichOptions,
    source: Source,
    system: System,
    step: Iterate,
    layout: EquationColumns,
    shares: RoundedShares | None,
    *,
    allow_nan: bool,
    n_obs: float,
    rank: int,
) -> Sandwich:
    """A row's score for theta is summed over the equations that it was observed in."""
    coordinates = system.by_equation(system.ordinary / system.units[system.owner] + step.theta)
    width = len(system.owner)
    whiteners = {
        tuple(piece.equations.tolist()): factor.whitener()
        for piece, factor in zip(system.pieces, step.factors)
    }

    def read(
        equations: tuple[int, ...],
        X: Array,
        Y: Array,
        weights: Array | None,
        positions: Array,
        at: slice,
    ) -> ScoreBlock:
        block, pairs = X[at], zip(system.designs, layout.positions)
        frames = np.hstack([design.coordinates(block[:, columns]) for design, columns in pairs])
        residuals = (Y[at] - system.shift[X.shape[1] :]) / system.units - frames @ coordinates
        seen, whitener = list(equations), whiteners[equations]
        weighted = np.zeros(residuals.shape)
        weighted[:, seen] = residuals[:, seen] @ whitener.T @ whitener
        own = None if weights is None else weights[at]
        return ScoreBlock(positions[at], system.score_frames(block, frames), weighted, own)

    def readers(rows: Rows) -> list[Callable[[], ScoreBlock]]:
        found: list[Callable[[], ScoreBlock]] = []
        for equations, X, Y, weights, where in layout.patterns(rows, allow_nan):
            if equations not in whiteners:  # all its rows have weight zero
                continue
            exact = Y if shares is None else shares.exact_rows(Y, equations)
            positions = np.arange(rows.table.n_rows)[where]
            for at in row_blocks(len(positions), width, at_least=256):
                found.append(partial(read, equations, X, exact, weights, positions, at))
        return found

    # The classical roots are those of `step.root`, in the parameters and zero where they are fixed.
    blocks = [e.root @ step.root.T * unit for e, unit in zip(classical.equations, system.units)]
    scores = RowScores(readers, width, system.owner)
    return row_sandwich(classical, options, Bread(blocks, n_obs, rank), scores, source)
