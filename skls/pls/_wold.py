"""Wold's NIPALS: alternating regressions and deflation, which skip the missing entries of X."""

from collections.abc import Iterator

import numpy as np

from .._runtime import EPS, Array, column_norms, nonzero, norm, require_memory, rounding_level
from ..linalg._internal import thin_svd
from ._algorithms import Direction, Nipals
from ._components import Components, Loop
from ._model import Model, Settings, spread_of
from ._scaling import Scaling


def fit_by_deflation(X: Array, Y: Array, weights: Array | None, settings: Settings) -> Model:
    """Fit X, which may have NaN in it. Every column has an entry of positive weight."""
    nipals = settings.algorithm
    assert isinstance(nipals, Nipals)
    require_memory(X.shape, "On complete rows, solver='kernel' needs no copy of X.", copies=5)
    weights = np.ones(len(X)) if weights is None else weights
    X, Y, weights = X[weights > 0], Y[weights > 0], weights[weights > 0]
    x, X, seen = _standardize(X, weights, settings.scale_x)
    y, Y, _ = _standardize(Y, weights, settings.scale_y)
    count = min(settings.n_components, len(X) - 1, x.n_varying)
    state = _Deflation(X, Y, seen, weights, x, y, count)
    state.follow(state.by_covariance(nipals))
    state.follow(state.by_variance())
    components = state.components()
    components.fix_signs()
    spread = spread_of(state.X * (state.roots * state.x_unit)[:, None])
    x_shares = None if state.complete else -np.diff(state.squares_left)
    return Model.of(x, y, components, len(X), float(weights.sum()), spread, x_shares)


class _Deflation(Loop):
    """What is left of the standardised X and Y, in units that give each a length of one."""

    def __init__(
        self, X: Array, Y: Array, seen: Array, weights: Array, x: Scaling, y: Scaling, count: int
    ) -> None:
        super().__init__(count)
        self.x_unit, self.y_unit = norm(x.norms) or 1.0, norm(y.norms) or 1.0
        self.X, self.Y, self.seen = X / self.x_unit, Y / self.y_unit, seen
        self.norms, self.noise = x.norms / self.x_unit, x.noise / self.x_unit
        self.row_weights, self.roots, self.complete = weights, np.sqrt(weights), bool(seen.all())
        self.weights, self.rotations, self.x_loadings = np.zeros((3, count, X.shape[1]))
        self.y_loadings, self.lengths = np.zeros((count, Y.shape[1])), np.zeros(count)
        self.squares_left = [1.0]

    def by_covariance(self, nipals: Nipals) -> Iterator[Direction]:
        while True:
            covariance = (self.Y.T * self.row_weights) @ self.X
            if (np.abs(covariance) <= 16 * EPS * self.norms).all():
                return
            # One target alone may be orthogonal to the dominant direction, as in designed
            # experiments, and the iteration would stay there. A trace of the others frees it.
            start = 1e-3 * np.cos(np.arange(len(covariance)))
            start[column_norms(covariance.T).argmax()] = 1.0
            yield self._iterate(self.Y @ start, nipals)

    def by_variance(self) -> Iterator[Direction]:
        """With no covariance left, complete data goes on along the most variance in X."""
        if self.complete:
            for vector in thin_svd(self.X * self.roots[:, None])[2]:
                yield Direction(vector * (self.norms > 0))

    def add(self, weight: Array) -> bool:
        """Take out t = Xw, as X - tp' and Y - tq', unless X has only noise along w."""
        a = self.found
        score = _regress(self.X, self.seen, weight)
        length = norm(score * self.roots)
        # The rotation gives a complete row the same score as deflating it step by step.
        rotation = weight - (self.x_loadings[:a] @ weight) @ self.rotations[:a]
        exposure = np.maximum(np.abs(rotation), np.abs(weight)) if self.complete else 1.0
        if length <= norm(self.noise * exposure):
            return False
        self.weights[a], self.rotations[a], self.lengths[a] = weight, rotation, length
        self.x_loadings[a] = _regress(self.X.T, self.seen.T, score, self.row_weights)
        self.y_loadings[a] = (self.row_weights * score) @ self.Y / length**2
        self.X -= self.seen * np.outer(score, self.x_loadings[a])
        self.Y -= np.outer(score, self.y_loadings[a])
        self.squares_left.append(float(self.row_weights @ np.einsum("ij,ij->i", self.X, self.X)))
        return True

    def components(self) -> Components:
        a = self.found
        return Components(
            self.weights[:a].T,
            self.rotations[:a].T,
            self.x_loadings[:a].T,
            self.y_loadings[:a].T * (self.y_unit / self.x_unit),
            self.lengths[:a] * self.x_unit,
            self.n_iter,
            self.converged,
        )

    def _iterate(self, y_score: Array, nipals: Nipals) -> Direction:
        """Repeat w = X'u / |X'u|, t = Xw, q = Y't and u = Yq, until w stays the same."""
        X, Y, weight = self.X, self.Y, np.zeros(self.X.shape[1])
        for n_iter in range(1, nipals.max_iter + 1):
            y_score = y_score / (norm(y_score * self.roots) or 1.0)
            previous, slopes = weight, _regress(X.T, self.seen.T, y_score, self.row_weights)
            size = norm(slopes) or 1.0
            weight = slopes / size
            # X'u is rounded relative to |X| |u|, so a weak covariance cannot settle any further.
            rounding = 4 * EPS * self.squares_left[-1] ** 0.5 / size
            if Y.shape[1] == 1 or np.abs(weight - previous).max() <= max(nipals.tol, rounding):
                return Direction(weight, n_iter)
            y_score = Y @ ((self.row_weights * _regress(X, self.seen, weight)) @ Y)
        return Direction(weight, nipals.max_iter, converged=False)


def scores_with_gaps(X: Array, model: Model) -> Array:
    """The scores of rows that may have NaN in them."""
    scores, gaps = model.scores(X), np.isnan(X)
    if (empty := gaps.all(axis=1)).any():
        raise ValueError(f"Row {empty.argmax()} of X is NaN in every column; drop it.")
    incomplete = gaps.any(axis=1)
    scores[incomplete] = _incomplete_scores(X[incomplete], model)
    return scores


def _incomplete_scores(X: Array, model: Model) -> Array:
    """By the regressions that the fit used."""
    seen = ~np.isnan(X)
    rest = np.where(seen, model.x.apply(X), 0.0)
    scores = np.empty((len(X), model.components.count))
    for a, weight in enumerate(model.components.weights.T):
        scores[:, a] = _regress(rest, seen, weight)
        rest -= seen * np.outer(scores[:, a], model.components.x_loadings[:, a])
    return scores


def _standardize(values: Array, weights: Array, scaled: bool) -> tuple[Scaling, Array, Array]:
    seen = (~np.isnan(values)).astype(np.float64)
    origin = np.nanmax(values, axis=0).astype(np.float64)
    centred, totals = np.nan_to_num(values - origin), weights @ seen
    drift = weights @ centred / totals
    centred = (centred - drift) * seen
    norms = column_norms(centred * np.sqrt(weights)[:, None])
    rounding = rounding_level(*values.shape)
    scaling = Scaling.of(origin + drift, norms, totals, seen.sum(axis=0), scaled, rounding)
    return scaling, centred * scaling.factors, seen


def _regress(rows: Array, seen: Array, on: Array, weights: Array | float = 1.0) -> Array:
    """Slope of each row on the vector `on`, over the entries that the row has."""
    return rows @ (weights * on) / nonzero(seen @ (weights * on**2))
