"""The loop over components without its tests, for one data set or for a stack of them.

The tests are made afterwards, all at once, and `_components` repeats what fails them.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._runtime import EPS, Array
from ._algorithms import Algorithm

_ORTHOGONAL = 1e-13  # the largest cosine between two vectors of a basis


class Products(Protocol):
    """The arithmetic of the loop. Vectors are rows; in a stack, each has a row per data set."""

    def to_scores(self, direction: Array) -> Array:
        """Xd."""

    def to_columns(self, vectors: Array) -> Array:
        """X'v for each vector."""

    def remove(self, vectors: Array, basis: Array) -> Array:
        """Take the orthonormal `basis` out of one vector or several, in place. Return how much."""

    def combine(self, amounts: Array, basis: Array) -> Array:
        """The sum of the vectors of `basis`, in the amounts that `remove` gave for one vector."""

    def length(self, vector: Array) -> Any:
        """In a shape that `vector` can be divided by."""


class OneMatrix:
    """The `Products` of one data set. On short vectors `dot` takes half the time of `@`."""

    def __init__(self, X: Array) -> None:
        self.X = X

    def to_scores(self, direction: Array) -> Array:
        return self.X.dot(direction)

    def to_columns(self, vectors: Array) -> Array:
        return vectors.dot(self.X)

    def remove(self, vectors: Array, basis: Array) -> Array:
        amounts = vectors.dot(basis.T)
        vectors -= amounts.dot(basis)
        return amounts

    def combine(self, amounts: Array, basis: Array) -> Array:
        return amounts.dot(basis)

    def length(self, vector: Array) -> float:
        return math.sqrt(vector.dot(vector))


class Sweep(NamedTuple):
    """One row for each component, after the axis of any stack. With E the residuals of Y:

    direction d = the dominant singular vector of X'E, taken orthogonal to `excluded`;
    score t = Xd less its part along the earlier scores, over its length; t = Xr for the rotation r;
    loadings X't and E't, after which E loses t t'E.
    """

    n_iter: int
    converged: bool
    lengths: Array  # of the scores, had the directions been of unit length
    direction_lengths: Array
    directions: Array
    scores: Array
    rotations: Array
    x_loadings: Array
    y_loadings: Array
    excluded: Array

    def is_accurate(self, noise: Array | float) -> Array:
        """Whether both bases are orthonormal, and all scores well above the columns' `noise`."""
        shortest = np.minimum(self.lengths, 1 / row_norms(self.rotations)).min(axis=-1)
        return (
            _is_orthonormal(self.scores) & _is_orthonormal(self.excluded) & (shortest > 4 * noise)
        )

    def has_covariance(self, sizes: Array | float) -> Array:
        """Whether each direction had more than the rounding in X'Y, where `sizes` is |X| |Y|."""
        rounding = 64 * EPS * self.y_loadings.shape[-1] ** 0.5 * sizes
        return row_norms(self.y_loadings) * self.lengths > rounding


def sweep(products: Products, Y: Array, count: int, algorithm: Algorithm) -> Sweep:
    """`count` components, for the targets as vectors.

    Past the rank it divides by zero, so callers silence that and test the result.
    """
    remove, covariance = products.remove, products.to_columns(Y)
    latest = np.concatenate([Y[:1], Y])  # the score above the residuals, for one product with X
    residuals, scores = latest[1:], np.empty((count, *Y.shape[1:]))
    directions, rotations, x_loadings, excluded = np.empty((4, count, *covariance.shape[1:]))
    lengths, explained, n_iter, converged = [], [], 1, True
    for a in range(count):
        rotation = covariance[0]
        if len(Y) > 1:
            rotation, steps, ended = algorithm.dominant(np.moveaxis(covariance, 0, -1))
            n_iter, converged = max(n_iter, steps), converged and ended
        directions[a] = rotation

        score = products.to_scores(rotation)
        for _ in range(algorithm.score_rounds):
            rotation -= products.combine(remove(score, scores[:a]), rotations[:a])
        lengths.append(products.length(score))
        latest[0] = np.divide(score, lengths[a], scores[a])
        np.divide(rotation, lengths[a], rotations[a])

        explained.append(remove(residuals, scores[a : a + 1]))
        crossed = products.to_columns(latest)
        x_loadings[a], covariance = crossed[0], crossed[1:]

        vector, earlier = excluded[a], excluded[:a]
        vector[...] = algorithm.excluded(directions[a], x_loadings[a])
        for _ in range(algorithm.excluded_rounds):
            remove(vector, earlier)
        vector /= products.length(vector)
        remove(covariance, excluded[: a + 1])
    sizes = row_norms(directions)
    parts = directions, scores, rotations, x_loadings, np.array(explained)[..., 0], excluded
    unit_lengths = np.array(lengths).reshape(sizes.shape) / sizes
    return Sweep(n_iter, converged, unit_lengths.T, sizes.T, *(p.swapaxes(0, -2) for p in parts))


def is_in_range(*norms: float) -> bool:
    """Whether data of these lengths keep the loop's powers of them far from overflow."""
    return all(1e-20 < norm < 1e20 for norm in norms)


def row_norms(rows: Array) -> Array:
    """Lengths along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def _is_orthonormal(rows: Array) -> Array:
    errors = rows @ rows.swapaxes(-1, -2) - np.eye(rows.shape[-2])
    return np.abs(errors).max(axis=(-1, -2)) < _ORTHOGONAL
