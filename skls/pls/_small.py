"""PLS on data so small that the number of calls sets the time, and not the arithmetic."""

from dataclasses import dataclass, replace

import numpy as np

from .._runtime import Array
from ..linalg import RowSummary
from ..linalg._internal import summarize_parts
from ._components import Matrix, extract
from ._model import Model, Settings, residual_spread
from ._standardize import standardize_at_once


@dataclass(frozen=True)
class KeptRows:
    """A copy of the training rows, for what is seldom asked for. It never goes into a pickle."""

    X: Array
    Y: Array
    weights: Array | None

    def finish(self, model: Model) -> tuple[Model, RowSummary | None]:
        """What the other routes give: the summary of tall rows, or the spread of wide ones."""
        X, Y = self.X, self.Y
        if X.shape[1] <= len(X):
            return model, summarize_parts([X, Y], self.weights, True, Y.shape[1], "householder")
        roots = 1.0 if self.weights is None else np.sqrt(self.weights)[:, None]
        spread = residual_spread(model.x.apply(X) * roots, model.components)
        return replace(model, spread=spread), None


def fit_small(
    X: Array, Y: Array, weights: Array | None, settings: Settings
) -> tuple[Model, KeptRows, Array | None]:
    """Fit on the standardised rows themselves. Without weights their scores are returned too."""
    kept = KeptRows(X.copy(), Y.copy(), None if weights is None else weights.copy())
    n_rows, total = len(X), float(len(X))
    if weights is not None:
        n_rows, total = int(np.count_nonzero(weights)), float(weights.sum())
    x, X = standardize_at_once(X, weights, settings.scale_x)
    y, Y = standardize_at_once(Y, weights, settings.scale_y)
    count = min(settings.n_components, n_rows - 1)
    components = extract(Matrix(X, x.norms, x.noise), Y, count, settings.algorithm)
    # BLAS has quicker routines for small matrices of the same order.
    scores = X @ np.ascontiguousarray(components.rotations) if weights is None else None
    return Model.of(x, y, components, n_rows, total, None), kept, scores
