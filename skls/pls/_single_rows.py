"""Leave-one-out: many folds at a time, each as a change of rank one to the triangle of all rows.

Let QR be the weighted, centred rows [X Y], q the row of Q that is left out, and c = 1 / (1 - its
share of the weights). About their own mean, the other rows have the cross-products
R'(I - c qq')R. So (I - b qq')R stands in for them, with b = c / (1 + sqrt(1 - c q'q)). That is
never formed: the folds share one product with R, and each corrects its result. Nothing is squared,
and digits are lost only if the row outweighs all the others, in which case its fold is refitted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Array, map_threads, require_memory, serial_blas, split_range
from ._components import extract
from ._folds import Folds
from ._model import Settings
from ._scaling import divisor
from ._standardize import standardize_at_once
from ._sweep import is_in_range, row_norms, sweep
from ._validation import Path, Trial

#: The least share of the weights, or of a column's or a score's squares, that must remain.
_LEAST_SHARE = 1e-3
_BATCH = 2**19  # entries of a batch's scores and rotations
_NEGLIGIBLE = 1e-11  # of Y's length


class SingleRowFolds(Folds):
    """Folds that each test one row, and train on all others."""

    def map_trials(self, settings: Settings, function: Callable[[Trial], Any]) -> list[Any]:
        require_memory(self.X.shape, "Use a cv with a few folds, which copies less.", copies=5)
        kept = np.flatnonzero(self.weights)
        rows = np.searchsorted(kept, np.concatenate([test for _, test in self.splits]))
        with serial_blas(min(self.X.shape) < 1000):
            whole = _Whole(self.X[kept], self.Y[kept], self.weights[kept], settings)
        if not whole.count:
            return super().map_trials(settings, function)

        def run(batch: slice) -> list[Any]:
            folds = np.arange(batch.start, batch.stop)
            try:
                with np.errstate(all="ignore"):
                    errors, path, accurate = _Batch(whole, rows[batch]).fit(settings)
            except np.linalg.LinAlgError:  # a fold with nothing left to fit
                return [function(self._refitted(fold, settings)) for fold in folds]
            if accurate.all():
                return [function(Trial(folds, errors, path))]
            trials = [self._refitted(fold, settings) for fold in folds[~accurate]]
            path = Path(*(part[accurate] for part in path))
            return list(map(function, [*trials, Trial(folds[accurate], errors[accurate], path)]))

        size = _BATCH // ((whole.count + self.Y.shape[1]) * sum(whole.X.shape))
        with serial_blas():
            batches = map_threads(run, split_range(0, len(rows), max(size, 8)))
        return [result for batch in batches for result in batch]

    def _refitted(self, fold: int, settings: Settings) -> Trial:
        return self.trial(fold, self.fit_rows(fold, settings), settings.n_components)


class _Whole:
    """All rows, standardised and factored. `X` and `Y` are the columns of R."""

    def __init__(self, X: Array, Y: Array, weights: Array, settings: Settings) -> None:
        self.weights, self.total = weights, weights.sum()
        self.x, self.x_rows = standardize_at_once(X, weights, settings.scale_x)
        self.y, self.y_rows = standardize_at_once(Y, weights, settings.scale_y)
        # The column of ones keeps Q centred, whatever the rank.
        Q, R = np.linalg.qr(np.column_stack([np.sqrt(weights), self.x_rows, self.y_rows]))
        self.Q = Q[:, 1:]
        self.X, self.Y = map(np.ascontiguousarray, np.hsplit(R[1:, 1:], [X.shape[1]]))
        #: How many components the folds can have; zero if they must be fitted one by one.
        self.count = 0
        if len(X) > 2 and is_in_range(self.x.norms.max(), self.y.norms.max()):
            self.count = most = min(settings.n_components, len(X) - 2, X.shape[1])
            if (np.abs(self.X.diagonal()[:most]) <= 1e3 * self.x.noise.max()).any():  # low rank?
                self.count = extract(self.X, self.Y, self.x.noise, most, settings.algorithm).count


class _Batch:
    """The folds that leave out some `rows` of the whole. The first axis counts them."""

    def __init__(self, whole: _Whole, rows: Array) -> None:
        self.whole, self.weights = whole, whole.weights[rows, None]
        self.x_rows, self.y_rows, q = whole.x_rows[rows], whole.y_rows[rows], whole.Q[rows]
        self.c = whole.total / (whole.total - self.weights)
        b = self.c / (1 + np.sqrt(np.maximum(1 - self.c * row_norms(q)[:, None] ** 2, 0)))
        self.q, self.bq = q, b * q

    def fit(self, settings: Settings) -> tuple[Array, Path, Array]:
        """The folds' test errors and paths, and which of the folds are accurate."""
        whole, x, y = self.whole, self.whole.x, self.whole.y
        x_factors, x_is_kept = self._rescale(x.norms, self.x_rows, settings.scale_x, x.noise)
        y_factors, y_is_kept = self._rescale(y.norms, self.y_rows, settings.scale_y, y.noise)
        stack = _Stack(whole.X, x_factors, self.q, self.bq)
        Y = stack.downdated(whole.Y.T[:, None] * y_factors.T[:, :, None])
        found = sweep(stack, Y, whole.count, settings.algorithm)
        response = found.y_loadings * (y.scale / y_factors)[:, None]

        # From the other rows' mean, a row lies c times as far as from the mean of all.
        distance = self.c / np.sqrt(self.weights)
        scores = found.rotations @ (self.x_rows * x_factors)[:, :, None]
        steps = np.zeros((len(scores), settings.n_components + 1, len(y.mean)))
        steps[:, 0], steps[:, 1 : whole.count + 1] = -self.y_rows * y.scale, scores * response
        errors = np.abs(steps.cumsum(axis=1)) * distance[:, :, None]
        drift = distance * self.weights / whole.total
        x_mean = x.mean - drift * self.x_rows * x.scale
        y_mean = y.mean - drift * self.y_rows * y.scale
        projection = found.rotations * (x_factors * x.factors)[:, None]

        x_size, y_size = row_norms(x.norms * x_factors), row_norms(y.norms * y_factors)
        # Once the covariance is used up any direction will do, provided that it predicts nothing.
        is_idle = row_norms(found.y_loadings) < _NEGLIGIBLE * y_size[:, None]
        tests = [
            x_is_kept,
            y_is_kept,
            self.c[:, 0] < 1 / _LEAST_SHARE,
            (self.c * scores[:, :, 0] ** 2 < 1 / _LEAST_SHARE).all(axis=1),
            found.is_accurate((x.noise * x_factors).max(axis=1)),
            (found.has_covariance((x_size * y_size)[:, None]) | is_idle).all(axis=1),
        ]
        return errors, Path(projection, response, x_mean, y_mean), np.all(tests, axis=0)

    def _rescale(
        self, norms: Array, rows: Array, scaled: bool, noise: Array
    ) -> tuple[Array, Array]:
        """Factors from the whole's scaling to each fold's, and whether its columns keep digits."""
        varies, whole = norms > 0, self.whole
        shares = np.where(varies, 1 - self.c * (rows / norms) ** 2, 1.0)
        remaining = norms * np.sqrt(shares)
        is_kept = np.asarray(((shares > _LEAST_SHARE) & (remaining >= 2 * noise)).all(axis=1))
        if not scaled:
            return np.ones(rows.shape), is_kept
        divisors = divisor(whole.total - self.weights, len(whole.weights) - 1)
        return np.where(varies & is_kept[:, None], np.sqrt(divisors) / remaining, 1.0), is_kept


class _Stack(NamedTuple):
    """The `Products` of the matrices (I - b qq') X diag(factors), one for each row of q."""

    X: Array
    factors: Array
    q: Array
    bq: Array

    def downdated(self, vectors: Array) -> Array:
        """Multiplied by I - b qq', in place."""
        vectors -= _inner(vectors, self.q) * self.bq
        return vectors

    def to_scores(self, direction: Array) -> Array:
        return self.downdated((direction * self.factors) @ self.X.T)

    def to_columns(self, vectors: Array) -> Array:
        # As one matrix, for one product.
        rows = self.downdated(vectors.copy()).reshape(-1, len(self.X))
        crossed = (rows @ self.X).reshape(len(vectors), *self.factors.shape)
        crossed *= self.factors
        return crossed

    def remove(self, vectors: Array, basis: Array) -> Array:
        by_fold = vectors[:, None] if vectors.ndim == 2 else vectors.swapaxes(0, 1)
        basis = basis.swapaxes(0, 1)
        amounts = by_fold @ basis.swapaxes(1, 2)
        by_fold -= _times(amounts, basis)
        return amounts

    def combine(self, amounts: Array, basis: Array) -> Array:
        return _times(amounts, basis.swapaxes(0, 1))[:, 0]

    def length(self, vector: Array) -> Array:
        return np.sqrt(_inner(vector, vector))


def _inner(first: Array, second: Array) -> Array:
    """Of each pair of rows, as a column."""
    return (first[..., None, :] @ second[..., None])[..., 0]


def _times(amounts: Array, basis: Array) -> Array:
    """`amounts @ basis`, which numpy computes without BLAS, and slowly, for one vector or none."""
    if basis.shape[1] == 0:
        return np.zeros((*amounts.shape[:2], 1))
    return amounts * basis if basis.shape[1] == 1 else amounts @ basis
