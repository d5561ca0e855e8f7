"""PLS through XX', when columns outnumber rows. No array has two sides of the columns' length."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._runtime import (
    Array,
    add_cross_products,
    column_norms,
    map_reduce,
    map_threads,
    norm,
    rounding_level,
    split_range,
)
from ..linalg._internal import pivoted_cholesky
from ._column_blocks import BlockStandardizer
from ._components import Matrix, extract
from ._model import Model, Settings, residual_spread
from ._scaling import Scaling, count_rows, standardize


def fit_kernel(
    X: Array, Y: Array, weights: Array | None, settings: Settings
) -> tuple[Model, Array] | None:
    """With XX' = LL', X = LQ' for an orthonormal Q: fit on L, and take the result back by Q.

    Returns the model and the weighted rows' scores, or None if the squares cost too many digits.
    """
    n_rows, total = count_rows(len(X), weights)
    rounding = rounding_level(X.shape[1], len(X))
    y, Y = standardize(Y, weights, settings.scale_y, rounding)
    count = min(settings.n_components, n_rows - 1)
    blocks = split_range(0, X.shape[1], max(2**17 // len(X), 256))
    by_blocks = BlockStandardizer(weights, len(X), rounding)
    tasks = split_range(0, len(blocks), -(-len(blocks) // 4))

    def products(task: slice) -> tuple[list[Scaling], Array]:
        scalings, kernel = [], np.zeros((len(X), len(X)))
        for block in blocks[task]:
            scaling, values = by_blocks(X, settings.scale_x, block)
            scalings.append(scaling)
            add_cross_products(kernel, values.T)
        return scalings, kernel

    scalings, kernel = map_reduce(products, tasks, lambda a, b: (a[0] + b[0], a[1] + b[1]))
    x = Scaling(*map(np.concatenate, zip(*(vars(scaling).values() for scaling in scalings))))
    peak = kernel.diagonal().max()
    if not 1e-280 < peak < 1e280:
        return None
    factor, order = pivoted_cholesky(kernel, rounding * peak)
    rank, rows = len(factor), np.ascontiguousarray(factor.T)
    matrix = Matrix(rows, column_norms(rows), np.full(rank, norm(x.noise)))
    reduced = extract(matrix, Y[order], count, settings.algorithm)
    if not reduced.survive_squaring(np.full(rank, peak**0.5), count):
        return None

    # The three sets of vectors span far fewer dimensions than they have columns.
    stacked = np.hstack([reduced.weights, reduced.rotations, reduced.x_loadings])
    left, triangle, _ = qr(stacked / column_norms(stacked), mode="economic", pivoting=True)
    span = left[:, np.abs(triangle.diagonal()) > 1e-13]
    duals = np.zeros((len(X), span.shape[1]))
    duals[order[:rank]] = solve_triangular(factor[:, :rank], span, check_finite=False)
    if weights is not None:
        duals *= np.sqrt(weights)[:, None]
    near_origin, factors, mix = x.is_near_origin(total), x.factors, stacked.T @ span
    full = np.empty((len(mix), X.shape[1]))

    def expand(block: slice) -> None:
        if near_origin:
            part = duals.T @ X[:, block] - np.outer(duals.sum(axis=0), x.mean[block])
        else:
            part = duals.T @ (X[:, block] - x.mean[block])
        np.matmul(mix, part * factors[block], out=full[:, block])

    parts = split_range(0, X.shape[1], 4 * (blocks[0].stop + 1))
    jobs: list[Callable[[], Any]] = [partial(expand, at) for at in parts]
    jobs.insert(0, partial(residual_spread, rows, reduced))  # beside the others, to save its time
    spread = map_threads(lambda job: job(), jobs)[0]
    x_weights, rotations, loadings = (part.T for part in np.split(full, 3))
    components = replace(reduced, weights=x_weights, rotations=rotations, x_loadings=loadings)
    signs = components.fix_signs()
    scores = (rows @ reduced.rotations * signs)[np.argsort(order)]
    return Model.of(x, y, components, n_rows, total, spread), scores
