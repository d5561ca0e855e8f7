"""The choice of route for complete data in memory."""

from typing import NamedTuple

import numpy as np

from .._runtime import SMALL, Array, map_reduce, split_range
from ..linalg import RowSummary
from ..linalg._internal import CrossProducts, Packer, summarize_parts
from ._model import Model, Settings
from ._small import KeptRows, fit_small
from ._tall import fit_summary, is_trustworthy
from ._wide import fit_wide


class Fit(NamedTuple):
    """A model, with what its route produced on the way."""

    model: Model
    summary: RowSummary | KeptRows | None = None
    scores: Array | None = None
    by_deflation: bool = False  # by Wold's iteration, rather than by the shared loop


def fit_arrays(X: Array, Y: Array, weights: Array | None, settings: Settings) -> Fit:
    """Fit by the fastest route that is accurate."""
    if X.size <= SMALL and Y.size <= SMALL:
        return Fit(*fit_small(X, Y, weights, settings))
    if X.shape[1] > len(X):
        model, scores = fit_wide(X, Y, weights, settings)
        return Fit(model, scores=scores)
    if worth_squaring(X):
        summary = _squared_summary(X, Y, weights)
        model = fit_summary(summary, settings)
        if is_trustworthy(model, settings):
            return Fit(model, summary)
    summary = summarize_parts([X, Y], weights, True, Y.shape[1], "householder")
    return Fit(fit_summary(summary, settings), summary)


def _squared_summary(X: Array, Y: Array, weights: Array | None) -> RowSummary:
    """By cross-products. The usual pass would leave a few thousand rows to a single thread."""
    summary = None
    if X.size < 2**21 and len(X) > 4 * X.shape[1]:
        whole, counted = (
            Packer([X, Y], weights, True),
            np.ones(len(X)) if weights is None else weights,
        )

        def products(rows: slice) -> CrossProducts:
            return CrossProducts.of(whole, [X[rows], Y[rows]], counted[rows])

        halves = split_range(0, len(X), (len(X) + 1) // 2)
        summary = map_reduce(products, halves, CrossProducts.merge).summary()
    return summary or summarize_parts([X, Y], weights, True, Y.shape[1], safe_only=False)


def worth_squaring(X: Array) -> bool:
    """Whether cross-products would save noticeable time over Householder's triangle."""
    return X.size * X.shape[1] > 10**7
