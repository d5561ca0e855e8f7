"""Correlations that are one matrix of a few shared visits, of which each group has a part."""

from abc import abstractmethod
from typing import Self

import numpy as np

from ..._runtime import Array
from .._correlation import Correlation
from .._layout import Layout
from .._slopes import CorrelationSlopes
from ._panel import Panel, PanelSlopes


class VisitCorrelation(Correlation):
    """Treats all patterns of missed visits at once, where the groups share enough of them.

    A structure defines `starts`, `_matrix_slopes`, and an `at` that sets `times_` and `matrix_`.
    """

    times_: Array
    matrix_: Array

    @abstractmethod
    def _matrix_slopes(self, theta: Array, size: int) -> Array:
        """The derivatives of `matrix_`, of shape (m, size, size)."""

    def matrix(self, times: Array) -> Array:
        if not hasattr(self, "times_") or not np.isin(times, self.times_).all():
            raise ValueError(
                f"{type(self).__name__} has correlations only for the times it was fitted on."
            )
        positions = np.searchsorted(self.times_, times)
        return self.matrix_[np.ix_(positions, positions)]

    def _as_visit_matrix(self, layout: Layout) -> Self | None:
        return None if self._panel_of(layout) is None else self

    def _whiten_at(self, theta: Array, rows: Array, layout: Layout) -> tuple[Array, float]:
        panel = self._panel_of(layout)
        if panel is None:
            return super()._whiten_at(theta, rows, layout)
        factors = panel.factor(self.at(theta, layout).matrix_)
        return panel.multiply(factors.whitener, rows), factors.log_det

    def _slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes:
        fitted, panel = self.at(theta, layout), self._panel_of(layout)
        slopes = self._matrix_slopes(theta, len(fitted.times_))
        if panel is not None:
            return PanelSlopes(panel, panel.factor(fitted.matrix_), slopes)

        def matrix_slopes(times: Array) -> Array:
            positions = np.searchsorted(fitted.times_, times)
            return slopes[:, positions[:, None], positions]

        return fitted._dense_slopes(matrix_slopes, len(theta), layout)

    def _least_eigenvalue(self, layout: Layout) -> float:
        """No group's matrix has a smaller eigenvalue than that of all times."""
        least = float(np.linalg.eigvalsh(self.matrix_)[0])
        return (
            least if least > 1e-3 and self._has_own_slopes() else super()._least_eigenvalue(layout)
        )

    def _panel_of(self, layout: Layout) -> Panel | None:
        return Panel.of(layout) if self._is_unmodified() else None
