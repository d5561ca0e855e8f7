"""Leave-one-out: many folds at a time, each as a change of rank one to the triangle of all rows.

Let QR be the weighted, centred rows [X Y], q the row of Q that is left out, and c = 1 / (1 - its
share of the weights). About their own mean, the other rows have the cross-products
R'(I - c qq')R. So (I - b qq')R stands in for them, with b = c / (1 + sqrt(1 - c q'q)). That is
never formed: the folds share one product with R, and each corrects its result. Nothing is squared,
and digits are lost only if the row outweighs all the others, in which case its fold is refitted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime import EPS, Array, map_threads, require_memory, serial_blas, split_range
from ._components import Extraction, Matrix, extract, row_squares
from ._folds import Folds
from ._model import Settings
from ._scaling import divisor, standardize
from ._solve import PLSFit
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

    def _from_leaves(self, settings: Settings) -> PLSFit | None:
        return None  # a summary for each row would take longer than the fit

    def _refitted(self, fold: int, settings: Settings) -> Trial:
        return self.trial(fold, self.fit_rows(fold, settings), settings.n_components)


class _Whole:
    """All rows, standardised and factored. `X` and `Y` are the columns of R."""

    def __init__(self, X: Array, Y: Array, weights: Array, settings: Settings) -> None:
        self.weights, self.total = weights, weights.sum()
        self.x, self.x_rows = standardize(X, weights, settings.scale_x)
        self.y, self.y_rows = standardize(Y, weights, settings.scale_y)
        # The column of ones keeps Q centred, whatever the rank.
        Q, R = np.linalg.qr(np.column_stack([np.sqrt(weights), self.x_rows, self.y_rows]))
        self.Q = Q[:, 1:]
        self.X, self.Y = map(np.ascontiguousarray, np.hsplit(R[1:, 1:], [X.shape[1]]))
        #: How many components the folds can have; zero if they must be fitted one by one.
        self.count = 0
        is_in_range = all(1e-20 < block.norms.max() < 1e20 for block in (self.x, self.y))
        if len(X) > 2 and is_in_range:  # or squares might overflow
            self.count = most = min(settings.n_components, len(X) - 2, X.shape[1])
            if (np.abs(self.X.diagonal()[:most]) <= 1e3 * self.x.noise.max()).any():  # low rank?
                matrix = Matrix(self.X, self.x.norms, self.x.noise)
                self.count = extract(matrix, self.Y, most, settings.algorithm).count


class _Batch:
    """The folds that leave out some `rows` of the whole. The first axis counts them."""

    def __init__(self, whole: _Whole, rows: Array) -> None:
        self.whole, self.weights = whole, whole.weights[rows, None]
        self.x_rows, self.y_rows, q = whole.x_rows[rows], whole.y_rows[rows], whole.Q[rows]
        self.c = whole.total / (whole.total - self.weights)
        b = self.c / (1 + np.sqrt(np.maximum(1 - self.c * row_squares(q)[:, None], 0)))
        self.q, self.bq = q, b * q

    def fit(self, settings: Settings) -> tuple[Array, Path, Array]:
        """The folds' test errors and paths, and which of the folds are accurate."""
        whole, x, y = self.whole, self.whole.x, self.whole.y
        x_factors, x_is_kept = self._rescale(x.norms, self.x_rows, settings.scale_x, x.noise)
        y_factors, y_is_kept = self._rescale(y.norms, self.y_rows, settings.scale_y, y.noise)
        X = _Downdated(whole, x_factors, self.q, self.bq)
        targets = X.downdated(whole.Y.T * y_factors[:, :, None])
        state = Extraction(X, targets, whole.count, settings.algorithm)
        is_complete = state.follow(state.by_covariance())
        response = state.y_loadings * (y.scale / y_factors)[:, None]

        # From the other rows' mean, a row lies c times as far as from the mean of all.
        distance = self.c / np.sqrt(self.weights)
        scores = state.rotations @ (self.x_rows * x_factors)[:, :, None]
        steps = np.zeros((len(scores), settings.n_components + 1, len(y.mean)))
        steps[:, 0], steps[:, 1 : whole.count + 1] = -self.y_rows * y.scale, scores * response
        errors = np.abs(steps.cumsum(axis=1)) * distance[:, :, None]
        drift = distance * self.weights / whole.total
        x_mean = x.mean - drift * self.x_rows * x.scale
        y_mean = y.mean - drift * self.y_rows * y.scale
        projection = state.rotations * (x_factors * x.factors)[:, None]

        tests = [
            x_is_kept,
            y_is_kept,
            self.c[:, 0] < 1 / _LEAST_SHARE,
            (self.c * scores[:, :, 0] ** 2 < 1 / _LEAST_SHARE).all(axis=1),
            _is_clear_of_rounding(state, y.norms * y_factors) & is_complete,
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


class _Downdated:
    """The `Operator` of the matrices (I - b qq') X diag(factors), one for each row of q."""

    def __init__(self, whole: _Whole, factors: Array, q: Array, bq: Array) -> None:
        self.X, self.factors = whole.X, factors[:, None]
        self.q, self.bq = q[:, :, None], bq[:, None]
        self.norms, self.noise = whole.x.norms * self.factors, whole.x.noise * self.factors

    def downdated(self, vectors: Array) -> Array:
        """Multiplied by I - b qq'."""
        return vectors - (vectors @ self.q) * self.bq

    def to_scores(self, directions: Array) -> Array:
        return self.downdated(_as_one_product(directions * self.factors, self.X.T))

    def to_columns(self, vectors: Array) -> Array:
        return _as_one_product(self.downdated(vectors), self.X) * self.factors


def _as_one_product(stack: Array, matrix: Array) -> Array:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)


def _is_clear_of_rounding(state: Extraction, y_norms: Array) -> Array:
    """Which folds were far from running out of rank or covariance; the loop stops only for all."""
    found = np.s_[:, : state.found]
    lengths, explained = state.lengths[found][..., 0], row_squares(state.y_loadings[found]) ** 0.5
    shortest = np.minimum(lengths, row_squares(state.rotations[found]) ** -0.5)
    has_rank = shortest > 4 * state.X.noise.max(axis=-1)
    x_size = row_squares(state.X.norms) ** 0.5
    y_size = row_squares(y_norms)[:, None] ** 0.5
    has_covariance = explained * lengths > 64 * EPS * y_norms.shape[1] ** 0.5 * x_size * y_size
    # Once the covariance is used up any direction will do, provided that it predicts nothing.
    is_idle = explained < _NEGLIGIBLE * y_size
    return (has_rank & (has_covariance | is_idle)).all(axis=1)
