"""The linear discriminant on a PLS model's scores, and a check of its probabilities."""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc, softmax

from .._data import Rows
from .._runtime import Array
from ._model import Model, Regressors, Settings, regressors_of
from ._solve import PLSFit, fit_arrays, solve

#: The least variance within the classes, as a share of the total. Along a direction with none
#: the classes are separated perfectly, so it must weigh much rather than be dropped.
_LEAST_VARIANCE = 1e-10
_FOLDS = 4


class ClassFit(NamedTuple):
    """The components, and the classes' log odds as a linear function of their scores."""

    pls: PLSFit
    slopes: Array
    offsets: Array
    overconfidence: tuple[float, float] | None  # see `_overconfidence`


def solve_classes(rows: Rows, settings: Settings) -> ClassFit:
    """Fit weighted rows whose targets are the classes' indicators."""
    fit, indicators, weights = solve(rows, settings), rows.Y, rows.weights
    assert fit.x_scores is not None and weights is not None
    scores = fit.x_scores[:, : fit.model.components.count]
    slopes, offsets = _discriminant(fit.model, scores, indicators, weights)
    overconfidence = _overconfidence(regressors_of(rows.table), indicators, weights, settings)
    return ClassFit(fit, slopes, offsets, overconfidence)


def _discriminant(
    model: Model, scores: Array, indicators: Array, weights: Array
) -> tuple[Array, Array]:
    """Slopes S^-1 m_k and offsets log(prior_k) - m_k' S^-1 m_k / 2 of the classes' log odds.

    m_k is the mean of class k's scores, and S their pooled covariance on n - K degrees of freedom.
    """
    shares, standard = weights / weights.sum(), scores / model.score_sd
    priors = shares @ indicators
    means = (indicators.T * shares) @ standard / priors[:, None]
    within = standard - indicators @ means
    n = model.n_effective
    variances, axes = np.linalg.eigh((within.T * shares) @ within * n / max(n - len(priors), 1))
    slopes = (means @ axes / np.maximum(variances, _LEAST_VARIANCE)) @ axes.T
    return slopes / model.score_sd, np.log(priors) - (slopes * means).sum(axis=1) / 2


def _overconfidence(
    X: Regressors, indicators: Array, weights: Array, settings: Settings
) -> tuple[float, float] | None:
    """The promised and the real share of errors in held-out rows, if the second is clearly larger.

    The discriminant is fitted to scores that were chosen to separate the same rows. That matters
    only with many columns for the rows, so only then are the folds run.
    """
    if 10 * X.shape[1] < np.count_nonzero(weights):
        return None
    folds = _stratified_folds(indicators, weights)
    probabilities = np.zeros(indicators.shape)
    for fold in np.unique(folds[folds >= 0]):
        training = np.where(folds == fold, 0.0, weights)
        model = fit_arrays(X, indicators, training, settings).model
        scores = model.scores(X)
        slopes, offsets = _discriminant(model, scores, indicators, training)
        probabilities[folds == fold] = softmax(scores[folds == fold] @ slopes.T + offsets, axis=1)
    probabilities, truth = probabilities[folds >= 0], indicators[folds >= 0].argmax(axis=1)
    promised = float(np.sum(1 - probabilities.max(axis=1)))
    found = np.count_nonzero(probabilities.argmax(axis=1) != truth)
    # Clearly: by half, by a twentieth of the rows, and beyond the chance of a Poisson count.
    if found <= max(1.5 * promised, promised + len(truth) / 20):
        return None
    if pdtrc(found - 1, promised) > 0.01:
        return None
    return promised / len(truth), float(found / len(truth))


def _stratified_folds(indicators: Array, weights: Array) -> Array:
    """Each row's fold. Rows of weight zero, and a class's only row, get -1 and are never tested."""
    folds, dealt = np.full(len(weights), -1), 0
    for column in indicators.T:
        rows = np.flatnonzero((column > 0) & (weights > 0))
        if len(rows) > 1:
            folds[rows] = (dealt + np.arange(len(rows))) % _FOLDS
            dealt += len(rows)
    return folds
