"""Slopes of a spatial correlation. The operators T_j are applied in factors, and never formed."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime import Array
from .._slopes import CorrelationSlopes
from ._places import GroupStack, StackFactor


class StackSlopes(NamedTuple):
    """A stack, its factors, and the slopes of its matrices in the range, if that is estimated."""

    stack: GroupStack
    factor: StackFactor
    by_range: Array | None

    @property
    def repeats(self) -> int:
        """The groups that share each matrix."""
        return len(self.stack.members) // len(self.stack.distances)


class SpatialSlopes(CorrelationSlopes):
    """In the range and then the nugget, as far as they are estimated.

    The nugget's parameter has dC = by_nugget (I - C), so its terms need nothing but C^-1.
    """

    def __init__(
        self,
        parts: list[StackSlopes],
        by_nugget: float | None,
        correlation: Callable[[GroupStack], Array],
    ) -> None:
        self._parts, self._by_nugget, self._correlation = parts, by_nugget, correlation
        self._size = int(parts[0].by_range is not None) + int(by_nugget is not None)
        self._n_rows = sum(part.stack.members.size for part in parts)
        self.traces = self.diagonals().sum(axis=1)

    def apply(self, rows: Array) -> Array:
        applied = np.empty((self._size, *rows.shape))
        for stack, factor, by_range in self._parts:
            own = stack.gather(rows)
            solved = factor.solve(own, transpose=True)
            if by_range is not None:
                stack.scatter(factor.solve(by_range @ solved), applied[0])
            if self._by_nugget is not None:
                stack.scatter(self._by_nugget * (factor.solve(solved) - own), applied[-1])
        return applied

    def information(self) -> Array:
        return self._information.copy()

    @cached_property
    def _information(self) -> Array:
        """tr(T_i T_j) = tr(dC_i C^-1 dC_j C^-1)."""
        information = np.zeros((self._size, self._size))
        for part in self._parts:
            ratios = list(self._ratios(part))
            for i, j in zip(*np.triu_indices(self._size)):
                # The nugget's ratio comes last and is symmetric, which spares the transpose.
                is_nugget = self._by_nugget is not None and j == self._size - 1
                pairing = "gst,gst->" if is_nugget else "gst,gts->"
                information[i, j] += part.repeats * np.einsum(pairing, ratios[i], ratios[j])
        return information + np.triu(information, 1).T

    def _ratios(self, part: StackSlopes) -> Iterator[Array]:
        """Each dC_j C^-1."""
        if part.by_range is not None:
            yield part.by_range @ part.factor.inverse
        if self._by_nugget is not None:
            ratio = self._by_nugget * part.factor.inverse
            np.einsum("gss->gs", ratio)[...] -= self._by_nugget
            yield ratio

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        white = np.empty(rows.shape)
        for stack, factor, _ in self._parts:
            stack.scatter(factor.solve(stack.gather(rows), transpose), white)
        return white

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        coloured = np.empty(rows.shape)
        for stack, factor, _ in self._parts:
            stack.scatter(factor.multiply(stack.gather(rows), transpose), coloured)
        return coloured

    def diagonals(self) -> Array:
        diagonals = np.empty((self._size, self._n_rows))
        for stack, factor, by_range in self._parts:
            if by_range is not None:
                diagonals[0, stack.members] = np.einsum("gst,gst->gs", by_range, factor.inverse)
            if self._by_nugget is not None:
                precisions = np.einsum("gss->gs", factor.inverse)
                diagonals[-1, stack.members] = self._by_nugget * (precisions - 1)
        return diagonals

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        form = np.zeros((columns.shape[1],) * 2)
        for stack, factor, _ in self._parts:
            product = self._correlation(stack)
            product *= factor.inverse
            own = columns[stack.members.ravel()]
            groups, size = stack.members.shape
            if groups == 1:
                form += own.T @ (own.T @ product[0]).T
            else:
                blocks = np.broadcast_to(product, (groups, size, size))
                matrix = sparse.bsr_array((blocks, np.arange(groups), np.arange(groups + 1)))
                form += (own.T @ (matrix.tocsr() @ own)).toarray()
        return form
