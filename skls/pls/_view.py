"""A PLS model, as diagnostics and plots see it."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .._base import ComponentView, Regression, weighted_rows
from .._data import Table, default_names
from .._runtime import Array, column_norms
from ._model import has_gaps, regressors_of


class PLSView(ComponentView):
    """A regression on the scores."""

    def check_has_residuals(self) -> None:
        if is_classifier(self.model):
            raise ValueError("A PLSClassifier has no residuals. This needs a regressor.")

    def regression(self, table: Table, target: int, sample_weight: Any = None) -> Regression:
        scores, fit = self.scores(table), self.model._model_
        names, fitted = default_names("score", scores.shape[1]), scores @ fit.response + fit.y.mean
        rows, whiten = weighted_rows(sample_weight, table.n_rows)
        complete = not has_gaps(regressors_of(table))
        return Regression(
            scores, names, True, fitted, rows, whiten, is_least_squares=complete, is_reduced=True
        )

    def scores(self, table: Table) -> Array:
        return self.model._scores(table)

    def ellipse(self, components: Array, level: float) -> Array:
        limit = self.model._t2_limit(len(components), level)
        return self.model._model_.score_sd[components] * limit**0.5

    def held_out(self, table: Table, Y: Array, weights: Array | None) -> Array:
        folds = self.model._fold_results()
        table.check_finite()
        predicted = folds.held_out(regressors_of(table))
        weights = np.ones(len(Y)) if weights is None else weights
        rows = (weights > 0) & (folds.test_fold >= 0)
        roots = np.sqrt(weights[rows] / weights[rows].sum())[:, None]
        found = column_norms((predicted - Y)[rows] * roots)
        pooled = folds.pooled_errors()
        if (np.abs(found - pooled[max(self.model.n_components_, 1)]) > 1e-5 * pooled[0]).any():
            raise ValueError(
                "X, y and sample_weight do not give the model's rmsecv_, so its folds do not "
                "apply to them. Pass those of the fit, in the same order."
            )
        return predicted
