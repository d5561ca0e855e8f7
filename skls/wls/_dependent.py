"""The scores of least squares, for covariances that allow dependent rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import Rows, encode
from .._runtime import Array, nonzero, require_memory, row_blocks
from ..inference._internal import Adjusted, cluster_labels, weighted_cr2
from ..linalg import LeastSquaresSolution, RowSummary
from ..linalg._internal import solved_design


@dataclass(frozen=True)
class Residuals:
    """Reads rows in orthonormal coordinates, with each target in units of its residuals."""

    summary: RowSummary
    solution: LeastSquaresSolution
    columns: list[int] | None

    @property
    def width(self) -> int:
        """Of the scores."""
        return self.solution.rank * self.summary.n_targets

    def scores(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """w r x, target after target."""
        for positions, frame, residuals in self._blocks(rows):
            if rows.weights is not None:
                residuals *= rows.weights[positions, None]
            products = residuals[:, :, None] * frame[:, None, :]
            yield positions, products.reshape(len(frame), self.width)

    def cr2(self, rows: Rows, cluster_column: Any, frequency: bool) -> Adjusted:
        """A row of frequency w stands for w equal rows, which one row times sqrt(w) replaces."""
        design = solved_design(self.solution)
        require_memory((rows.table.n_rows, design.rank), "Use cov_type='cluster'.", copies=8)
        positions, frame, residuals = map(np.concatenate, zip(*self._blocks(rows)))
        codes = encode(cluster_labels(rows.table, cluster_column)[positions])[0]
        weights = None if rows.weights is None else rows.weights[positions]
        if frequency and weights is not None:
            roots = np.sqrt(weights)[:, None]
            frame, residuals, weights = frame * roots, residuals * roots, None
        parameters = design.parameters(np.eye(design.rank))
        return weighted_cr2(frame, residuals, weights, codes, parameters)

    def roots(self, root: Array) -> list[Array]:
        """Each target's rows of a root of the covariance, from a root of that of the scores."""
        design, units = solved_design(self.solution), nonzero(self.solution.residual_norm)
        if self.summary.n_rows <= design.rank:
            root = np.full((len(root), 1), np.nan)
        parts = zip(np.split(root, len(units)), units)
        return [design.parameters(part) * unit for part, unit in parts]

    def _blocks(self, rows: Rows) -> Iterator[tuple[Array, Array, Array]]:
        design, units = solved_design(self.solution), nonzero(self.solution.residual_norm)
        slopes = self.solution.params[int(design.intercept) :]
        means, p = self.summary.means, self.summary.n_features
        X, Y = rows.table.matrix(self.columns), rows.Y
        for at in row_blocks(len(Y), max(self.width, p, 1), at_least=256):
            positions, block, targets = np.arange(*at.indices(len(Y))), X[at], Y[at]
            if rows.weights is not None:
                kept = rows.weights[at] > 0
                positions, block, targets = positions[kept], block[kept], targets[kept]
            residuals = ((targets - means[p:]) - (block - means[:p]) @ slopes) / units
            yield positions, design.coordinates(block), residuals
