"""The loops over the rows. Empty `weights` stand for ones; unsigned indices are quicker."""

import numpy as np

from ..._runtime import Array, kernel


@kernel()
def add_by_level(codes: Array, values: Array, centre: float, weights: Array, sums: Array) -> float:
    """Add w (value - centre) to each row's level. Returns the sum of w (value - centre)^2."""
    # Equal terms round the same way, so long sums are made in two stages.
    length, squares = max(4096, 64 * len(sums)), 0.0
    for start in range(0, len(codes), length):
        part = np.zeros(len(sums)) if length < len(codes) else sums
        for i in range(np.uint64(start), np.uint64(min(start + length, len(codes)))):
            value = values[i] - centre
            weighted = value * weights[i] if len(weights) else value
            part[np.uint64(codes[i])] += weighted
            squares += weighted * value
        if length < len(codes):
            sums += part
    return squares


@kernel()
def subtract_levels(
    codes: tuple[Array, ...], effects: tuple[Array, ...], values: Array, centre: float, out: Array
) -> None:
    """Each value less the centre and its level's effect in each factor."""
    for i in range(len(values)):
        residual = values[i] - centre
        for f in range(len(codes)):
            residual -= effects[f][np.uint64(codes[f][i])]
        out[i] = residual


@kernel()
def tabulate(
    first: Array, second: Array, weights: Array, size: int, starts: Array, columns: Array
) -> Array:
    """Fill the zeros `starts` and `columns` of a CSR table of the cells' weights, and return those.

    The rows are sorted by counting; then equal cells are joined. `size` is that of `second`.
    """
    for code in first:
        starts[np.uint64(code + 1)] += 1
    for level in range(1, len(starts)):
        starts[level] += starts[level - 1]
    free, cells = starts.copy(), np.empty(len(first))
    for i in range(len(first)):
        at = np.uint64(free[np.uint64(first[i])])
        free[np.uint64(first[i])] += 1
        columns[at], cells[at] = second[i], weights[i] if len(weights) else 1.0
    places, count = np.full(size, -1), 0
    for level in range(len(starts) - 1):
        begin, starts[level] = starts[level], count
        for i in range(np.uint64(begin), np.uint64(free[level])):
            column = np.uint64(columns[i])
            if places[column] >= starts[level]:
                cells[np.uint64(places[column])] += cells[i]
            else:
                columns[np.uint64(count)], cells[np.uint64(count)] = columns[i], cells[i]
                places[column] = count
                count += 1
    starts[-1] = count
    return cells[:count]


@kernel()
def find_roots(first: Array, second: Array, size_first: int, size_second: int) -> Array:
    """For each level of either factor, the lowest level of `second` in its component, or -1.

    It is union and find, with paths halved, on the levels of `second` alone.
    """
    roots = np.full(size_first + size_second, -1)
    neighbour, parent = roots[:size_first], np.arange(size_second)
    for i in range(len(first)):
        a, b = neighbour[np.uint64(first[i])], np.int64(second[i])
        roots[size_first + b] = 0
        if a < 0:
            neighbour[np.uint64(first[i])] = b
        elif parent[np.uint64(a)] != parent[np.uint64(b)]:
            while parent[a] != a:
                parent[a] = parent[parent[a]]
                a = parent[a]
            while parent[b] != b:
                parent[b] = parent[parent[b]]
                b = parent[b]
            parent[max(a, b)] = min(a, b)
    for level in range(size_second):
        parent[level] = parent[parent[level]]
        if roots[size_first + level] == 0:
            roots[size_first + level] = parent[level]
    for level in range(size_first):
        if neighbour[level] >= 0:
            neighbour[level] = parent[neighbour[level]]
    return roots
