"""The weighted model, as diagnostics and plots see it."""

from functools import partial
from typing import Any

import numpy as np

from ..._data import Table, read_weights
from ..._runtime import Array, require_memory
from .._view import Regression, View, linear_regression, weighted_rows


class WeightedView(View):
    """Precisions scale the rows, and frequencies repeat them."""

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        model, absorbed, dummies = self.model, self.model._absorbed_, None
        weights = read_weights(sample_weight, table.n_rows)
        if absorbed is not None:
            model, codes = model._for_training_rows(), absorbed.codes(table)
            weights = ~absorbed.are_singletons(codes) * (1.0 if weights is None else weights)
            dummies = partial(absorbed.dummies, codes)
        regression = linear_regression(model, table, target, *self._whitening(table, weights))
        return regression._replace(dummies=dummies)

    def _whitening(self, table: Table, weights: Array | None) -> tuple[Array, Any]:
        """`Regression.rows` and `Regression.whiten`."""
        if self.model.weight_kind == "precision" or weights is None:
            return weighted_rows(weights, table.n_rows)
        if (weights % 1).any():
            raise ValueError(
                "Diagnostics need whole numbers in sample_weight if they are frequencies."
            )
        require_memory(
            (int(weights.sum()), table.n_columns), "Diagnose a sample of rows.", copies=4
        )
        rows = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
        return rows, lambda columns: columns[rows]
