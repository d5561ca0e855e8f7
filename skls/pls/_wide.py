"""PLS when columns outnumber rows. No array here has two sides of the columns' length."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..linalg._arrays import Array, NonFiniteError, column_norms, norm, rounding_level
from ..linalg._cholesky import pivoted_cholesky
from ..linalg._rank import thin_svd
from ..linalg._threads import map_reduce, map_threads, serial_blas, split_range
from ._components import Components, extract
from ._model import Model, Settings, residual_spread
from ._scaling import Scaling
from ._tall import survives_squaring

_SMALL = 50_000  # entries of X below which cross-products save nothing


class _Fitted(NamedTuple):
    x: Scaling
    components: Components
    spread: tuple[float, float]
    weighted_scores: Array


def fit_wide(
    X: Array, Y: Array, weights: Array | None, settings: Settings
) -> tuple[Model, Array | None]:
    """Fit on XX' while that is accurate, and otherwise on the standardised data.

    Without weights the training rows' scores come at no cost, and are returned too.
    """
    columns = _Standardizer(weights, *X.shape)
    y, Y = columns.standardize(Y, settings.scale_y)
    count = min(settings.n_components, columns.n_rows - 1)
    with serial_blas(len(X) < 1000):
        fitted = _on_kernel(X, Y, columns, count, settings) if X.size > _SMALL else None
    if fitted is None:
        x, X = columns.standardize(X, settings.scale_x)
        components = extract(X, Y, x.noise, count, settings.algorithm)
        fitted = _Fitted(x, components, residual_spread(X, components), X @ components.rotations)
    model = Model(fitted.x, y, fitted.components, columns.n_rows, columns.total, *fitted.spread)
    return model, fitted.weighted_scores if weights is None else None


class _Standardizer:
    """Centres, scales and weights any block of columns."""

    def __init__(self, weights: Array | None, n_rows: int, n_columns: int) -> None:
        self.roots = None if weights is None else np.sqrt(weights)[:, None]
        weights = np.ones(n_rows) if weights is None else weights
        self.n_rows, self.total = int(np.count_nonzero(weights)), float(weights.sum())
        self.shares, self.origin = weights / self.total, weights.argmax()
        self.rounding = rounding_level(n_columns, n_rows)

    def standardize(self, block: Array, scaled: bool) -> tuple[Scaling, Array]:
        with np.errstate(invalid="ignore", over="ignore"):
            # Measured from one row, a constant column is exactly zero.
            values = np.subtract(block, block[self.origin], dtype=np.float64)
            drift = np.einsum("i,ij->j", self.shares, values)
        if not np.isfinite(drift).all():
            raise NonFiniteError("The rows contain NaN or infinity.")
        values -= drift
        if self.roots is not None:
            values *= self.roots
        mean = block[self.origin] + drift
        scaling = Scaling.of(mean, column_norms(values), self.total, scaled, self.rounding)
        values *= scaling.factors
        return scaling, values


def _on_kernel(
    X: Array, Y: Array, columns: _Standardizer, count: int, settings: Settings
) -> _Fitted | None:
    """With XX' = LL', X = LQ' for an orthonormal Q: fit on L, and take the result back by Q."""
    blocks = split_range(0, X.shape[1], max(2**17 // len(X), 256))
    tasks = split_range(0, len(blocks), -(-len(blocks) // 8))

    def products(task: slice) -> tuple[list[Scaling], Array]:
        scalings, kernel = [], np.zeros((len(X), len(X)))
        for block in blocks[task]:
            scaling, values = columns.standardize(X[:, block], settings.scale_x)
            scalings.append(scaling)
            with np.errstate(over="ignore", invalid="ignore"):
                kernel += values @ values.T
        return scalings, kernel

    scalings, kernel = map_reduce(products, tasks, lambda a, b: (a[0] + b[0], a[1] + b[1]))
    x = Scaling(*map(np.concatenate, zip(*(vars(scaling).values() for scaling in scalings))))
    peak = kernel.diagonal().max()
    if not 1e-280 < peak < 1e280:
        return None
    factor, order = pivoted_cholesky(kernel, columns.rounding * peak)
    rank, rows = len(factor), np.ascontiguousarray(factor.T)
    reduced = extract(rows, Y[order], np.full(rank, norm(x.noise)), count, settings.algorithm)
    if not survives_squaring(reduced, np.full(rank, peak**0.5), count):
        return None

    # The three sets of vectors span far fewer dimensions than they have columns.
    stacked = np.hstack([reduced.weights, reduced.rotations, reduced.x_loadings])
    left, values, _ = thin_svd(stacked / column_norms(stacked))
    span = left[:, values > 1e-13]
    duals = np.zeros((len(X), span.shape[1]))
    duals[order[:rank]] = solve_triangular(factor[:, :rank], span)
    if columns.roots is not None:
        duals *= columns.roots
    near_origin = x.is_near_origin(columns.total)

    def expand(block: slice) -> Array:
        if near_origin:
            return duals.T @ X[:, block] - np.outer(duals.sum(axis=0), x.mean[block])
        return duals.T @ (X[:, block] - x.mean[block])

    full = (stacked.T @ span) @ (np.hstack(map_threads(expand, blocks)) * x.factors)
    weights, rotations, loadings = (part.T for part in np.split(full, 3))
    components = replace(reduced, weights=weights, rotations=rotations, x_loadings=loadings)
    signs = components.signs()
    scores = (rows @ reduced.rotations * signs)[np.argsort(order)]
    return _Fitted(x, components.times(signs), residual_spread(rows, reduced), scores)
