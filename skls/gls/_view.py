"""The generalized model, as diagnostics and plots see it."""

from typing import Any

import numpy as np

from .._base import Regression, View
from .._data import Table, read_weights
from .._runtime import Array
from ._known import KnownCovariance


class GeneralizedView(View):
    """Whitened by the fitted structures, or by the known covariance."""

    def regression(
        self,
        table: Table,
        target: int,
        sample_weight: Any = None,
        sigma: Any = None,
        sigma_factor: Any = None,
        groups: Any = None,
    ) -> Regression:
        weights = read_weights(sample_weight, table.n_rows)
        regression = self.model._structured_regression(table, groups, weights)
        regression = regression._replace(is_least_squares=not self.model.alpha_)
        if sigma is None and sigma_factor is None:
            return regression
        if self.model._evidence_ is None:
            raise ValueError("The model was fitted with structures, so it takes no sigma.")
        pieces = list(KnownCovariance(sigma, sigma_factor, weights, table.n_rows).pieces())
        noisy = np.isin(
            regression.rows, np.concatenate([at[factor.noisy] for at, factor in pieces])
        )

        def whiten(columns: Array) -> Array:
            white = np.empty(columns.shape)
            for at, factor in pieces:
                white[at[factor.noisy]] = factor.whiten(columns[at])
            return white[regression.rows[noisy]]

        return regression._replace(
            rows=regression.rows[noisy],
            whiten=whiten,
            groups=None if regression.groups is None else regression.groups[noisy],
            is_least_squares=regression.is_least_squares and bool(noisy.all()),
        )
