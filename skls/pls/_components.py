"""The one loop that extracts components.

It uses X only through the two products of an `Operator`, and leaves the choice of each direction
to an `Algorithm`. So another kind of X, or another rule for the weights, needs no other loop.

Vectors are rows. Any axes before the last two count data sets that are fitted side by side, as the
folds of leave-one-out are.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg.blas import dnrm2

from .._runtime import EPS, Array, column_norms, inverse_power_of_two, norm, record
from ..linalg._internal import thin_svd
from ._algorithms import Algorithm, Direction

#: A component this much shorter than the data keeps about ten digits in cross-products.
_STRONG = 2e-3
_TINY = np.finfo(float).tiny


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

    def survive_squaring(self, norms: Array, wanted: int) -> bool:
        """Whether `wanted` of them stand well above the rounding in the columns' cross-products."""
        uncancelled = column_norms(norms[:, None] * self.rotations)
        return self.count >= wanted and bool((self.score_norms > _STRONG * uncancelled).all())

    def fix_signs(self) -> Array:
        """Make each weight's largest entry positive (among near ties, the first), in place."""
        sizes = np.abs(self.weights)
        leading = (sizes >= (1 - 1e-9) * sizes.max(axis=0)).argmax(axis=0)
        signs = np.sign(self.weights[leading, np.arange(self.count)])
        for vectors in (self.weights, self.rotations, self.x_loadings, self.y_loadings):
            vectors *= signs
        return signs


class Operator(Protocol):
    """The standardised, weighted X, or any rows with its cross-products.

    Its length must be moderate, or the loop's squares overflow.
    """

    norms: Array  # of the columns
    noise: Array  # the length of each column's rounding errors

    def to_scores(self, directions: Array) -> Array:
        """Xd for each row d."""

    def to_columns(self, vectors: Array) -> Array:
        """X'v for each row v."""


class DataMatrix(Operator, Protocol):
    """The `Operator` of one data set, times the `unit` that gives it a length near one."""

    shape: tuple[int, ...]
    unit: float

    def by_variance(self, scores: Array) -> Iterator[Direction]:
        """The principal directions of what the orthonormal `scores` leave of X."""


class Matrix:
    """The `DataMatrix` of an array."""

    def __init__(self, X: Array, norms: Array, noise: Array) -> None:
        self.shape, self.unit = X.shape, float(inverse_power_of_two(norm(norms)))
        self.X, self.norms, self.noise = X * self.unit, norms * self.unit, noise * self.unit

    def to_scores(self, directions: Array) -> Array:
        return directions.dot(self.X.T)

    def to_columns(self, vectors: Array) -> Array:
        return vectors.dot(self.X)

    def by_variance(self, scores: Array) -> Iterator[Direction]:
        rest = self.X.T.copy()
        orthogonalize(rest, scores)
        for vector in thin_svd(rest.T)[2]:
            yield Direction(vector * (self.norms > 0))


def extract(X: DataMatrix, Y: Array, count: int, algorithm: Algorithm) -> Components:
    """Up to `count` components. It stops at the rank of X, where a score is only noise."""
    y_unit = float(inverse_power_of_two(norm(Y)))
    state = Extraction(X, Y.T * y_unit, min(count, *X.shape), algorithm)
    state.follow(state.by_covariance())
    # With no covariance left, PLS defines no direction, and these change no prediction.
    state.follow(X.by_variance(state.scores[: state.found]))
    components = state.components(X.unit, y_unit)
    components.fix_signs()
    return components


class Loop(ABC):
    """Adds components until it has `count`. Wold's iteration takes its own steps."""

    def __init__(self, count: int) -> None:
        self.count, self.found = count, 0
        self.n_iter, self.converged = 1, True

    def follow(self, directions: Iterator[Direction]) -> bool:
        """Add a component along each direction. False if it stopped at one with only noise."""
        while self.found < self.count and (direction := next(directions, None)):
            if not self.add(direction.vector):
                return False
            self.found += 1
            self.n_iter = max(self.n_iter, direction.n_iter)
            self.converged &= direction.converged
        return True

    @abstractmethod
    def add(self, direction: Array) -> bool:
        """Store the component along `direction`, unless X has only noise there."""


class Extraction(Loop):
    """X is never deflated; orthogonalising against the earlier vectors does the same, stably.

    With E what the earlier components leave of Y, a component has

    - the direction d that the algorithm takes from X'E, orthogonal to its `excluded` vectors;
    - the score t, which is Xd less its part along the earlier scores, over its length;
    - the rotation r with t = Xr, and the loadings X't and E't.
    """

    def __init__(self, X: Operator, targets: Array, count: int, algorithm: Algorithm) -> None:
        super().__init__(count)
        self.X, self.algorithm, self.most_noise = X, algorithm, float(X.noise.max())
        self.residuals = np.array(targets, order="C")
        self._refresh_covariance()
        *sets, n_targets, n_rows = targets.shape
        vectors = np.zeros((4, *sets, count, X.norms.shape[-1]))
        self.directions, self.rotations, self.x_loadings, self.excluded = vectors
        self.scores = np.zeros((*sets, count, n_rows))
        self.y_loadings = np.zeros((*sets, count, n_targets))
        self.lengths = np.zeros((*sets, count, 1))  # of the scores, before they were divided

    def by_covariance(self) -> Iterator[Direction]:
        """The algorithm's directions, while any data set has more covariance than rounding."""
        rounding = 16 * EPS * self.X.norms
        while True:
            orthogonalize(self.covariance, self.excluded[..., : self.found, :])
            if not _any(np.abs(self.covariance) > rounding):
                return
            yield self.algorithm.dominant(self.covariance.swapaxes(-1, -2))

    def add(self, direction: Array) -> bool:
        earlier, new = np.s_[..., : self.found, :], np.s_[..., self.found : self.found + 1, :]
        direction = _unit(direction[..., None, :])
        score = self.X.to_scores(direction)
        overlap = orthogonalize(score, self.scores[earlier])
        rotation = direction - _times(overlap, self.rotations[earlier])
        length = _length(score)
        if self._is_noise(length, rotation, direction):
            return False
        score *= 1 / length
        rotation *= 1 / length
        x_loading = self.X.to_columns(score)
        y_loading = self._deflate_targets(score, x_loading)
        excluded = self.algorithm.excluded(direction, x_loading).copy()
        orthogonalize(excluded, self.excluded[earlier])

        self.directions[new], self.rotations[new] = direction, rotation
        self.scores[new], self.lengths[new] = score, length
        self.x_loadings[new], self.y_loadings[new] = x_loading, y_loading
        self.excluded[new] = _unit(excluded)
        return True

    def components(self, x_unit: float, y_unit: float) -> Components:
        """Of a single data set, with the units taken out, and scaled to weights of length one."""
        a = self.found
        weights, lengths = self.algorithm.weight(
            self.directions[:a], self.rotations[:a], self.lengths[:a]
        )
        return Components(
            weights.T,
            (self.rotations[:a] * lengths).T,
            (self.x_loadings[:a] / lengths).T,
            (self.y_loadings[:a] / lengths).T * (x_unit / y_unit),
            lengths[:, 0] / x_unit,
            self.n_iter,
            self.converged,
        )

    def _is_noise(self, length: Any, rotation: Array, direction: Array) -> bool:
        """Whether a score is no longer than the columns' rounding errors make it."""
        if _any(length > self.most_noise * (_length(rotation) + 1)):  # a quick upper bound
            return False
        # The rotation may have cancelled, but the rounding that came with the direction has not.
        exposure = np.maximum(np.abs(rotation), np.abs(direction))
        return not _any(length > _length(self.X.noise * exposure))

    def _deflate_targets(self, score: Array, x_loading: Array) -> Array:
        """Take the score out of E, and so out of X'E. Return the loading E't."""
        explained = _times(self.residuals, score.swapaxes(-1, -2))
        self.residuals -= _times(explained, score)
        self.allowance -= explained * explained
        if _any(self.allowance < 0):
            self._refresh_covariance()
        else:
            self.covariance -= _times(explained, x_loading)
        return explained.swapaxes(-1, -2)

    def _refresh_covariance(self) -> None:
        """Updates keep rounding errors of E's present size, so they serve until a third is left."""
        self.covariance = self.X.to_columns(self.residuals)
        self.allowance = 8 / 9 * row_squares(self.residuals)[..., None]


def row_squares(rows: Array) -> Array:
    """Squared lengths along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def orthogonalize(rows: Array, basis: Array) -> Array:
    """Take the orthonormal `basis` out of `rows`, in place. Return how much of each vector.

    If more goes than stays, a second round removes the first one's errors (Kahan and Parlett).
    """
    transposed = basis.swapaxes(-1, -2)
    amounts = _times(rows, transposed)
    rows -= _times(amounts, basis)
    if _any(_length(amounts) > _length(rows)):
        errors = _times(rows, transposed)
        rows -= _times(errors, basis)
        amounts += errors
    return amounts


def _times(left: Array, right: Array) -> Array:
    """`left @ right`, which is slow for short vectors, and for stacks of sums of one term."""
    if left.ndim == 2:
        return left.dot(right)
    return left * right if left.shape[-1] == 1 else left @ right


def _any(flags: Array | bool) -> bool:
    """`np.any`, which takes longer than a product of short vectors."""
    return flags if isinstance(flags, bool) else bool(np.count_nonzero(flags))


def _length(rows: Array) -> Any:
    """Of all the entries of each data set, in a shape that they can be divided by."""
    if rows.ndim == 2:
        return dnrm2(rows.ravel()) if rows.size else 0.0
    entries = rows.reshape(*rows.shape[:-2], 1, rows.shape[-2] * rows.shape[-1])
    return np.sqrt(entries @ entries.swapaxes(-1, -2))


def _unit(rows: Array) -> Array:
    """Of unit length, unless zero."""
    return rows * (1 / (_length(rows) + _TINY))
