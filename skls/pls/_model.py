"""A fitted PLS model and the settings that produce one. Nothing here knows scikit-learn."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse

from .._data import Table
from .._runtime import (
    SMALL,
    Array,
    Later,
    column_norms,
    map_threads,
    nonzero,
    norm,
    record,
    row_blocks,
    serial_blas,
)
from ..linalg._internal import shifted
from ._algorithms import Algorithm
from ._components import Components
from ._scaling import Scaling, divisor

#: The length and the effective dimension of what the components leave of X.
Spread = tuple[float, float]
Regressors: TypeAlias = Array | csr_array


@dataclass(frozen=True)
class Settings:
    """What to fit."""

    algorithm: Algorithm
    n_components: int
    scale: bool | str
    deflate: bool = False  # by Wold's iteration, which alone can skip NaN in X

    @property
    def solver(self) -> str:
        return "nipals" if self.deflate else self.algorithm.solver

    @property
    def scale_x(self) -> bool:
        return bool(self.scale)

    @property
    def scale_y(self) -> bool:
        return self.scale != "x" and bool(self.scale)


@record("pls_model")
@dataclass(frozen=True)
class Model:
    """Standardisation, components, and what the control limits need."""

    x: Scaling
    y: Scaling
    components: Components
    n_rows: int
    sum_weights: float
    spread: Spread | Later[Spread] | None  # None if the rows' summary gives it
    x_shares: Array | None  # of the observed entries, if X had missing ones
    divisor: float  # of the scores' and the residuals' variances
    n_effective: float  # how many rows the weights stand for

    @classmethod
    def of(
        cls,
        x: Scaling,
        y: Scaling,
        components: Components,
        n_rows: int,
        sum_weights: float,
        spread: Spread | Later[Spread] | None,
        x_shares: Array | None = None,
    ) -> "Model":
        """With the two counts that follow from the weights."""
        counts = float(divisor(sum_weights, n_rows)), float(max(sum_weights, n_rows))
        return cls(x, y, components, n_rows, sum_weights, spread, x_shares, *counts)

    @property
    def score_sd(self) -> Array:
        return self.components.score_norms / np.sqrt(self.divisor)

    @property
    def projection(self) -> Array:
        """Takes centred rows of X to scores."""
        return self.components.rotations * self.x.factors[:, None]

    @property
    def response(self) -> Array:
        """Takes scores to centred predictions."""
        return self.components.y_loadings.T * self.y.scale

    def scores(self, X: Regressors) -> Array:
        """Of complete rows."""
        if issparse(X):
            return self._sparse_scores(X)
        projection, mean = self.projection.T, self.x.mean
        scores, is_near = (
            np.empty((len(X), len(projection))),
            self.x.is_near_origin(self.sum_weights),
        )
        offset = projection @ mean

        def fill(rows: slice) -> None:
            # Transposed, BLAS takes up to half the time for so narrow a result.
            if is_near:
                np.subtract((projection @ X[rows].T).T, offset, out=scores[rows])
            else:
                scores[rows] = (projection @ (X[rows] - mean).T).T

        with serial_blas(X.size > SMALL):  # or its idle threads would slow the next fit's pool
            map_threads(fill, row_blocks(len(X), X.shape[1] // 2))
        return scores

    def stages(self, scores: Array, count: int) -> Iterator[Array]:
        """Predictions from 1, 2, ..., `count` components; past the rank they stay the same."""
        predicted, response = np.tile(self.y.mean, (len(scores), 1)), self.response
        for a in range(count):
            predicted = predicted + scores[:, a : a + 1] @ response[a : a + 1]
            yield predicted

    def explained(self) -> tuple[Array, Array]:
        """Each component's share of the sums of squares of X and of Y."""
        x_shares = self._shares(self.components.x_loadings, self.x)
        y_shares = self._shares(self.components.y_loadings, self.y)
        return x_shares if self.x_shares is None else self.x_shares, y_shares

    def _sparse_scores(self, X: csr_array) -> Array:
        projection = np.ascontiguousarray(self.projection)
        shift = self.x.far_means(self.sum_weights)
        blocks = row_blocks(X.shape[0], int(np.count_nonzero(shift)))
        products = [shifted(X[rows], shift) @ projection for rows in blocks]
        return np.vstack(products) - (self.x.mean - shift) @ projection

    def _shares(self, loadings: Array, block: Scaling) -> Array:
        total = norm(block.norms) or 1.0
        return (column_norms(loadings) * (self.components.score_norms / total)) ** 2


def regressors_of(table: Table) -> Regressors:
    """All columns, not yet checked for NaN. Sparse ones stay so."""
    return table.sparse() if table.is_sparse else table.numeric()


def has_gaps(X: Regressors) -> bool:
    """Whether any entry is NaN."""
    return bool(np.isnan(X.data if issparse(X) else X).any())


def padded(values: Array, width: int) -> Array:
    """With zeros along the last axis, for the components that the data do not support."""
    if values.shape[-1] == width:
        return values
    wider = np.zeros((*values.shape[:-1], width))
    wider[..., : values.shape[-1]] = values
    return wider


def y_scores(Y: Array, y: Scaling, loadings: Array, x_scores: Array) -> Array:
    """Eq / q'q for each loading q, where E is what the earlier components leave of Y."""
    lengths, width = nonzero(column_norms(loadings)), loadings.shape[1]
    directions = loadings / lengths / lengths
    deflation = np.triu(loadings.T @ directions, 1)
    scores = np.empty_like(x_scores)

    def fill(at: slice) -> None:
        scores[at] = y.apply(Y[at]) @ directions - x_scores[at] @ deflation

    map_threads(fill, row_blocks(len(Y), 4 * width))
    return scores


def residual_spread(X: Array, components: Components) -> Spread:
    """`spread_of` X less its reconstruction, from rows that stand in for the standardised data."""
    return spread_of(X - (X @ components.rotations) @ components.x_loadings.T)


def spread_of(residuals: Array) -> Spread:
    """Length and effective dimension of a matrix, which is overwritten.

    The dimension is (sum of its Gram matrix's eigenvalues)^2 / (sum of their squares).
    """
    length = norm(residuals)
    if length == 0:
        return 0.0, 1.0
    residuals /= length
    tall = len(residuals) > residuals.shape[1]
    gram = residuals.T @ residuals if tall else residuals @ residuals.T
    return length, float(1 / np.einsum("ij,ij->", gram, gram))
