"""Components of any data: by the quick loop if it passes its tests, or else step by step."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._runtime import EPS, Array, column_norms, inverse_power_of_two, norm, record
from ..linalg._internal import thin_svd
from ._algorithms import Algorithm, Direction
from ._one_target import sweep_one_target
from ._sweep import OneMatrix, is_in_range, sweep


@record("pls_components")
@dataclass(frozen=True)
class Components:
    """Components of standardised data, one per column."""

    weights: Array
    rotations: Array  # scores = X @ rotations
    x_loadings: Array
    y_loadings: Array
    score_norms: Array
    n_iter: int
    converged: bool

    @property
    def count(self) -> int:
        return len(self.score_norms)

    def fix_signs(self) -> Array:
        """Make each weight's largest entry positive (among near ties, the first), in place."""
        signs = _leading_signs(self.weights.T)
        for vectors in (self.weights, self.rotations, self.x_loadings, self.y_loadings):
            vectors *= signs
        return signs


def _leading_signs(rows: Array) -> Array:
    """Of each row's largest entry; among near ties, of the first."""
    sizes = np.abs(rows)
    leading = (sizes >= (1 - 1e-9) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.sign(rows[np.arange(len(rows)), leading])


def extract(X: Array, Y: Array, noise: Array, count: int, algorithm: Algorithm) -> Components:
    """Up to `count` components of centred X and Y, or of any rows with their cross-products.

    It stops at the rank of X, where a score is no longer than the `noise` of the columns.
    """
    count = min(count, *X.shape)
    components = _at_once(X, Y, noise, count, algorithm)
    if components is None:
        components = _by_steps(X, Y, noise, count, algorithm)
        components.fix_signs()
    return components


def _at_once(
    X: Array, Y: Array, noise: Array, count: int, algorithm: Algorithm
) -> Components | None:
    """None if the rank or the covariance may have run out, or if digits were lost."""
    if X.size * Y.shape[1] > 2**20:  # the steps multiply less, and their tests no longer count
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ZeroDivisionError):
        x_size, y_size = norm(X), norm(Y)
        if count < 1 or not is_in_range(x_size, y_size):
            return None
        if Y.shape[1] == 1:
            found = sweep_one_target(X, Y[:, 0], count, algorithm)
        else:
            found = sweep(OneMatrix(X), Y.T, count, algorithm)
        if not (found.is_accurate(noise.max()) and found.has_covariance(x_size * y_size).all()):
            return None
        lengths = found.lengths[:, None]
        directions = found.directions / found.direction_lengths[:, None]
        weights, factors = algorithm.weight(directions, found.rotations * lengths)
        lengths, signs = lengths * factors, _leading_signs(weights)[:, None]
        weights, signed = weights * signs, lengths * signs
        parts = found.rotations * signed, found.x_loadings / signed, found.y_loadings / signed
        rotations, x_loadings, y_loadings = (part.T for part in parts)
        ending = found.n_iter, found.converged
        return Components(weights.T, rotations, x_loadings, y_loadings, lengths[:, 0], *ending)
    return None


def _by_steps(X: Array, Y: Array, noise: Array, count: int, algorithm: Algorithm) -> Components:
    state = _Extraction(X, Y, noise, count, algorithm)
    n_iter, converged = 1, True
    for directions in (state.by_covariance(), state.by_variance()):
        while state.found < len(state.scores) and (direction := next(directions, None)):
            if not state.add(direction.vector):
                break
            n_iter, converged = max(n_iter, direction.n_iter), converged and direction.converged
    return state.result(n_iter, converged)


class _Extraction:
    """X is never deflated; orthogonalising against the earlier vectors does the same, stably."""

    def __init__(self, X: Array, Y: Array, noise: Array, count: int, algorithm: Algorithm) -> None:
        self.algorithm, self.found = algorithm, 0
        norms = column_norms(X)
        self.x_unit, self.y_unit = inverse_power_of_two([norm(norms), norm(Y)])
        self.X, self.noise, self.norms = X, noise * self.x_unit, norms * self.x_unit
        self.residuals = np.array(Y.T * self.y_unit, order="C")
        self._refresh_covariance()
        self.weights, self.rotations, self.loadings, self.excluded = np.zeros(
            (4, count, len(noise))
        )
        self.scores = np.zeros((count, len(X)))  # of unit length
        self.y_loadings, self.lengths = np.zeros((count, Y.shape[1])), np.zeros(count)

    def by_covariance(self) -> Iterator[Direction]:
        while True:
            covariance = _orthogonalize(self.covariance, self.excluded[: self.found])
            if (np.abs(covariance) <= 16 * EPS * self.norms).all():
                return
            yield self.algorithm.dominant(covariance.T / np.abs(covariance).max())

    def by_variance(self) -> Iterator[Direction]:
        """With no covariance left, PLS defines no direction. Take those of most variance in X."""
        rest = _orthogonalize(self.X.T * self.x_unit, self.scores[: self.found]).T
        for vector in thin_svd(rest)[2]:
            yield Direction(vector * (self.norms > 0))

    def add(self, direction: Array) -> bool:
        """Add the component along `direction`, unless X has only noise there."""
        a = self.found
        direction = direction / (np.linalg.norm(direction) or 1.0)
        score, rotation = (self.X @ direction) * self.x_unit, direction
        for _ in range(2):
            overlap = self.scores[:a] @ score
            score = score - overlap @ self.scores[:a]
            rotation = rotation - (overlap / self.lengths[:a]) @ self.rotations[:a]
        length = float(np.linalg.norm(score))
        # The rotation may have cancelled, but the rounding that came with the direction has not.
        if length <= np.linalg.norm(self.noise * np.maximum(np.abs(rotation), np.abs(direction))):
            return False
        self.weights[a], factor = self.algorithm.weight(direction, rotation)
        self.scores[a], self.rotations[a] = score / length, rotation * factor
        self.lengths[a : a + 1] = length * factor
        explained = self.residuals @ self.scores[a]
        self.residuals -= np.outer(explained, self.scores[a])
        product = self._times_x(self.scores[a])
        self.loadings[a] = product / self.lengths[a]
        self.covariance -= explained[:, None] * product
        if (np.einsum("ij,ij->i", self.residuals, self.residuals) < self.refresh_below).any():
            self._refresh_covariance()
        self.y_loadings[a] = explained / self.lengths[a]
        excluded = self.algorithm.excluded(self.weights[a], self.loadings[a])
        excluded = _orthogonalize(excluded, self.excluded[:a])
        self.excluded[a] = excluded / (np.linalg.norm(excluded) or 1.0)
        self.found += 1
        return True

    def result(self, n_iter: int, converged: bool) -> Components:
        a = self.found
        return Components(
            self.weights[:a].T,
            self.rotations[:a].T,
            self.loadings[:a].T,
            self.y_loadings[:a].T * (self.x_unit / self.y_unit),
            self.lengths[:a] / self.x_unit,
            n_iter,
            converged,
        )

    def _refresh_covariance(self) -> None:
        """Updates carry rounding errors of the residuals' present size, so these may not shrink."""
        self.covariance = self._times_x(self.residuals)
        self.refresh_below = np.einsum("ij,ij->i", self.residuals, self.residuals) / 9

    def _times_x(self, rows: Array) -> Array:
        return (rows @ self.X) * self.x_unit


def _orthogonalize(rows: Array, basis: Array) -> Array:
    """Remove the orthonormal rows of `basis`. The second round removes the first one's errors."""
    for _ in range(2):
        rows = rows - (rows @ basis.T) @ basis
    return rows
