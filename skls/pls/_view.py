"""A PLS model, as diagnostics and plots see it."""

from typing import Any

import numpy as np

from .._base import ComponentView, Regression, weighted_rows
from .._data import Table, default_names
from .._runtime import Array


class PLSView(ComponentView):
    """A regression on the scores."""

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        scores, fit = self.scores(table), self.model._model_
        names, fitted = default_names("score", scores.shape[1]), scores @ fit.response + fit.y.mean
        rows, whiten = weighted_rows(sample_weight, table.n_rows)
        complete = not np.isnan(table.numeric()).any()
        return Regression(
            scores, names, True, fitted, rows, whiten, is_least_squares=complete, is_reduced=True
        )

    def scores(self, table: Table) -> Array:
        return self.model._scores(table)

    def ellipse(self, components: Array, level: float) -> Array:
        limit = self.model._t2_limit(len(components), level)
        return self.model._model_.score_sd[components] * limit**0.5
