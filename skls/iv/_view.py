"""An equation with instruments, as diagnostics and plots see it."""

from typing import Any

from .._base import Regression, WeightedView
from .._data import Table


class InstrumentedView(WeightedView):
    """The residuals are those of the regressors themselves, not of their projections."""

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        regression = super().regression(table, target, sample_weight)
        is_instrumented = bool(self.model._report_.first_stages)
        return regression._replace(
            is_least_squares=not is_instrumented, is_instrumented=is_instrumented
        )
