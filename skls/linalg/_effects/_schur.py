"""The normal equations of the effects, once the largest factor is eliminated.

With that factor first they are [[D, C], [C', G]], where D is diagonal. The other factors' effects
solve a system in the Schur complement S = G - B'B, for B = D^(-1/2) C. S is singular unless
something was added to the diagonal, but the equations are consistent, and any solution will do.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._runtime import (
    EPS,
    SMALL,
    Array,
    map_reduce,
    map_threads,
    nonzero,
    require_memory,
    split_range,
)
from .._factor import SparseCholesky, SparsePattern, pivoted_cholesky

#: The residual that is sought, in the norm of 1 / diag(G), as a share of a column's length.
TOLERANCE = 1e-12
#: The residual that is accepted, as rounding in long sums can keep it above the first.
ACCEPTED = 1e-10
_FEW_STEPS = 25  # cost about as much as it does to plan a factorization
_MOST_STEPS = 20_000


@dataclass
class BestIterate:
    """The best solution so far, and what it leaves of each column's equations."""

    solution: Array
    left: Array
    n_steps: int = 0

    @property
    def converged(self) -> bool:
        """Whether all columns are solved."""
        return bool((self.left <= ACCEPTED).all())


class _RowsOfB(NamedTuple):
    """Some levels of the largest factor. The columns of B are sparse, and then a few are dense."""

    levels: slice
    sparse: sparse.csr_array
    dense: Array


class SchurComplement:
    """S, from G, the roots of D, and the tables that stand side by side in C, sparse ones first.

    The dense ones, such as that of the years in a panel, are subtracted from G at once, so that a
    product with S runs only over the others. `counts` has the number of rows in each level.
    """

    def __init__(
        self, gram: sparse.csr_array, roots: Array, tables: Sequence[Any], counts: Array
    ) -> None:
        self.size, self.weights = gram.shape[0], nonzero(gram.diagonal())
        self.rounding = 4 * EPS * (counts + 100)  # bounds that of a row of S, over its weight
        # Blocks stay in the cache, but are long beside the products that they add up.
        n_cells = sum(table.size for table in tables)
        height = max(1, len(roots) * max(2**19, 8 * self.size) // n_cells)
        self._blocks = map_threads(
            partial(_scaled_rows, tables, roots), split_range(0, len(roots), height)
        )
        self.n_sparse = self._blocks[0].sparse.shape[1]
        if self.n_sparse < self.size:
            products = self._sum(lambda B: _gathered(B, B.dense))
            border, corner = map(sparse.csr_array, np.vsplit(products, [self.n_sparse]))
            gram = gram - sparse.block_array([[None, border], [border.T, corner]], format="csr")
        self._base = gram

    def _sum(self, function: Callable[[_RowsOfB], Any]) -> Any:
        return map_reduce(function, self._blocks, operator.add)

    def subtract_from(self, values: Array, effects: Array) -> None:
        """Take B times the `effects` from the `values`."""
        own, rest = np.vsplit(effects, [self.n_sparse])

        def subtract(B: _RowsOfB) -> None:
            values[B.levels] -= B.sparse @ own + B.dense @ rest

        map_threads(subtract, self._blocks)

    def gather(self, values: Array) -> Array:
        """B' times a matrix."""
        return self._sum(lambda B: _gathered(B, values[B.levels]))

    def times(self, effects: Array) -> Array:
        """S times a matrix, without forming S."""
        product, own = self._base @ effects, effects[: self.n_sparse]
        if self.n_sparse:
            product[: self.n_sparse] -= self._sum(lambda B: B.sparse.T @ (B.sparse @ own))
        return product

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """S itself."""
        products = self._sum(lambda B: B.sparse.T.tocsr() @ B.sparse)
        products.resize(self.size, self.size)
        return self._base - products

    def inverse_root(self) -> Array:
        """A dense R with R'SR = I, and as many columns as the rank of S."""
        scale = np.sqrt(self.weights)
        factor, order = pivoted_cholesky(
            self.matrix.toarray() / scale / scale[:, None], 10 * self.rounding.max(initial=0)
        )
        root = np.zeros((self.size, rank := len(factor)))
        if rank:
            root[order[:rank]] = solve_triangular(factor[:, :rank], np.eye(rank))
        return root / scale[:, None]

    def solve(self, sides: Array) -> BestIterate:
        """For the sides of columns of length one.

        Well-mixed levels take few steps of conjugate gradients, and their factor would fill in.
        Badly mixed ones take many, and theirs hardly does. So the steps go on only while those that
        seem to remain cost less than the next stage: to form S, and then to factor it.
        """
        best = BestIterate(np.zeros(sides.shape), self._lengths(sides))
        degrees = np.concatenate([np.diff(B.sparse.indptr) for B in self._blocks], dtype=float)
        per_step = 2 * (degrees.sum() + self._base.nnz + 1) * max(sides.shape[1], 2)
        n_products = np.einsum("i,i", degrees, degrees)
        self._iterate(self.times, sides, best, _FEW_STEPS + 4 * n_products / per_step)
        if not best.converged:
            # A ValueError says that S or its factor does not fit in memory, or that rounding has
            # left S indefinite. The steps need neither.
            with suppress(ValueError):
                require_memory((min(n_products, self.size**2) + self._base.nnz,), "", copies=12)
                self._solve_formed(sides, best)
        if not best.converged:
            self._iterate(self.times, sides, best, np.inf)
        return best

    def _solve_formed(self, sides: Array, best: BestIterate) -> None:
        if self.size**2 <= SMALL:
            root = self.inverse_root()
            self._refine(lambda residuals: root @ (root.T @ residuals), sides, best)
            return
        plan = _FactorPlan(self.matrix, self.rounding * self.weights)
        worth = plan.cost / (self.matrix.nnz * max(sides.shape[1], 2))
        if worth > _FEW_STEPS:
            self._iterate(self.matrix.dot, sides, best, worth)
        if not best.converged:
            self._refine(plan.factor(), sides, best)

    def _lengths(self, residuals: Array) -> Array:
        return np.sqrt(_dots(residuals, residuals / self.weights[:, None]))

    @cached_property
    def _preconditioner(self) -> Array:
        """1 / diag(S), and zero for a level that the largest factor spans."""
        diagonal, n = self._base.diagonal(), self.n_sparse
        diagonal[:n] -= self._sum(lambda B: np.bincount(B.sparse.indices, B.sparse.data**2, n))
        return ((diagonal > self.rounding * self.weights) / nonzero(diagonal))[:, None]

    def _iterate(
        self, times: Callable[[Array], Array], sides: Array, best: BestIterate, budget: float
    ) -> None:
        """Improve `best` by conjugate gradients, unless that would take over `budget` steps."""
        solution = best.solution.copy()
        residuals = sides - times(solution) if best.n_steps else sides.copy()
        direction, previous = np.zeros(sides.shape), np.ones(sides.shape[1])
        active, history = best.left > TOLERANCE, [best.left.max(initial=0)]
        noise = (self.rounding * self.weights)[:, None]
        while active.any() and best.n_steps < _MOST_STEPS and _may_finish(history, budget):
            scaled = residuals * self._preconditioner
            current = _dots(residuals, scaled)
            direction = scaled + direction * (active * current / nonzero(previous))
            product, previous = times(direction), current
            curvature = _dots(direction, product)
            # Once only rounding is left of a column, its directions turn into the null space.
            active &= curvature > _dots(direction, direction * noise)
            step = active * current / np.where(active, curvature, 1.0)
            solution += step * direction
            residuals -= step * product
            self._keep(best, solution, residuals)
            active &= best.left > TOLERANCE
            history.append(best.left.max())

    def _refine(self, solve: Callable[[Array], Array], sides: Array, best: BestIterate) -> None:
        """Correct `best` by a nearly exact `solve`, for as long as that helps.

        The first residual says little of the error along the smallest eigenvalues, so a second
        correction is always made.
        """
        solution = best.solution + solve(sides - self.times(best.solution))
        residuals = sides - self.times(solution)
        while True:
            before = best.left.max()
            solution += solve(residuals)
            residuals = sides - self.times(solution)
            self._keep(best, solution, residuals)
            if not TOLERANCE < best.left.max() < before / 2:
                return

    def _keep(self, best: BestIterate, solution: Array, residuals: Array) -> None:
        left = self._lengths(residuals)
        np.copyto(best.solution, solution, where=left < best.left)
        best.left, best.n_steps = np.fmin(left, best.left), best.n_steps + 1


class _FactorPlan:
    """The order and the pattern of a Cholesky factor of S + diag(shift), before it is computed.

    The shift is at the level of rounding, and makes the matrix definite whatever its null space.
    """

    def __init__(self, matrix: sparse.csr_array, shift: Array) -> None:
        # Levels that meet very many others come last, as they would hide the others' band.
        degrees = np.diff(matrix.indptr)
        is_hub = degrees > 10 * degrees.mean()
        rest = np.flatnonzero(~is_hub)
        banded = rest[reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)]
        self.order = np.concatenate([banded, np.flatnonzero(is_hub)])
        self.places = np.argsort(self.order).astype(np.int32)
        self.scale = 1 / np.sqrt(shift)[:, None]
        entries = matrix.tocoo()
        upper = self.places[entries.row] < self.places[entries.col]
        pairs = np.column_stack([entries.row[upper], entries.col[upper]])
        self.pattern = SparsePattern(self.places[pairs], len(shift), 0, "")
        self.diagonal = (matrix.diagonal() / shift)[self.order]
        self.others = entries.data[upper] * self.scale[pairs[:, 0], 0] * self.scale[pairs[:, 1], 0]
        # In the time of a sparse multiplication; LAPACK makes some twenty in that time.
        lengths = np.diff(self.pattern.starts).astype(np.float64)
        self.cost = lengths @ lengths + self.pattern.n_dense**3 / 6 / 20

    def factor(self) -> Callable[[Array], Array]:
        """What solves with the shifted matrix."""
        factor = SparseCholesky.from_entries(self.pattern, self.diagonal, self.others)
        return lambda sides: (
            factor.solve((sides * self.scale)[self.order])[self.places] * self.scale
        )


def _may_finish(history: list[float], budget: float) -> bool:
    """Within the budget, if the residuals go on falling as in the latter half of the steps so far.

    The rate often rises later, so it is not judged before an eighth of the budget is spent.
    """
    n_steps = len(history) - 1
    if n_steps < max(3, budget / 8):
        return True
    rate = np.log(history[n_steps // 2] / history[-1]) / (n_steps - n_steps // 2)
    return np.log(history[-1] / TOLERANCE) <= rate * (budget - n_steps)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _scaled_rows(tables: Sequence[Any], roots: Array, levels: slice) -> _RowsOfB:
    roots = roots[levels]
    wide = [sparse.csr_array((len(roots), 0))]
    for table in filter(sparse.issparse, tables):
        starts = table.indptr[levels.start : levels.stop + 1]
        at, shape = slice(starts[0], starts[-1]), (len(roots), table.shape[1])
        entries = table.data[at] / np.repeat(roots, np.diff(starts))
        wide.append(sparse.csr_array((entries, table.indices[at], starts - starts[0]), shape))
    dense = np.hstack([roots[:, :0], *(own[levels] for own in tables if not sparse.issparse(own))])
    dense /= roots
    return _RowsOfB(levels, sparse.hstack(wide[1:], "csr") if len(wide) > 2 else wide[-1], dense)


def _gathered(B: _RowsOfB, values: Array) -> Array:
    return np.vstack([B.sparse.T @ values, B.dense.T @ values])
