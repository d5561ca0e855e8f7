"""The loops of the sparse Cholesky factor.

Column j of the sparse part holds its diagonal at `starts[j]`, and then its other entries, whose
rows rise in `rows`. Later columns form a dense square, whose upper triangle is used, in C order.
"""

import numpy as np

from ..._runtime import Array, kernel


@kernel()
def find_pattern(slots: Array, size: int, n_first: int, most: int) -> tuple[Array, Array]:
    """`starts` and `rows` for I + Z'Z, where row i of Z has entries in the rising `slots[i]`.

    A column's pattern is that of the rows of Z that begin in it, and of its children. After the
    `n_first` columns, the sparse part ends at the first that is long beside the rest.
    """
    n, width = slots.shape
    head, following = np.full(size, -1), np.empty(n, dtype=np.int64)
    for i in range(n):
        following[i], head[slots[i, 0]] = head[slots[i, 0]], i
    child, sibling, mark = np.full(size, -1), np.empty(size, dtype=np.int64), np.full(size, -1)
    starts, found = np.zeros(size + 1, dtype=np.int64), np.empty(size, dtype=np.int32)
    rows = np.empty(4 * size, dtype=np.int32)
    for j in range(size):
        found[0], mark[j], count, i, c = j, j, 1, head[j], child[j]
        while i >= 0:
            for a in range(1, width):
                if mark[slots[i, a]] != j:
                    mark[slots[i, a]], found[count] = j, slots[i, a]
                    count += 1
            i = following[i]
        while c >= 0:
            for at in range(starts[c] + 1, starts[c + 1]):
                if mark[rows[at]] != j:
                    mark[rows[at]], found[count] = j, rows[at]
                    count += 1
            c = sibling[c]
        if j >= n_first and (8 * count > size - j or count > most):
            return starts[: j + 1], rows[: starts[j]]
        starts[j + 1] = starts[j] + count
        if starts[j + 1] > len(rows):
            longer = np.empty(2 * starts[j + 1], dtype=np.int32)
            longer[: starts[j]] = rows[: starts[j]]
            rows = longer
        found[:count].sort()
        rows[starts[j] : starts[j + 1]] = found[:count]
        if count > 1:
            sibling[j], child[found[1]] = child[found[1]], j
    return starts, rows[: starts[size]]


@kernel()
def find_places(slots: Array, starts: Array, rows: Array, size: int, places: Array) -> None:
    """Where each pair of a row's slots is stored, in the order of `np.triu_indices`."""
    n_sparse, width = len(starts) - 1, slots.shape[1]
    for i in range(len(slots)):
        pair = 0
        for a in range(width):
            j = np.int64(slots[i, a])
            for b in range(a, width):
                if j >= n_sparse:
                    places[i, pair] = (
                        len(rows) + (j - n_sparse) * (size - n_sparse) + slots[i, b] - n_sparse
                    )
                else:
                    low, high = starts[j], starts[j + 1] - 1
                    while b > a and low < high:
                        middle = (low + high) // 2
                        if rows[middle] < slots[i, b]:
                            low = middle + 1
                        else:
                            high = middle
                    places[i, pair] = low
                pair += 1


@kernel()
def add_products(z: Array, places: Array, values: Array) -> None:
    """Add Z'Z."""
    for i in range(len(z)):
        pair = 0
        for a in range(z.shape[1]):
            for b in range(a, z.shape[1]):
                values[np.uint64(places[i, pair])] += z[i, a] * z[i, b]
                pair += 1


@kernel()
def times_entries(z: Array, places: Array, values: Array, out: Array) -> None:
    """Each row of z times the symmetric matrix of the entries at its slots."""
    for i in range(len(z)):
        pair = 0
        for a in range(z.shape[1]):
            for b in range(a, z.shape[1]):
                entry = values[np.uint64(places[i, pair])]
                out[i, a] += entry * z[i, b]
                if b > a:
                    out[i, b] += entry * z[i, a]
                pair += 1


@kernel()
def find_dense_rows(starts: Array, rows: Array, size: int) -> tuple[Array, Array]:
    """The sparse columns' entries in the dense rows, row by row, so that a row stays in the cache.

    Row r has the `tails[firsts[r] : firsts[r + 1]]`: where an entry is, and where its column ends.
    """
    n_sparse = len(starts) - 1
    firsts = np.zeros(size - n_sparse + 1, dtype=np.int64)
    for row in rows:
        if row >= n_sparse:
            firsts[row - n_sparse + 1] += 1
    firsts = np.cumsum(firsts)
    tails, free = np.empty((firsts[-1], 2), dtype=np.int64), firsts.copy()
    for j in range(n_sparse):
        for at in range(starts[j] + 1, starts[j + 1]):
            r = rows[at] - n_sparse
            if r >= 0:
                tails[free[r], 0], tails[free[r], 1] = at, starts[j + 1]
                free[r] += 1
    return firsts, tails


@kernel()
def eliminate(starts: Array, rows: Array, values: Array) -> None:
    """Factor the sparse columns in place."""
    n_sparse = len(starts) - 1
    for j in range(n_sparse):
        own, column = rows[starts[j] : starts[j + 1]], values[starts[j] : starts[j + 1]]
        pivot = np.sqrt(max(column[0], 1.0))  # at least one, whatever the rounding
        column[0] = pivot
        for a in range(1, len(own)):
            column[a] /= pivot
        for a in range(1, len(own)):
            if own[a] >= n_sparse:
                break
            at = starts[own[a]]
            for b in range(a, len(own)):
                while rows[at] != own[b]:
                    at += 1
                values[at] -= column[a] * column[b]


@kernel()
def complement(
    firsts: Array, tails: Array, rows: Array, factor: Array, dense: Array, n_sparse: int
) -> None:
    """Subtract ll' from `dense` for each sparse column l, which leaves the Schur complement."""
    for r in range(len(dense)):
        target = dense[r]
        for t in range(firsts[r], firsts[r + 1]):
            entry = factor[tails[t, 0]]
            for at in range(np.uint64(tails[t, 0]), np.uint64(tails[t, 1])):
                target[np.uint64(rows[at] - n_sparse)] -= entry * factor[at]


@kernel(reorder_sums=True)
def times_dense(
    firsts: Array, tails: Array, rows: Array, factor: Array, dense: Array, n_sparse: int, out: Array
) -> None:
    """Add the symmetric `dense` times each sparse column's part in the dense rows."""
    for r in range(len(dense)):
        source = dense[r]
        for t in range(firsts[r], firsts[r + 1]):
            entry = factor[tails[t, 0]]
            total = source[r] * entry
            for at in range(np.uint64(tails[t, 0] + 1), np.uint64(tails[t, 1])):
                value = source[np.uint64(rows[at] - n_sparse)]
                total += value * factor[at]
                out[at] += value * entry
            out[tails[t, 0]] += total


@kernel(reorder_sums=True)
def invert_back(starts: Array, rows: Array, factor: Array, inverse: Array) -> None:
    """Takahashi's recurrence: the inverse on the sparse pattern, after `times_dense` began it.

    With l a column of L over its pivot d: inverse[:, j] = -inverse l, and the diagonal entry is
    1 / d^2 + l' inverse l.
    """
    n_sparse = len(starts) - 1
    for j in range(n_sparse - 1, -1, -1):
        own, column = rows[starts[j] : starts[j + 1]], factor[starts[j] : starts[j + 1]]
        out = inverse[starts[j] : starts[j + 1]]
        for a in range(1, len(own)):
            if own[a] >= n_sparse:
                break
            at, entry = starts[own[a]], column[a]
            total = inverse[at] * entry
            for b in range(a + 1, len(own)):
                while rows[at] != own[b]:
                    at += 1
                total += inverse[at] * column[b]
                out[b] += inverse[at] * entry
            out[a] += total
        total = 1.0
        for a in range(1, len(own)):
            total += out[a] * column[a]
            out[a] /= -column[0]
        out[0] = total / column[0] ** 2


@kernel(reorder_sums=True)
def substitute(starts: Array, rows: Array, factor: Array, sides: Array, backward: bool) -> None:
    """Solve in place with the sparse columns of L, or of its transpose."""
    n_sparse, k = len(starts) - 1, sides.shape[1]
    for step in range(n_sparse):
        j = n_sparse - 1 - step if backward else step
        scale = 1 / factor[starts[j]]
        if backward:
            for at in range(starts[j] + 1, starts[j + 1]):
                for m in range(k):
                    sides[j, m] -= factor[at] * sides[np.uint64(rows[at]), m]
        for m in range(k):
            sides[j, m] *= scale
        if not backward:
            for at in range(starts[j] + 1, starts[j + 1]):
                for m in range(k):
                    sides[np.uint64(rows[at]), m] -= factor[at] * sides[j, m]


@kernel()
def inverse_forms(
    starts: Array, rows: Array, factor: Array, dense: Array, slots: Array, z: Array, out: Array
) -> None:
    """z' inverse z for rows with entries in any slots; -1 is none.

    `dense` is the inverse's part.
    """
    n_sparse = len(starts) - 1
    work, marked = np.zeros(n_sparse + len(dense)), np.zeros(n_sparse + len(dense), dtype=np.bool_)
    waiting, reached = np.empty(len(work), dtype=np.int64), np.empty(len(work), dtype=np.int64)
    for i in range(len(slots)):
        count = n_reached = 0
        for a in range(slots.shape[1]):
            if slots[i, a] >= 0:
                work[slots[i, a]], marked[slots[i, a]], waiting[count] = z[i, a], True, slots[i, a]
                count += 1
        while count:
            least = np.argmin(waiting[:count])
            j = waiting[least]
            if j >= n_sparse:
                n_reached = count
                reached[:count] = np.sort(waiting[:count])
                break
            count -= 1
            waiting[least] = waiting[count]
            value, work[j], marked[j] = work[j] / factor[starts[j]], 0.0, False
            out[i] += value**2
            for at in range(starts[j] + 1, starts[j + 1]):
                work[rows[at]] -= factor[at] * value
                if not marked[rows[at]]:
                    marked[rows[at]], waiting[count] = True, rows[at]
                    count += 1
        for a in range(n_reached):
            j, total = reached[a], 0.0
            for b in range(a + 1, n_reached):
                total += dense[j - n_sparse, reached[b] - n_sparse] * work[reached[b]]
            out[i] += work[j] * (2 * total + dense[j - n_sparse, j - n_sparse] * work[j])
            work[j], marked[j] = 0.0, False
