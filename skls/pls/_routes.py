"""The choice of route for complete data in memory."""

from typing import NamedTuple

from .._runtime import SMALL, Array
from ..linalg import RowSummary
from ..linalg._internal import summarize_parts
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
        summary = summarize_parts([X, Y], weights, True, Y.shape[1], safe_only=False)
        model = fit_summary(summary, settings)
        if is_trustworthy(model, settings):
            return Fit(model, summary)
    summary = summarize_parts([X, Y], weights, True, Y.shape[1], "householder")
    return Fit(fit_summary(summary, settings), summary)


def worth_squaring(X: Array) -> bool:
    """Whether cross-products would save noticeable time over Householder's triangle."""
    return X.size * X.shape[1] > 10**7
