"""The weighted model, as diagnostics and plots see it."""

from typing import Any

import numpy as np

from .._base import Regression, View, linear_regression, weighted_rows
from .._data import Table, read_weights
from .._runtime import require_memory


class WeightedView(View):
    """Precisions scale the rows, and frequencies repeat them."""

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        regression = self._weighted(table, target, sample_weight)
        return regression._replace(is_least_squares=not self.model.alpha_)

    def _weighted(self, table: Table, target: int, sample_weight: Any) -> Regression:
        counts = read_weights(sample_weight, table.n_rows)
        if self.model.weight_kind == "precision" or counts is None:
            return linear_regression(
                self.model, table, target, *weighted_rows(counts, table.n_rows)
            )
        if (counts % 1).any():
            raise ValueError(
                "Diagnostics need whole numbers in sample_weight if they are frequencies."
            )
        require_memory((int(counts.sum()), table.n_columns), "Diagnose a sample of rows.", copies=4)
        rows = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        return linear_regression(self.model, table, target, rows, lambda columns: columns[rows])
