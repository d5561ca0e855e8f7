"""The smallest set of dependent columns, for a message that says what to drop."""

from itertools import combinations
from math import comb

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._runtime import Array, column_norms
from ._rank import RowSpace, thin_svd

_MAX_SUBSETS = 5000  # of one size; finding the smallest set is NP-hard in general
_MAX_SURPLUS = 200  # columns beyond the rank that are searched


def smallest_dependence(space: RowSpace) -> tuple[Array, Array]:
    """Columns of which none can be spared, and the weights of their combination that is zero.

    Each column outside a pivoted basis depends on some columns of the basis. The least of those
    sets bounds the size, and all smaller ones are then tried, as long as they are few.
    """
    dead = np.flatnonzero(~space.basis.any(axis=1))
    if dead.size:
        return dead[:1], np.ones(1)
    aliased = _candidates(space)[: space.basis.shape[1] + _MAX_SURPLUS]
    lengths = column_norms(space.basis[aliased].T)
    triangle, order = qr(space.basis[aliased].T / lengths, mode="r", pivoting=True)
    tolerance = max(space.tolerance, 1e-8)
    rank = int((np.abs(triangle.diagonal()) > tolerance).sum())
    columns, best = triangle[:rank], np.arange(len(aliased))
    if 0 < rank < len(aliased):
        used = np.abs(solve_triangular(columns[:, :rank], columns[:, rank:])) > tolerance
        sparsest = used.sum(axis=0).argmin()
        best = np.r_[np.flatnonzero(used[:, sparsest]), rank + sparsest]
    if len(aliased) > rank + 1:
        best = _smaller_set(columns, best, tolerance)
    best = best[np.argsort(order[best])]
    weights = thin_svd(columns[:, best], full=True)[2][-1] / lengths[order[best]]
    members = aliased[order[best]]
    return members, weights * (space.noise[members].min() / space.noise[members])


def _candidates(space: RowSpace) -> Array:
    """The aliased columns. Of the sets that hold one dependency each, only the least is kept."""
    is_candidate, outside = ~space.contains_axes(), 1 - column_norms(space.basis.T) ** 2
    single = [own for own in space.aliased_sets() if abs(outside[own].sum() - 1) < 1e-6]
    for own in sorted(single, key=len)[1:]:
        is_candidate[own] = False
    return np.flatnonzero(is_candidate)


def _smaller_set(columns: Array, best: Array, tolerance: float) -> Array:
    """The first dependent set of unit columns that is smaller than `best`, or else `best`."""
    count = columns.shape[1]
    cosines = np.abs(np.triu(columns.T @ columns, 1))
    pair = np.array(np.unravel_index(cosines.argmax(), cosines.shape))
    if len(best) > 2 and thin_svd(columns[:, pair])[1][-1] < tolerance:
        return pair
    for size in range(3, len(best)):
        if comb(count, size) > _MAX_SUBSETS:
            break
        subsets = np.array(list(combinations(range(count), size)))
        least = np.linalg.svd(columns.T[subsets], compute_uv=False)[:, -1]
        if least.min() < tolerance:
            return subsets[least.argmin()]
    return best
