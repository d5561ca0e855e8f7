"""The triangle of sparse rows, from their non-zeros."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from ..._runtime import (
    SMALL,
    Array,
    NonFiniteError,
    inverse_power_of_two,
    kernel,
    map_reduce,
    nonzero,
    require_memory,
    serial_blas,
    split_range,
)
from .._factor import Cholesky, new_reducer, pivoted_cholesky, upper_triangle
from ._pack import Packer

TOO_WIDE = "Use fewer columns, or WeightedLSRegressor(solver='lsmr'), which keeps X sparse."
_CROWDED = 0.2  # share of non-zeros from which BLAS on dense blocks is faster
_CLEAR_SHARE = 1e-3  # of a column's square that the others leave, for the normal equations to do
_TWO_TASKS = 2**19  # non-zeros, from which a second thread repays its start
_QUEUE = 1024  # products that are added to the cross-products together
_BLOCK_ROWS, _BLOCK = 2**13, 2**20  # the most rows, and dense entries, of a block


@dataclass(frozen=True)
class SparseRows:
    """A sparse matrix that passes can slice like an array, which gives dense rows."""

    csr: sparse.csr_array  # float64, with sorted indices and no duplicates

    dtype, ndim = np.dtype(np.float64), 2

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.csr.shape

    @property
    def is_worth_keeping(self) -> bool:
        """Whether a pass over the non-zeros beats one over dense blocks."""
        size = self.shape[0] * self.shape[1]
        return size > SMALL and self.csr.nnz < _CROWDED * size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> Array:
        block = _rows_of(self.csr, rows)
        require_memory(block.shape, TOO_WIDE, copies=3)
        return block.toarray()

    def times(self, rows: slice, matrix: Array, shift: Array) -> Array:
        """`(self[rows] - shift) @ matrix`, for which only the shifted columns are made dense."""
        block, moved = _rows_of(self.csr, rows), np.flatnonzero(shift)
        if len(moved) > _CROWDED * len(shift):
            return (block.toarray() - shift) @ matrix
        values = np.where(shift[block.indices] == 0, block.data, 0.0)
        others = sparse.csr_array((values, block.indices, block.indptr), block.shape)
        return others @ matrix + (block[:, moved].toarray() - shift[moved]) @ matrix[moved]


def _rows_of(X: sparse.csr_array, rows: slice | Array) -> sparse.csr_array:
    """`X[rows]`. scipy would test each entry of a slice for its column."""
    if not isinstance(rows, slice) or rows.step is not None:
        return X[rows]
    start, stop, _ = rows.indices(X.shape[0])
    starts = X.indptr[start : stop + 1]
    at = slice(starts[0], starts[-1])
    return sparse.csr_array(
        (X.data[at], X.indices[at], starts - at.start), (stop - start, X.shape[1])
    )


def sparse_triangle(
    parts: Sequence[Any], weights: Array | None, intercept: bool, n_targets: int, method: str
) -> tuple[Array, Array, str]:
    """The triangle of `[1 parts...]`, its shift, and the method. The first part is `SparseRows`.

    `method` is "cholesky", or "auto", which reflects the columns that Cholesky cannot tell apart.
    """
    n_columns = intercept + sum(part.shape[1] for part in parts)
    require_memory((n_columns, n_columns), TOO_WIDE, copies=8)
    rows = _SplitRows(parts[0].csr, parts[1:], weights, intercept)
    with serial_blas():
        gram = rows.cross_products()
        cholesky = Cholesky.of(gram, len(parts[0]), n_targets)
        triangle = cholesky.triangle() if method == "cholesky" else cholesky.safe_triangle()
        if triangle is None:
            return rows.unscale(_reflected_triangle(rows, gram)), rows.shift, "householder"
    return rows.unscale(triangle), rows.shift, "cholesky"


class _SomeColumns:
    """Some columns of a sparse matrix, as a part for the packer: its slices are dense rows."""

    def __init__(self, X: sparse.csr_array, columns: Array) -> None:
        self._X, self.shape = X, (X.shape[0], len(columns))
        self._places = np.full(X.shape[1], len(columns), dtype=np.uint64)
        self._places[columns] = np.arange(len(columns))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> Array:
        X = self._X
        chosen = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        block = np.zeros((len(chosen), self.shape[1] + 1))  # the last column takes all others
        if self.shape[1]:
            _scatter(X.indptr, X.indices, X.data, chosen, self._places, block)
        return block[:, :-1].copy()


class _SplitRows:
    """A = `[1 X others]`, weighted and scaled, as sparse columns beside a few dense ones.

    A column that is zero in half the rows, by weight, has a mean within one deviation of zero, so
    it needs no shift. Fuller ones are packed and shifted with the ones and the other parts.
    """

    def __init__(
        self, X: sparse.csr_array, others: Sequence[Array], weights: Array | None, intercept: bool
    ) -> None:
        n, p = X.shape
        shares = np.ones(n) if weights is None else weights / weights.max()
        filled, peaks = np.zeros(p), np.zeros(p)
        if not _survey(X.indptr, X.indices, X.data, shares, filled, peaks):
            raise NonFiniteError("The rows contain NaN or infinity.")
        full = np.flatnonzero(filled > shares.sum() / 2)
        packed: list[Any] = [_SomeColumns(X, full), *others]
        self.X, self.packer = X, Packer(packed, weights, intercept)
        self.n_columns = self.packer.n_columns + p - len(full)
        first = int(intercept)
        #: Where the columns of X, and the packed ones, stand in A.
        self.own = slice(first, first + p)
        self.packed = np.r_[:first, first + full, first + p : self.n_columns]
        #: Of the columns of X; zero for those that are packed.
        self.sparse_scale = inverse_power_of_two(peaks)
        self.sparse_scale[full] = 0
        self.scale, shift = np.ones(self.n_columns), np.zeros(self.n_columns)
        self.scale[self.own] = self.sparse_scale
        self.scale[self.packed[first:]] = self.packer.scale
        shift[self.packed[first:]] = self.packer.shift
        self.shift = shift[first:]

    def cross_products(self) -> Array:
        """The upper triangle of A'A. Long sums go block by block, which keeps their digits."""
        X, k = self.X, self.n_columns
        n_tasks = 2 if X.nnz > max(_TWO_TASKS, k**2) else 1
        tasks = split_range(0, X.shape[0], -(-X.shape[0] // n_tasks))
        gram, mixed, squares = map_reduce(self._sums, tasks, lambda a, b: list(map(iadd, a, b)))
        np.fill_diagonal(gram[self.own, self.own], squares)
        for j, column in zip(self.packed, mixed.T):
            gram[:j, j], gram[j, j:] = column[:j], column[j:]
        return gram

    def times(self, matrix: Array) -> Iterator[Array]:
        """A @ matrix, in blocks of rows."""
        for own, block in self._both_parts(matrix.shape[1]):
            yield own @ matrix[self.own] + block @ matrix[self.packed]

    def normal_product(self, matrix: Array) -> Array:
        """A'(A @ matrix), in which the cancellation happens before anything is squared."""
        result = np.zeros(matrix.shape)
        for own, block in self._both_parts(matrix.shape[1]):
            product = own @ matrix[self.own] + block @ matrix[self.packed]
            result[self.own] += own.T @ product
            result[self.packed] += block.T @ product
        return result

    def unscale(self, triangle: Array) -> Array:
        """Bring a triangle of A back to the units of the data and the weights."""
        return self.packer.unscale(triangle, self.scale[self.own.start :])

    def _sums(self, task: slice) -> list[Array]:
        """Products of the sparse columns with each other, of all with the packed, and squares."""
        X, width = self.X, len(self.packed)
        gram = np.zeros((self.n_columns, self.n_columns))
        mixed, squares = np.zeros((self.n_columns, width)), np.zeros(X.shape[1])
        for rows, factors, block in self._blocks(task, width):
            starts = X.indptr[rows.start : rows.stop + 1]
            entries = starts, X.indices, X.data, self.sparse_scale, factors
            sums = _add_products(*entries, block, gram, self.own.start)
            mixed[self.own] += sums[:, :-1]
            mixed[self.packed] += block.T @ block
            squares += sums[:, -1]
        return [gram, mixed, squares]

    def _blocks(self, task: slice, width: int) -> Iterator[tuple[slice, Array, Array]]:
        """Some rows, the roots of their weights, and their packed columns."""
        size = min(_BLOCK_ROWS, max(_BLOCK // max(width, len(self.packed), 1), 256))
        buffer = np.zeros((size, len(self.packed)))
        for rows in split_range(task.start, task.stop, size):
            factors = np.sqrt(self.packer.block_weights(rows))
            yield rows, factors, self.packer.pack(rows, factors, buffer, by_row=True)

    def _both_parts(self, width: int) -> Iterator[tuple[sparse.csr_array, Array]]:
        for rows, factors, block in self._blocks(slice(0, self.X.shape[0]), width):
            own = _rows_of(self.X, rows)
            values = np.repeat(factors, np.diff(own.indptr)) * own.data
            values *= self.sparse_scale[own.indices]
            yield sparse.csr_array((values, own.indices, own.indptr), own.shape), block


def _reflected_triangle(rows: _SplitRows, gram: Array) -> Array:
    """Cholesky for the clearly independent columns S, and Householder for what they leave of D.

    With D = S B + E and S'E = 0, the triangle of [S D] is [R_S, R_S B; 0, R_E]. E comes from the
    rows, so a dependency keeps the digits that the rank rule needs. One pass corrects B, and a
    second reflects E, which is as narrow as the doubtful columns are few.
    """
    k, norms = len(gram), nonzero(np.sqrt(gram.diagonal()))
    factor, order = pivoted_cholesky(gram / norms / norms[:, None], _CLEAR_SHARE)
    factor *= norms[order]
    rank, stacked = len(factor), np.zeros((k, k), order="F")
    has_length = gram.diagonal()[order[rank:]] > 0
    clear, doubtful, root = order[:rank], order[rank:][has_length], factor[:, :rank]
    stacked[:rank, clear] = root
    if len(doubtful):
        residual = np.zeros((k, len(doubtful)))  # A times this is E
        residual[doubtful, np.arange(len(doubtful))] = 1
        residual[clear] = -cho_solve((root, False), root.T @ factor[:, rank:][:, has_length])
        residual[clear] -= cho_solve((root, False), rows.normal_product(residual)[clear])
        reducer = new_reducer("householder", rows.X.shape[0], len(doubtful), 0)
        for block in rows.times(residual):
            reducer.add(np.asfortranarray(block), np.ones(len(block)))
        stacked[:rank, doubtful] = -root @ residual[clear]
        stacked[rank : rank + len(doubtful), doubtful] = reducer.triangle()
    return upper_triangle(stacked)  # undoes the pivoting


@kernel()
def _survey(
    starts: Array, columns: Array, values: Array, weights: Array, filled: Array, peaks: Array
) -> bool:
    """Each column's weight of non-zero rows and its largest entry there; whether all are finite."""
    finite = True
    for i in range(len(weights)):
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j, size = np.uint64(columns[at]), abs(values[at])
            finite &= size < np.inf
            if weights[i] > 0:
                filled[j] += weights[i]
                peaks[j] = max(peaks[j], size)
    return finite


@kernel()
def _scatter(
    starts: Array, columns: Array, values: Array, rows: Array, places: Array, block: Array
) -> None:
    """Write the entries of `rows` into `block`, each at its column's place."""
    for i in range(len(rows)):
        for at in range(np.uint64(starts[rows[i]]), np.uint64(starts[rows[i] + 1])):
            block[i, places[np.uint64(columns[at])]] = values[at]


@kernel()
def _add_products(
    starts: Array,
    columns: Array,
    values: Array,
    scale: Array,
    factors: Array,
    block: Array,
    gram: Array,
    first: int,
) -> Array:
    """Add the sparse columns' products above the diagonal of `gram`, where they start at `first`.

    Returns each one's products with the columns of `block`, and then with itself. The products
    queue up, because in a loop of their own their cache misses in `gram` overlap.
    """
    width, sums = np.uint64(block.shape[1]), np.zeros((len(scale), block.shape[1] + 1))
    used, entries = np.empty(len(scale), dtype=np.uint64), np.empty(len(scale))
    places, products = np.empty(_QUEUE + len(scale), dtype=np.uint64), np.empty(_QUEUE + len(scale))
    flat, order, one, queued = gram.reshape(-1), np.uint64(len(gram)), np.uint64(1), np.uint64(0)
    corner = np.uint64(first) * (order + one)
    for i in range(len(factors)):
        count = np.uint64(0)
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint64(columns[at])
            entry = values[at] * factors[i] * scale[j]
            used[count], entries[count] = j, entry
            count += np.uint64(entry != 0)
        for a in range(count):
            j, entry = used[a], entries[a]
            for m in range(width):
                sums[j, m] += entry * block[i, m]
            sums[j, width] += entry * entry
            for b in range(np.uint64(a) + one, count):
                places[queued], products[queued] = corner + j * order + used[b], entry * entries[b]
                queued += one
            if queued >= _QUEUE:
                for q in range(queued):
                    flat[places[q]] += products[q]
                queued = np.uint64(0)
    for q in range(queued):
        flat[places[q]] += products[q]
    return sums
