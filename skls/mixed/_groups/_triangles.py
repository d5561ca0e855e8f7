"""Householder's QR of many short groups at once, one group to each lane of the vector unit."""

import numpy as np

from ..._runtime import Array, kernel

_LANES = 64


def triangularize_few(
    columns: Array, order: Array, starts: Array, counts: Array, places: Array,
    heads: Array, bodies: Array,
) -> None:  # fmt: skip
    """`triangularize` by LAPACK, which spares a small fit the start of numba."""
    if not len(order):
        return
    k, q, counts = len(columns), heads.shape[1], counts[order]
    is_row = np.arange(max(counts[-1], q)) < counts[:, None]
    group, row = is_row.nonzero()
    blocks = np.zeros((*is_row.shape, k))
    blocks[is_row] = columns.T[starts[order][group] + row]
    triangles = np.asarray(np.linalg.qr(blocks, mode="r"))
    heads[:, :, order] = triangles[:, :q].T
    group, row = is_row[:, q:k].nonzero()
    bodies[:, places[order][group] + row] = triangles[group, q + row, q:].T


@kernel(reorder_sums=True)
def triangularize(
    columns: Array, order: Array, starts: Array, counts: Array, places: Array,
    heads: Array, bodies: Array,
) -> None:  # fmt: skip
    """Fill `heads` and `bodies` for the groups in `order`, which rise in size.

    Group g has `counts[g]` rows from `starts[g]` in `columns`, and its body goes to `places[g]`.
    """
    k, q = len(columns), heads.shape[1]
    products, scales, pivots = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for first in range(0, len(order), _LANES):
        lanes = min(_LANES, len(order) - first)
        height = counts[order[first + lanes - 1]]
        block = np.zeros((k, height, lanes))  # rows of zeros pad the shorter groups, and stay zero
        for lane in range(lanes):
            start, count = starts[order[first + lane]], counts[order[first + lane]]
            for m in range(k):
                for i in range(count):
                    block[m, i, lane] = columns[m, np.uint64(start + i)]
        for j in range(min(height - 1, k)):
            for m in range(j, k):
                for lane in range(lanes):
                    products[lane] = 0.0
                for i in range(j, height):
                    left, right = block[j, i], block[m, i]
                    for lane in range(lanes):
                        products[lane] += left[lane] * right[lane]
                if m == j:  # turn the column into its reflector
                    top = block[j, j]
                    for lane in range(lanes):
                        pivots[lane] = -np.copysign(np.sqrt(products[lane]), top[lane])
                        size = products[lane] - pivots[lane] * top[lane]
                        scales[lane] = 1 / size if size > 1e-290 else 0.0
                        top[lane] -= pivots[lane]
                    continue
                for i in range(j, height):
                    left, right = block[j, i], block[m, i]
                    for lane in range(lanes):
                        right[lane] -= products[lane] * scales[lane] * left[lane]
            for lane in range(lanes):
                block[j, j, lane] = pivots[lane]
        for lane in range(lanes):
            g = order[first + lane]
            for m in range(k):
                stop = min(counts[g], m + 1)
                for i in range(min(stop, q)):
                    heads[m, i, np.uint64(g)] = block[m, i, lane]
                for i in range(q, stop):
                    bodies[np.uint64(m - q), np.uint64(places[g] + i - q)] = block[m, i, lane]
