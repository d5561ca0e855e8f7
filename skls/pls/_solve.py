"""From complete rows, or their summary, to a model.

The components need only the cross-products of X and Y, so any matrix that has them will do:

- the standardised rows themselves, which is the general way and the quickest for small data;
- the triangle of tall data, which merges, and copies no rows;
- a root of XX' for wide data, in `_wide`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._runtime import SMALL, Array, column_norms, rounding_level, serial_blas
from ..linalg import RowSummary
from ..linalg._internal import summarize_parts
from ._components import Matrix, extract
from ._model import Model, Settings, residual_spread
from ._scaling import Scaling, count_rows, standardize
from ._wide import fit_kernel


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


class Fit(NamedTuple):
    """A model, with what its route produced on the way."""

    model: Model
    summary: RowSummary | KeptRows | None = None
    scores: Array | None = None
    by_deflation: bool = False  # by Wold's iteration, rather than by the shared loop


def fit_arrays(X: Array, Y: Array, weights: Array | None, settings: Settings) -> Fit:
    """Fit by the fastest route that is accurate."""
    if X.size <= SMALL and Y.size <= SMALL:
        return _fit_standardized(X, Y, weights, settings)
    if X.shape[1] > len(X):
        with serial_blas(len(X) < 1000):
            found = fit_kernel(X, Y, weights, settings)
        if found is None:
            return _fit_standardized(X, Y, weights, settings)
        return Fit(found[0], scores=found[1] if weights is None else None)
    if worth_squaring(X):
        summary = summarize_parts([X, Y], weights, True, Y.shape[1], safe_only=False)
        model = fit_summary(summary, settings)
        if is_trustworthy(model, settings):
            return Fit(model, summary)
    summary = summarize_parts([X, Y], weights, True, Y.shape[1], "householder")
    return Fit(fit_summary(summary, settings), summary)


def _fit_standardized(X: Array, Y: Array, weights: Array | None, settings: Settings) -> Fit:
    n_rows, total = count_rows(len(X), weights)
    x, rows = standardize(X, weights, settings.scale_x)
    y, targets = standardize(Y, weights, settings.scale_y)
    count = min(settings.n_components, n_rows - 1)
    components = extract(Matrix(rows, x.norms, x.noise), targets, count, settings.algorithm)
    # BLAS has quicker routines for small matrices of the same order.
    scores = rows @ np.ascontiguousarray(components.rotations) if weights is None else None
    if X.size <= SMALL and Y.size <= SMALL:
        kept = KeptRows(X.copy(), Y.copy(), None if weights is None else weights.copy())
        return Fit(Model.of(x, y, components, n_rows, total, None), kept, scores)
    spread = residual_spread(rows, components)
    return Fit(Model.of(x, y, components, n_rows, total, spread), None, scores)


def fit_summary(summary: RowSummary, settings: Settings) -> Model:
    """Fit on the triangle."""
    p, centred, means = summary.n_features, summary.centred, summary.means
    norms, rounding = column_norms(centred), rounding_level(summary.n_rows, p)
    counts = summary.sum_weights, summary.n_rows
    x = Scaling.of(means[:p], norms[:p], *counts, settings.scale_x, rounding)
    y = Scaling.of(means[p:], norms[p:], *counts, settings.scale_y, rounding)
    X, Y = centred[:p, :p] * x.factors, centred[:p, p:] * y.factors
    with serial_blas(p < 1000):
        count = min(settings.n_components, summary.n_rows - 1)
        components = extract(Matrix(X, x.norms, x.noise), Y, count, settings.algorithm)
    return Model.of(x, y, components, summary.n_rows, summary.sum_weights, None)


def summary_spread(summary: RowSummary, model: Model) -> tuple[float, float]:
    """`Model.spread`, which costs as much as the components and is seldom asked for."""
    p = summary.n_features
    return residual_spread(summary.centred[:p, :p] * model.x.factors, model.components)


def worth_squaring(X: Array) -> bool:
    """Whether cross-products would save noticeable time over Householder's triangle."""
    return X.size * X.shape[1] > 10**7


def is_trustworthy(model: Model, settings: Settings) -> bool:
    """Whether a model from cross-products has kept enough digits."""
    wanted = min(settings.n_components, model.x.n_varying, model.n_rows - 1)
    return model.components.survive_squaring(model.x.norms, wanted)
