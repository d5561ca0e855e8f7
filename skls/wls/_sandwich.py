"""The bread and the scores of least squares."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base import WeightedProblem
from .._data import Rows
from .._runtime import nonzero, row_blocks
from ..inference._internal import (
    Bread,
    Estimates,
    RowScores,
    Sandwich,
    SandwichOptions,
    ScoreBlock,
    absorbed_part,
    row_sandwich,
)
from ..linalg import LeastSquaresSolution
from ..linalg._internal import SparseRows, solved_design


def least_squares_sandwich(
    classical: Estimates,
    problem: WeightedProblem,
    solution: LeastSquaresSolution,
    options: SandwichOptions,
    frequency: bool,
) -> Sandwich:
    """Scores are in orthonormal coordinates, with each target in units of its residuals."""
    source, summary, columns = problem.source, problem.summary, problem.columns
    assert source is not None
    design, units = solved_design(solution), nonzero(solution.residual_norm)
    first = int(design.intercept)
    slopes = solution.params[first:]
    means, p, width = summary.means, summary.n_features, len(units) * design.rank

    def readers(rows: Rows) -> list[Callable[[], ScoreBlock]]:
        X, Y, weights = rows.table.matrix(columns), rows.Y, rows.weights

        def read(at: slice) -> ScoreBlock:
            if isinstance(X, SparseRows):
                coordinates = X.times(at, design.basis[first:], design.shift)
                coordinates += design.basis[:first].sum(axis=0)
                fitted = X.times(at, slopes, design.shift) - (means[:p] - design.shift) @ slopes
            else:
                block = X[at]
                coordinates, fitted = design.coordinates(block), (block - means[:p]) @ slopes
            residuals = ((Y[at] - means[p:]) - fitted) / units
            own = None if weights is None else weights[at]
            return ScoreBlock(np.arange(at.start, at.stop), coordinates, residuals, own)

        return [partial(read, at) for at in row_blocks(len(Y), max(width, p), at_least=256)]

    n_obs, root = summary.sum_weights if frequency else summary.n_rows, solution.cov_root
    count, effects = absorbed_part(problem.absorption, options.cov_type)
    bread = Bread([root * unit for unit in units], n_obs, design.rank + count, diagonal=True)
    scores = RowScores(readers, width, frequency=frequency, effects=effects)
    return row_sandwich(classical, options, bread, scores, source)
