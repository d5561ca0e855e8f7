"""The Cholesky factor of M = I + Z'Z, for a Z with few entries in each row.

Columns are eliminated in their order. They stay sparse while that is cheaper, which for nested
factors is to the end; the remainder is dense, and goes to LAPACK.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._runtime import (
    Array,
    factor_by_panels,
    invert_by_panels,
    map_threads,
    record,
    require_memory,
    split_range,
)
from ._sparse_kernels import (
    add_products,
    complement,
    eliminate,
    find_dense_rows,
    find_pattern,
    find_places,
    inverse_forms,
    invert_back,
    substitute,
    times_dense,
    times_entries,
)

_LONGEST = 500  # of a sparse column after the first ones, as fill would then grow quickly


class SparsePattern:
    """Row i of Z has its entries in the columns `slots[i]`, which rise.

    The `n_first` columns are sparse in any case. `remedy` ends the error for a lack of memory.
    """

    def __init__(self, slots: Array, size: int, n_first: int, remedy: str) -> None:
        self.slots, self.size = slots, size
        self.starts, self.rows = find_pattern(slots, size, n_first, _LONGEST)
        self.n_sparse = len(self.starts) - 1
        self.n_dense = size - self.n_sparse
        require_memory((self.n_dense, self.n_dense), remedy, copies=4)
        self.dense_rows = find_dense_rows(self.starts, self.rows, size)
        shape = len(slots), slots.shape[1] * (slots.shape[1] + 1) // 2
        require_memory(shape, "Use fewer random effects.")
        self.places = np.empty(shape, dtype=np.int64)
        find_places(slots, self.starts, self.rows, size, self.places)
        self._row_starts = np.arange(
            0, slots.size + 1, slots.shape[1], dtype=np.int32 if slots.size < 2**31 else np.int64
        )

    def matrix(self, z: Array) -> sparse.csr_array:
        """Z, from each row's entries."""
        return sparse.csr_array(
            (z.ravel(), self.slots.ravel(), self._row_starts), (len(z), self.size)
        )

    def storage(self) -> tuple[Array, Array]:
        """Zeros for all entries, and the view of them that is the dense part."""
        values = np.zeros(len(self.rows) + self.n_dense**2)
        return values, values[len(self.rows) :].reshape(self.n_dense, self.n_dense)


class SparseCholesky:
    """L with LL' = I + Z'Z, for the entries z of each row."""

    def __init__(self, pattern: SparsePattern, z: Array) -> None:
        self.pattern = pattern
        self.values, self.dense = pattern.storage()
        add_products(z, pattern.places, self.values)
        self._factor()

    @classmethod
    def from_entries(
        cls, pattern: SparsePattern, diagonal: Array, others: Array
    ) -> "SparseCholesky":
        """For I + A, where A is semi-definite and has the `others` at distinct pairs of slots."""
        self = cls.__new__(cls)
        self.pattern = pattern
        self.values, self.dense = pattern.storage()
        self.values[pattern.places[:, 1]] = others
        self.values[pattern.starts[:-1]] = diagonal[: pattern.n_sparse]
        np.fill_diagonal(self.dense, diagonal[pattern.n_sparse :])
        self._factor()
        return self

    def _factor(self) -> None:
        pattern = self.pattern
        self.values[pattern.starts[:-1]] += 1
        self.dense.flat[:: len(self.dense) + 1] += 1
        eliminate(pattern.starts, pattern.rows, self.values)
        complement(*pattern.dense_rows, pattern.rows, self.values, self.dense, pattern.n_sparse)
        if not factor_by_panels(self.dense):
            raise np.linalg.LinAlgError("The random effects are too large beside the errors.")
        pivots = self.values[pattern.starts[:-1]], self.dense.diagonal()
        self.log_det = 2 * float(sum(np.log(part).sum() for part in pivots))

    def solve(self, sides: Array) -> Array:
        """M^-1 times a matrix."""
        pattern, sides = self.pattern, np.array(sides, order="C")
        substitute(pattern.starts, pattern.rows, self.values, sides, False)
        if self.dense.size and sides.size:
            rest = sides[pattern.n_sparse :]
            rest[:] = lapack.dpotrs(self.dense.T, rest, lower=True)[0]
        substitute(pattern.starts, pattern.rows, self.values, sides, True)
        return sides

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        pattern = self.pattern
        values, dense = pattern.storage()
        invert_by_panels(self.dense, dense)
        times_dense(*pattern.dense_rows, pattern.rows, self.values, dense, pattern.n_sparse, values)
        invert_back(pattern.starts, pattern.rows, self.values, values)
        return values, dense

    def times_inverse(self, z: Array) -> Array:
        """Each row's entries times the part of M^-1 at that row's slots."""
        product = np.zeros(z.shape)
        times_entries(z, self.pattern.places, self._inverse[0], product)
        return product

    def inverse_blocks(self, rows: Array, slots: slice) -> Array:
        """The parts of M^-1 at some of these rows' slots, as a stack of squares."""
        width = self.pattern.slots.shape[1]
        pairs = np.zeros((width, width), dtype=np.intp)
        pairs[np.triu_indices(width)] = np.arange(width * (width + 1) // 2)
        pairs = np.maximum(pairs, pairs.T)[slots, slots]
        return self._inverse[0][self.pattern.places[rows[:, None, None], pairs]]

    def inverse(self) -> "SparseInverse":
        """What it takes to evaluate z'M^-1 z later, without the rows."""
        pattern = self.pattern
        factor = self.values[: len(pattern.rows)].copy()
        return SparseInverse(pattern.starts.copy(), pattern.rows.copy(), factor, self._inverse[1])


@record("sparse_inverse")
@dataclass(frozen=True)
class SparseInverse:
    """The sparse columns of L, and the upper triangle of the dense part of M^-1."""

    starts: Array
    rows: Array
    factor: Array
    dense: Array

    def forms(self, slots: Array, z: Array) -> Array:
        """z'M^-1 z for rows with entries z at any slots; a slot of -1 is left out."""
        forms = np.zeros(len(z))

        def run(rows: slice) -> None:
            inverse_forms(
                self.starts, self.rows, self.factor, self.dense, slots[rows], z[rows], forms[rows]
            )

        map_threads(run, split_range(0, len(z), 20_000))
        return forms
