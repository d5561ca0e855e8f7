"""Least squares, as diagnostics and plots see it."""

from typing import Any

from .._base import Regression, WeightedView
from .._data import Table


class LeastSquaresView(WeightedView):
    """A penalised fit's residuals are not orthogonal to its regressors."""

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        regression = super().regression(table, target, sample_weight)
        return regression._replace(is_least_squares=not self.model.alpha_)
