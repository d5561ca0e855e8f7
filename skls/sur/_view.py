"""A system, as diagnostics and plots see it."""

from typing import Any

import numpy as np

from .._base import Regression, View, linear_regression, weighted_rows
from .._data import Table
from .._runtime import Array


class SystemView(View):
    """One equation at a time, with any autoregression filtered out."""

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        ar_coef = self.model.ar_coef_
        rows, whiten = weighted_rows(sample_weight, table.n_rows)
        absent = ~np.isin(np.arange(table.n_rows), rows)  # a row that is no observation is no lag

        def innovations(residuals: Array) -> Array:
            result = residuals[:, target].copy()
            for lag, coef in enumerate(ar_coef, 1):
                result[lag:] -= residuals[:-lag] @ coef[target]
                result[lag:][absent[:-lag]] = np.nan
            result[: len(ar_coef)] = np.nan
            return result

        regression = linear_regression(self.model, table, target, rows, whiten)
        instrumented = self.model._instrumented_ is not None
        return regression._replace(
            filter=innovations, is_least_squares=False, is_instrumented=instrumented
        )
