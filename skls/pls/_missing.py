"""The literal NIPALS iteration, whose regressions skip the missing entries of X."""

import numpy as np
from scipy.linalg import solve_triangular

from .._runtime import EPS, Array, column_norms, nonzero, norm, rounding_level
from ._algorithms import Direction, Nipals
from ._components import Components
from ._model import Model, Settings, spread_of
from ._scaling import Scaling


def fit_incomplete(
    X: Array, Y: Array, weights: Array | None, settings: Settings, nipals: Nipals
) -> Model:
    """Fit X with NaN in it. Every column has an entry of positive weight."""
    weights = np.ones(len(X)) if weights is None else weights
    x, X, seen = _standardize(X, weights, settings.scale_x)
    y, Y, _ = _standardize(Y, weights, settings.scale_y)
    x_unit, y_unit = norm(x.norms) or 1.0, norm(y.norms) or 1.0
    X, Y, roots = X / x_unit, Y / y_unit, np.sqrt(weights)
    n_rows = int(np.count_nonzero(weights))
    found: list[tuple[Array, Array, Array, float]] = []
    n_iter, converged, left = 1, True, [1.0]
    for _ in range(min(settings.n_components, n_rows - 1, x.n_varying)):
        if norm(Y * roots[:, None]) < 16 * EPS:
            break
        direction = _iterate(X, Y, seen, weights, nipals)
        score = _regress(X, seen, direction.vector)
        length = norm(score * roots)
        if length <= norm(x.noise) / x_unit:
            break
        x_loading = _regress(X.T, seen.T, score, weights)
        y_loading = (weights * score) @ Y / length**2
        X -= seen * np.outer(score, x_loading)
        Y -= np.outer(score, y_loading)
        left.append(float(weights @ (X**2).sum(axis=1)))
        found.append((direction.vector, x_loading, y_loading * y_unit / x_unit, length * x_unit))
        n_iter, converged = max(n_iter, direction.n_iter), converged and direction.converged
    W, P, Q = (
        np.reshape([component[i] for component in found], (len(found), size)).T
        for i, size in enumerate([X.shape[1], X.shape[1], Y.shape[1]])
    )
    # The rotations that give a complete row the same scores as deflating it step by step.
    R = solve_triangular(P.T @ W, W.T, trans="T", unit_diagonal=True).T if found else W
    lengths = np.array([component[3] for component in found])
    components = Components(W, R, P, Q, lengths, n_iter, converged)
    components.fix_signs()
    spread = spread_of(X * (roots * x_unit)[:, None])
    return Model(x, y, components, n_rows, float(weights.sum()), spread, -np.diff(left))


def incomplete_scores(X: Array, model: Model) -> Array:
    """Scores of rows with NaN, by the regressions that the fit used."""
    seen = ~np.isnan(X)
    rest = np.where(seen, model.x.apply(X), 0.0)
    scores = np.empty((len(X), model.components.count))
    for a, weight in enumerate(model.components.weights.T):
        scores[:, a] = _regress(rest, seen, weight)
        rest -= seen * np.outer(scores[:, a], model.components.x_loadings[:, a])
    return scores


def _standardize(values: Array, weights: Array, scaled: bool) -> tuple[Scaling, Array, Array]:
    seen = (~np.isnan(values)).astype(np.float64)
    origin = np.nanmax(values[weights > 0], axis=0).astype(np.float64)
    centred, totals = np.nan_to_num(values - origin), weights @ seen
    drift = weights @ centred / totals
    centred = (centred - drift) * seen
    norms = column_norms(centred * np.sqrt(weights)[:, None])
    scaling = Scaling.of(origin + drift, norms, totals, scaled, rounding_level(*values.shape))
    return scaling, centred * scaling.factors, seen


def _regress(rows: Array, seen: Array, on: Array, weights: Array | float = 1.0) -> Array:
    """Slope of each row on the vector `on`, over the entries that the row has."""
    return rows @ (weights * on) / nonzero(seen @ (weights * on**2))


def _iterate(X: Array, Y: Array, seen: Array, weights: Array, nipals: Nipals) -> Direction:
    y_score, weight = Y[:, (weights @ Y**2).argmax()], np.zeros(X.shape[1])
    for n_iter in range(1, nipals.max_iter + 1):
        previous, weight = weight, _regress(X.T, seen.T, y_score, weights)
        weight /= np.linalg.norm(weight) or 1.0
        if Y.shape[1] == 1 or np.abs(weight - previous).max() <= max(nipals.tol, 1e-15):
            return Direction(weight, n_iter)
        y_score = Y @ ((weights * _regress(X, seen, weight)) @ Y)
    return Direction(weight, nipals.max_iter, converged=False)
