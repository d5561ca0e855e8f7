"""A correlation of visits with deviations that depend on the visit alone.

Together they are one matrix S = D C D of the visits, of which each group has some rows and
columns. The slope of S is D dC D in a correlation, and S * (g 1' + 1 g') in a variance parameter
with the slopes g of the visits' log deviations.
"""

import numpy as np
from scipy import sparse

from ..._runtime import Array
from .._correlation import VisitMatrix
from .._errors import ErrorModel
from .._slopes import Slopes
from ._panel import Panel, PanelSlopes


class VisitCovariance:
    """Whitens like its `ErrorModel`, but on rows that are reduced once for each pattern."""

    def __init__(self, errors: ErrorModel, correlation: VisitMatrix, panel: Panel) -> None:
        self._errors, self._correlation, self._panel = errors, correlation, panel
        self._examples = np.empty(panel.present.shape[1], dtype=np.intp)  # a row of each visit
        self._examples[panel.visits] = np.arange(len(panel.visits))

    @classmethod
    def of(cls, errors: ErrorModel) -> "VisitCovariance | None":
        """None unless groups with the same visits have the same covariance."""
        if errors.correlation is None or not errors.size:
            return None
        correlation = errors.correlation._as_visit_matrix(errors.layout)
        if correlation is None or (panel := Panel.of(errors.layout)) is None:
            return None
        found = cls(errors, correlation, panel)
        return found if errors.has_deviations_of(found._examples[panel.visits]) else None

    def reduce(self, rows: Array) -> Array:
        """The rows that `whiten` takes from now on."""
        self._panel, rows = self._panel.reduced(rows)
        return rows

    def whiten(self, theta: Array, rows: Array) -> tuple[Array, float]:
        """Rows with independent errors, and the log-determinant of all the data."""
        factors = self._panel.factor(self._matrix(theta)[0])
        return self._panel.multiply(factors.whitener, rows), factors.log_det

    def linearize(self, theta: Array, rows: Array) -> tuple[Array, float, Slopes]:
        """`whiten`, and the covariance's derivatives as operators on those rows."""
        errors, (matrix, scales) = self._errors, self._matrix(theta)
        own = theta[: errors.n_correlation_parameters]
        slopes = self._correlation._matrix_slopes(own, len(matrix)) * scales
        if len(own) < len(theta):
            by_row, centre = errors.log_sd_slopes(theta)
            by_visit = (by_row[self._examples].toarray() - centre).T
            slopes = np.concatenate([slopes, matrix * (by_visit[:, None] + by_visit[:, :, None])])
        factors = self._panel.factor(matrix)
        operators = PanelSlopes(self._panel, factors, slopes)
        joint = Slopes(operators, sparse.csr_array((len(rows), 0)), np.zeros(0))
        return operators.whiten(rows), factors.log_det, joint

    def _matrix(self, theta: Array) -> tuple[Array, Array | float]:
        """S, and its ratio to C."""
        own = theta[: self._errors.n_correlation_parameters]
        correlation = self._correlation.at(own, self._errors.layout)
        log_sd = self._errors.log_sd(theta)
        if log_sd is None:
            return correlation.matrix_, 1.0
        scales = np.exp(np.add.outer(log_sd[self._examples], log_sd[self._examples]))
        return correlation.matrix_ * scales, scales
