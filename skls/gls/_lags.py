"""For each time gap, a few rows that stand for the rows `[1 X y]` beside their predecessors."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, NonFiniteError
from ..covariance import Layout
from ..linalg._internal import shifted_triangle, summarize_parts, upper_triangle


class Lags(NamedTuple):
    """The lists begin with the groups' first rows, whose predecessors are zero."""

    shift: Array
    now: list[Array]
    before: list[Array]
    counts: list[int]


def long_lags(X: Array, Y: Array, layout: Layout, intercept: bool) -> Lags:
    """By one pass for each gap, which copies no rows."""
    heads = summarize_parts([X[layout.starts], Y[layout.starts]], None, intercept, 1)
    pairs = []
    for gap in layout.distinct_gaps:
        alone = len(layout.starts) == len(layout.distinct_gaps) == 1
        chosen = None if alone else (layout.gaps[1:] == gap).astype(np.float64)
        pairs.append(summarize_parts([X[1:], Y[1:], X[:-1], Y[:-1]], chosen, intercept, 0))
    k = len(heads.shift)
    shift = max([heads, *pairs], key=lambda summary: summary.n_rows).shift[:k]
    triangles = [shifted_triangle(pair, np.r_[shift, shift]) for pair in pairs]
    earlier = np.r_[: int(intercept), intercept + k : intercept + 2 * k]
    return Lags(
        shift,
        [shifted_triangle(heads, shift)] + [t[:, : intercept + k] for t in triangles],
        [0 * heads.triangle] + [t[:, earlier] for t in triangles],
        [summary.n_rows for summary in (heads, *pairs)],
    )


def short_lags(X: Array, Y: Array, layout: Layout, intercept: bool) -> Lags:
    """By Householder's reflections of all the rows at once."""
    rows = np.concatenate([np.ones((len(X), int(intercept))), X, Y], axis=1, dtype=np.float64)
    k, shift = rows.shape[1], np.zeros(X.shape[1] + 1)
    if intercept:
        with np.errstate(over="ignore", invalid="ignore"):
            # Measured from one row, the shift of a constant column is that constant exactly.
            shift = rows[0, 1:] + np.full(len(X), 1 / len(X)) @ (rows[:, 1:] - rows[0, 1:])
            rows[:, 1:] -= shift
    if not np.isfinite(rows).all():
        raise NonFiniteError("The rows contain NaN or infinity, or overflow float64.")
    heads = upper_triangle(rows[layout.starts])
    lags = Lags(shift, [heads], [np.zeros(heads.shape)], [len(layout.starts)])
    pairs = np.concatenate([rows[1:], rows[:-1]], axis=1)
    for gap in layout.distinct_gaps:
        chosen = pairs[layout.gaps[1:] == gap]
        triangle = upper_triangle(chosen)
        lags.now.append(triangle[:, :k])
        lags.before.append(triangle[:, k:])
        lags.counts.append(len(chosen))
    return lags
