"""The coefficient of determination, for rows in memory and for partitions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._data import Rows, Source, in_order_of, require_rows
from .._runtime import Array, column_norms
from ..linalg import RowSummary, summarize_rows

#: Targets that are scored on the same rows, their predictions, and those rows' weights.
Scored = tuple[Array, Array, Array | None]


def scored(rows: Rows, predict: Callable[[Rows], Array], missing: str = "raise") -> list[Scored]:
    """One entry for all targets, or under missing="use" one for each."""
    Y = rows.targets.finite(allow_nan=missing != "raise")
    predicted = np.reshape(predict(rows), Y.shape) if len(Y) else Y
    if missing == "raise":
        return [(Y, predicted, rows.weights)]
    if missing == "drop":
        return [_observed(Y, predicted, rows.weights)]
    return [_observed(Y[:, [j]], predicted[:, [j]], rows.weights) for j in range(Y.shape[1])]


def r2(model: Any, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> float:
    """Of the entries that the model's `_scored` gives, averaged over the targets."""
    from sklearn.metrics import r2_score  # slow to import, and no fit needs it

    check_is_fitted(model)
    rows = Rows(X, in_order_of(model._schema_.targets, y), sample_weight, **per_row)
    scores = [
        r2_score(Y, predicted, sample_weight=weights)
        for Y, predicted, weights in model._scored(rows)
        if len(Y)
    ]
    require_rows(len(scores))
    return float(np.mean(scores))


def partitioned_r2(model: Any, source: Source) -> float:
    """The same, from summaries of the targets and the residuals."""

    def of_part(rows: Rows) -> list[RowSummary]:
        return [
            summarize_rows(Y, Y - predicted, weights, method="householder")
            for Y, predicted, weights in model._scored(rows)
        ]

    def merge(first: list[RowSummary], second: list[RowSummary]) -> list[RowSummary]:
        return [ours.merge(theirs) for ours, theirs in zip(first, second)]

    scores = [_summary_r2(summary) for summary in source.reduce(of_part, merge) if summary.n_rows]
    require_rows(len(scores))
    return float(np.mean(scores))


def _summary_r2(summary: RowSummary) -> float:
    totals, spread = np.split(column_norms(summary.centred), 2)
    misfit = np.hypot(spread, summary.means[len(totals) :] * summary.sum_weights**0.5)
    shares = np.divide(misfit, totals, out=(misfit > 0).astype(float), where=totals > 0)
    return float(1 - np.mean(shares**2))


def _observed(Y: Array, predicted: Array, weights: Array | None) -> Scored:
    """The rows of positive weight that have all these targets and their predictions."""
    kept = ~np.isnan(Y + predicted).any(axis=1)
    if weights is None:
        return Y[kept], predicted[kept], None
    kept &= weights > 0
    return Y[kept], predicted[kept], weights[kept]
