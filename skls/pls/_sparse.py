"""PLS on sparse rows, which are centred inside the two products of each component."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from .._runtime import (
    Array,
    Later,
    NonFiniteError,
    inverse_power_of_two,
    norm,
    rounding_level,
    row_blocks,
)
from ..linalg._internal import CentredSparse, shifted
from ._algorithms import Direction
from ._components import Components, extract, orthogonalize, row_squares
from ._model import Model, Settings, Spread
from ._scaling import Scaling, count_rows, standardize

_LANCZOS_STEPS, _RESTARTS = 30, 4
_SPREAD_WORK = 2**29  # multiplications, beyond which the residuals' dimension is estimated
_FEWEST_PROBES = 64
_CANCELLED = 1e-4  # a difference below this share of its terms is computed another way


def fit_sparse(X: csr_array, Y: Array, weights: Array | None, settings: Settings) -> Model:
    """Fit complete rows. The model's spread holds their standardised non-zeros until it is read."""
    if not np.isfinite(X.data).all():
        raise NonFiniteError("The rows contain NaN or infinity.")
    y, targets = standardize(Y, weights, settings.scale_y)
    n_rows, total = count_rows(len(Y), weights)
    weights = np.ones(n_rows) if weights is None else weights
    if not weights.all():
        kept = np.flatnonzero(weights)
        X, targets, weights = X[kept], targets[kept], weights[kept]
    matrix = SparseMatrix(X, weights, settings.scale_x)
    count = min(settings.n_components, n_rows - 1)
    components = extract(matrix, targets, count, settings.algorithm)
    spread = Later(partial(_residual_spread, matrix, components))
    return Model.of(matrix.scaling, y, components, n_rows, total, spread)


class SparseMatrix(CentredSparse):
    """The `DataMatrix` of sparse rows."""

    def __init__(self, X: csr_array, weights: Array, scaled: bool) -> None:
        super().__init__(X, weights)
        total, rounding = float(weights.sum()), rounding_level(max(X.shape), min(X.shape))
        self.scaling = x = Scaling.of(self.means, self.norms, total, len(weights), scaled, rounding)
        self.unit = float(inverse_power_of_two(norm(x.norms)))
        self.norms, self.noise = x.norms * self.unit, x.noise * self.unit
        self.scale(x.factors * self.unit)

    def by_variance(self, scores: Array) -> Iterator[Direction]:
        """The principal directions of what the orthonormal `scores` leave of X, one at a time."""
        rng = np.random.default_rng(0)
        while True:
            direction = self._back(rng.normal(size=(1, self.shape[0])), scores)
            for _ in range(_RESTARTS):
                direction = self._lanczos(direction, scores)
            yield Direction(direction[0])
            score = self.to_scores(direction)
            orthogonalize(score, scores)
            scores = np.vstack([scores, score / norm(score)])

    def _back(self, vectors: Array, scores: Array) -> Array:
        """E'v, where E is what the `scores` leave of X."""
        orthogonalize(vectors, scores)
        return self.to_columns(vectors)

    def _lanczos(self, vector: Array, scores: Array) -> Array:
        """The dominant eigenvector of E'E within the Krylov space of `vector`.

        ARPACK can fail on the equal and the zero eigenvalues that indicator columns give.
        """
        basis = np.zeros((_LANCZOS_STEPS, self.shape[1]))
        projected = np.zeros((_LANCZOS_STEPS, _LANCZOS_STEPS))
        for k in range(_LANCZOS_STEPS):
            length = norm(vector)
            orthogonalize(vector, basis[:k])
            if norm(vector) <= 1e-7 * length:
                break
            basis[k] = vector / norm(vector)
            vector = self._back(self.to_scores(basis[k : k + 1]), scores)
            projected[k] = basis @ vector[0]
        return np.linalg.eigh(projected)[1][:, -1:].T @ basis


def sparse_q_residuals(X: csr_array, scores: Array, model: Model) -> Array:
    """|z - Pt|^2 = |z|^2 - 2 t'P'z + t'P'Pt for each standardised row z, from its non-zeros."""
    x, loadings = model.x, model.components.x_loadings
    squares, sizes = np.empty(X.shape[0]), np.empty(X.shape[0])
    # With Z = S - 1 m', the offsets m are one more loading, whose score is one.
    shift = x.far_means(model.sum_weights)
    vectors = np.column_stack([loadings, (x.mean - shift) / x.scale])
    products = vectors.T @ vectors
    for rows in row_blocks(X.shape[0], int(np.count_nonzero(shift))):
        S = shifted(X[rows], shift)
        S = csr_array((S.data / x.scale[S.indices], S.indices, S.indptr), S.shape)
        amounts = np.column_stack([scores[rows], np.ones(S.shape[0])])
        own = S.multiply(S).sum(axis=1)
        sizes[rows] = own + amounts**2 @ products.diagonal()
        squares[rows] = own + ((amounts @ products - 2 * (S @ vectors)) * amounts).sum(axis=1)
    close = np.flatnonzero(squares < _CANCELLED * sizes)
    for block in row_blocks(len(close), X.shape[1]):
        at = close[block]
        squares[at] = row_squares((X[at].toarray() - x.mean) / x.scale - scores[at] @ loadings.T)
    return squares


def _residual_spread(X: SparseMatrix, components: Components) -> Spread:
    """`spread_of` the residuals E, from products of E'E or EE', whichever is smaller, with probes.

    The probes are all the unit vectors where that is quick. Otherwise they are fixed random signs,
    whose mean squares estimate the same sums (Hutchinson).
    """
    scores = X.to_scores((components.rotations / (components.score_norms * X.unit)).T)
    loadings = X.to_columns(scores)

    def to_scores(directions: Array) -> Array:
        return X.to_scores(directions) - directions @ loadings.T @ scores

    def to_columns(vectors: Array) -> Array:
        return X.to_columns(vectors) - vectors @ scores.T @ loadings

    first, second = (to_scores, to_columns) if X.shape[0] > X.shape[1] else (to_columns, to_scores)
    side, cost = min(X.shape), X.entries.nnz + (len(scores) + 4) * sum(X.shape)
    count = min(side, max(_SPREAD_WORK // cost, _FEWEST_PROBES))
    rng, squares, fourths = np.random.default_rng(0), 0.0, 0.0
    for block in row_blocks(count, max(X.shape)):
        shape = block.stop - block.start, side
        if count == side:
            images = first(np.eye(*shape, block.start))
        else:
            images = first(rng.choice([-1.0, 1.0], shape) / count**0.5)
        squares, fourths = squares + norm(images) ** 2, fourths + norm(second(images)) ** 2
    whole = norm(X.norms) ** 2
    if (left := whole - norm(loadings) ** 2) > _CANCELLED * whole:
        squares = left  # which needs no estimate
    return squares**0.5 / X.unit, (max(squares**2 / fourths, 1.0) if fourths else 1.0)
