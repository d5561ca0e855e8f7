"""The bread and the scores of least squares, and its F test under a robust covariance."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from .._data import Rows, Source
from .._runtime import Array, nonzero, row_blocks
from ..inference._internal import (
    Bread,
    Estimates,
    RowScores,
    Sandwich,
    SandwichOptions,
    ScoreBlock,
    row_sandwich,
    wald_test,
)
from ..linalg import LeastSquaresSolution, RowSummary
from ..linalg._internal import solved_design


def least_squares_sandwich(
    classical: Estimates,
    options: SandwichOptions,
    source: Source,
    columns: list[int] | None,
    summary: RowSummary,
    solution: LeastSquaresSolution,
    frequency: bool,
) -> Sandwich:
    """Scores are in orthonormal coordinates, with each target in units of its residuals."""
    design, units = solved_design(solution), nonzero(solution.residual_norm)
    slopes = solution.params[int(design.intercept) :]
    means, p, width = summary.means, summary.n_features, len(units) * design.rank

    def readers(rows: Rows) -> list[Callable[[], ScoreBlock]]:
        X, Y, weights = rows.table.matrix(columns), rows.Y, rows.weights

        def read(at: slice) -> ScoreBlock:
            block, own = X[at], None if weights is None else weights[at]
            residuals = ((Y[at] - means[p:]) - (block - means[:p]) @ slopes) / units
            positions = np.arange(at.start, at.stop)
            return ScoreBlock(positions, design.coordinates(block), residuals, own)

        return [partial(read, at) for at in row_blocks(len(Y), max(width, p), at_least=256)]

    n_obs, root = summary.sum_weights if frequency else summary.n_rows, solution.cov_root
    bread = Bread([root * unit for unit in units], n_obs, design.rank, diagonal=True)
    scores = RowScores(readers, width, frequency=frequency)
    return row_sandwich(classical, options, bread, scores, source)


def robust_f(estimates: Estimates, slopes: Array | None) -> Array:
    """Each target's Wald statistic for `slopes @ parameters = 0`, above its p-value; NaN without a
    test.

    By default all coefficients but the intercept are tested.
    """
    if slopes is None:
        first = estimates.equations[0]
        slopes = np.eye(len(first.values))[int(first.intercept) :]
    found = np.full((2, len(estimates.equations)), np.nan)
    for t, equation in enumerate(estimates.equations):
        with suppress(ValueError):
            found[:, t] = wald_test(Estimates([equation]), slopes, np.zeros(len(slopes)))[:2]
    return found
