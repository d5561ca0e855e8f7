"""From rows, or their summary, to a model.

The components need only the cross-products of X and Y, so any matrix that has them will do:

- the standardised rows themselves, which is the general way and the quickest for small data;
- the triangle of tall data, which merges, and copies no rows;
- a root of XX' for wide data, in `_wide`;
- sparse rows, which are never centred, in `_sparse`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from .._data import Rows
from .._runtime import (
    SMALL,
    Array,
    Later,
    column_norms,
    may_wait,
    require_memory,
    rounding_level,
    serial_blas,
)
from ..linalg import RowSummary
from ..linalg._internal import SparseRows, summarize_parts
from ._components import Matrix, extract
from ._model import (
    Model,
    Regressors,
    Settings,
    Spread,
    padded,
    regressors_of,
    residual_spread,
    y_scores,
)
from ._scaling import Scaling, count_rows, standardize
from ._sparse import fit_sparse
from ._wide import fit_kernel
from ._wold import fit_by_deflation, scores_with_gaps

#: The most sparse columns whose summary `fit` keeps, for `partial_fit` to continue.
_MOST_SUMMARIZED = 1000


@dataclass(frozen=True)
class PLSFit:
    """A model, with what its route produced on the way."""

    model: Model
    settings: Settings
    summary: RowSummary | Later[RowSummary] | None = None  # of tall, complete rows
    x_scores: Array | None = None
    y_scores: Later[Array] | None = None

    def with_scores(self, X: Regressors, Y: Array) -> "PLSFit":
        """With all scores of these training rows; those of Y in `PLSRegression`'s scaling."""
        model, width = self.model, self.settings.n_components
        x_scores = padded(model.scores(X) if self.x_scores is None else self.x_scores, width)
        scores, loadings = x_scores, padded(model.components.y_loadings, width)
        waits = may_wait(Y.size + scores.size)
        if waits:  # by the time that they are read, the user may have changed these
            Y, loadings, scores = Y.copy(), loadings.copy(), scores.copy()
        later = Later(partial(y_scores, Y, model.y, loadings, scores), waits)
        return replace(self, x_scores=x_scores, y_scores=later)


def solve(problem: Rows | RowSummary, settings: Settings) -> PLSFit:
    """Fit rows in memory, which also gives their scores, or a summary."""
    n_features = problem.table.n_columns if isinstance(problem, Rows) else problem.n_features
    require_memory((n_features, settings.n_components), "Lower n_components.", copies=3)
    if isinstance(problem, RowSummary):
        return PLSFit(fit_summary(problem, settings), settings, problem)
    with problem.naming_bad_values():
        X, Y, weights = regressors_of(problem.table), problem.Y, problem.weights
        if settings.deflate:
            X = problem.table.numeric()
            model = fit_by_deflation(X, Y, weights, settings)
            fit = PLSFit(model, settings, x_scores=scores_with_gaps(X, model))
        else:
            fit = fit_arrays(X, Y, weights, settings)
    return fit.with_scores(X, Y)


def fit_arrays(X: Regressors, Y: Array, weights: Array | None, settings: Settings) -> PLSFit:
    """Fit complete rows by the fastest route that is accurate."""
    if issparse(X):
        return _fit_nonzeros(X, Y, weights, settings)
    if X.size <= SMALL and Y.size <= SMALL:
        return _fit_standardized(X, Y, weights, settings)
    if X.shape[1] > len(X):
        with serial_blas(len(X) < 1000):
            found = fit_kernel(X, Y, weights, settings)
        if found is None:
            return _fit_standardized(X, Y, weights, settings)
        model, scores = found
        return PLSFit(model, settings, x_scores=scores if weights is None else None)
    if worth_squaring(X):
        summary = summarize_parts([X, Y], weights, True, Y.shape[1], safe_only=False)
        model = fit_summary(summary, settings)
        if is_trustworthy(model, settings):
            return PLSFit(model, settings, summary)
    summary = householder_summary(X, Y, weights)
    return PLSFit(fit_summary(summary, settings), settings, summary)


def householder_summary(X: Array, Y: Array, weights: Array | None) -> RowSummary:
    """The triangle of `[1 X Y]`, accurate for any conditioning."""
    return summarize_parts([X, Y], weights, True, Y.shape[1], "householder")


def _fit_nonzeros(X: csr_array, Y: Array, weights: Array | None, settings: Settings) -> PLSFit:
    """The reports cost more than the fit, so they wait however many the non-zeros are."""
    with serial_blas():
        model = fit_sparse(X, Y, weights, settings)
    if X.shape[1] > min(len(Y), _MOST_SUMMARIZED):
        return PLSFit(model, settings)
    parts: list[Any] = [SparseRows(X.copy()), Y.copy()]
    weights = None if weights is None else weights.copy()
    summary = Later(partial(summarize_parts, parts, weights, True, Y.shape[1]))
    return PLSFit(replace(model, spread=None), settings, summary)


def _fit_standardized(X: Array, Y: Array, weights: Array | None, settings: Settings) -> PLSFit:
    n_rows, total = count_rows(len(X), weights)
    x, rows = standardize(X, weights, settings.scale_x)
    y, targets = standardize(Y, weights, settings.scale_y)
    count = min(settings.n_components, n_rows - 1)
    components = extract(Matrix(rows, x.norms, x.noise), targets, count, settings.algorithm)
    # BLAS has quicker routines for small matrices of the same order.
    scores = rows @ np.ascontiguousarray(components.rotations) if weights is None else None
    summary, spread = None, None
    if X.shape[1] > len(X):
        spread = Later(partial(residual_spread, rows, components), may_wait(X.size))
    else:  # the data are small, and only partial_fit and the limit of Q ask for their summary
        copies = X.copy(), Y.copy(), None if weights is None else weights.copy()
        summary = Later(partial(householder_summary, *copies))
    return PLSFit(Model.of(x, y, components, n_rows, total, spread), settings, summary, scores)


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


def residual_spread_of(model: Model, summary: RowSummary | None) -> Spread:
    """`Model.spread`, which costs as much as the components and is seldom asked for."""
    if model.spread is not None:
        return model.spread.get() if isinstance(model.spread, Later) else model.spread
    assert summary is not None
    p = summary.n_features
    return residual_spread(summary.centred[:p, :p] * model.x.factors, model.components)


def worth_squaring(X: Array) -> bool:
    """Whether cross-products would save noticeable time over Householder's triangle."""
    return X.size * X.shape[1] > 10**7


def is_trustworthy(model: Model, settings: Settings) -> bool:
    """Whether a model from cross-products has kept enough digits."""
    wanted = min(settings.n_components, model.x.n_varying, model.n_rows - 1)
    return model.components.survive_squaring(model.x.norms, wanted)
