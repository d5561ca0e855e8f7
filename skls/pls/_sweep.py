"""The loop over components without its tests, for one data set or for a stack of them.

The tests are made afterwards, all at once, and `_components` repeats what fails them. Vectors are
rows here, and any leading axis counts the data sets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime import EPS, Array
from ._algorithms import Algorithm

Product = Callable[[Array], Array]

_ORTHOGONAL = 1e-13  # the largest cosine between two vectors of a basis


class Sweep(NamedTuple):
    """One row for each component. With E the residuals of Y, a component is, in exact arithmetic:

    direction d = the dominant singular vector of X'E, taken orthogonal to `excluded`;
    score t = Xd less its part along the earlier scores, over its length; t = Xr for the rotation r;
    loadings X't and E't, after which E loses t t'E.
    """

    directions: Array
    lengths: Array  # of the scores, had the directions been of unit length
    scores: Array
    rotations: Array
    x_loadings: Array
    y_loadings: Array
    excluded: Array
    n_iter: int
    converged: bool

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


def sweep(to_scores: Product, to_columns: Product, Y: Array, count: int, rule: Algorithm) -> Sweep:
    """`count` components, given the products of rows with X' and with X, and the targets as rows.

    Past the rank it divides by zero, so callers silence that and test the result.
    """
    covariance = to_columns(Y)
    stack, n_rows, n_columns = Y.shape[:-2], Y.shape[-1], covariance.shape[-1]
    # A score beside its rotation, and above the residuals, lets one product serve both.
    pairs = np.empty((*stack, count, n_rows + n_columns))
    latest = np.concatenate([Y[..., :1, :], Y], axis=-2)
    score, residuals, scores = latest[..., :1, :], latest[..., 1:, :], pairs[..., :n_rows]
    directions, x_loadings, excluded = np.empty((3, *stack, count, n_columns))
    score_columns, excluded_columns = scores.swapaxes(-1, -2), excluded.swapaxes(-1, -2)
    score_column = score.swapaxes(-1, -2)
    lengths, explained, n_iter, converged = [], [], 1, True
    for a in range(count):
        row, direction = np.s_[..., a : a + 1, :], covariance
        if Y.shape[-2] > 1:
            found = rule.dominant(covariance.swapaxes(-1, -2))
            direction = found.vector[..., None, :]
            n_iter, converged = max(n_iter, found.n_iter), converged and found.converged
        directions[row] = direction

        pair = np.concatenate([to_scores(direction), direction], axis=-1)
        new_score = pair[..., :n_rows]
        for _ in range(rule.score_rounds):
            pair -= new_score @ score_columns[..., :a] @ pairs[..., :a, :]
        lengths.append(np.sqrt(new_score @ new_score.swapaxes(-1, -2)))
        np.divide(pair, lengths[a], out=pairs[row])
        score[...] = scores[row]

        explained.append(residuals @ score_column)
        residuals -= explained[a] * score
        products = to_columns(latest)
        x_loadings[row], covariance = products[..., :1, :], products[..., 1:, :]

        vector = rule.excluded(direction, products[..., :1, :])
        basis, columns = excluded[..., :a, :], excluded_columns[..., :a]
        for _ in range(rule.excluded_rounds):
            vector -= vector @ columns @ basis
        np.divide(vector, np.sqrt(vector @ vector.swapaxes(-1, -2)), out=excluded[row])
        covariance -= covariance @ excluded_columns[..., : a + 1] @ excluded[..., : a + 1, :]
    return Sweep(
        directions,
        np.concatenate(lengths, axis=-1)[..., 0, :] / row_norms(directions),
        scores,
        pairs[..., n_rows:],
        x_loadings,
        np.concatenate(explained, axis=-1).swapaxes(-1, -2),
        excluded,
        n_iter,
        converged,
    )


def is_in_range(*norms: float) -> bool:
    """Whether data of these lengths keep the loop's powers of them far from overflow."""
    return all(1e-20 < norm < 1e20 for norm in norms)


def row_norms(rows: Array) -> Array:
    """Lengths along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def _is_orthonormal(rows: Array) -> Array:
    errors = rows @ rows.swapaxes(-1, -2) - np.eye(rows.shape[-2])
    return np.abs(errors).max(axis=(-1, -2)) < _ORTHOGONAL
