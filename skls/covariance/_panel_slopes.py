"""Slopes of a covariance between a few visits, for all patterns of missed visits at once.

A pattern with the whitener V has T_j = V dC_j V', where dC_j is the same for all patterns. So
every sum over the groups is taken first, in the visits' coordinates, with A = V'V and U = V' rows,
and only its result meets the dC_j. The cost does not grow with patterns times parameters.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._runtime import Array
from ._panel import Factors, Panel
from ._slopes import CorrelationSlopes


class PanelSlopes(CorrelationSlopes):
    """From the patterns' factors, and the derivatives of shape (m, visits, visits)."""

    def __init__(self, panel: Panel, factors: Factors, slopes: Array) -> None:
        self._panel, self._factors, self._slopes = panel, factors, slopes
        self._flat = slopes.reshape(len(slopes), panel.present.shape[1] ** 2)
        self._inverses = factors.whitener.transpose(0, 2, 1) @ factors.whitener
        self.traces = self._flat @ (panel.counts @ self._inverses.reshape(len(panel.counts), -1))

    def apply(self, rows: Array) -> Array:
        solved, applied = self._solved(rows), np.empty((len(self.traces), *rows.shape))
        for own, slope in zip(applied, self._slopes):
            own[:] = self._panel.unpad(self._whiteners @ (slope @ solved))
        return applied

    def forms(self, left: Array, right: Array) -> Array:
        moments = np.tensordot(self._solved(left), self._solved(right), axes=([0, 2], [0, 2]))
        return self._flat @ moments.ravel()

    def products(self, rows: Array) -> Array:
        solved, width = self._solved(rows), rows.shape[1]
        products = np.zeros((len(self.traces), width, width))
        for visit in range(solved.shape[1]):
            moments = np.tensordot(solved[:, visit], solved, axes=(0, 0))
            products += np.tensordot(self._slopes[:, visit], moments, axes=(1, 1))
        return products

    def along(self, weights: Array, rows: Array) -> Array:
        slope = np.tensordot(weights, self._slopes, 1)
        return self._panel.unpad(self._whiteners @ (slope @ self._solved(rows)))

    def information(self) -> Array:
        return self._trace_products(self._inverses * self._panel.counts[:, None, None])

    def gram(self, rows: Array) -> Array:
        solved = self._solved(rows)
        return self._trace_products(self._panel.by_pattern(solved @ solved.transpose(0, 2, 1)))

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        whiteners = self._whiteners.transpose(0, 2, 1) if transpose else self._whiteners
        return self._panel.unpad(whiteners @ self._panel.pad(rows))

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        lower = self._factors.lower
        return self._panel.multiply(lower.transpose(0, 2, 1) if transpose else lower, rows)

    def diagonals(self) -> Array:
        panel = self._panel
        by_visit = self._inverses.transpose(1, 0, 2) @ self._slopes.transpose(1, 2, 0)
        return by_visit[panel.visits, np.repeat(panel.patterns, panel.seen.sum(axis=1))].T

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        return self._block_form(columns, self._panel.of_groups(self._matrices * self._inverses))

    def cross_gram(self, rows: Array, solved: Array, coloured: Array) -> Array:
        """V' T_j rows = A dC_j U, and V^-1 T_j rows = dC_j U."""
        panel, solved = self._panel, self._panel.pad(solved)
        turned = solved.transpose(0, 2, 1)
        mixed, squares = panel.pad(coloured) @ turned, solved @ turned
        inverses = panel.of_groups(self._inverses)
        result = np.empty((*panel.seen.shape, len(self.traces)))
        for visit in range(solved.shape[1]):
            outer = inverses[:, visit, :, None] * mixed[:, visit, None, :]
            outer[:, visit] += squares[:, visit]
            result[:, visit] = outer.reshape(len(outer), -1) @ self._flat.T
        return panel.unpad(result).T

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        panel = self._panel
        left, right = panel.pad(solved), panel.pad(coloured)
        blocks = panel.of_groups(self._matrices) * (left @ left.transpose(0, 2, 1))
        blocks += panel.of_groups(self._inverses) * (right @ right.transpose(0, 2, 1))
        return self._block_form(columns, blocks)

    @cached_property
    def _whiteners(self) -> Array:
        return self._panel.of_groups(self._factors.whitener)

    @cached_property
    def _matrices(self) -> Array:
        return self._factors.lower @ self._factors.lower.transpose(0, 2, 1)

    def _solved(self, rows: Array) -> Array:
        """U, padded."""
        return self._whiteners.transpose(0, 2, 1) @ self._panel.pad(rows)

    def _trace_products(self, others: Array) -> Array:
        """The sum over the patterns of tr(dC_i A dC_j B), with a symmetric B for each."""
        count, size = others.shape[:2]
        sums = self._inverses.reshape(count, -1).T @ others.reshape(count, -1)
        kronecker = sums.reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, size**2)
        return self._flat @ kronecker @ self._flat.T

    def _block_form(self, columns: sparse.csr_array, blocks: Array) -> Array:
        """columns' M columns, from M's padded block for each group."""
        seen, n_rows = self._panel.seen, columns.shape[0]
        pairs = seen[:, :, None] & seen[:, None, :]
        numbers = np.cumsum(seen).reshape(seen.shape) - 1
        entries = np.broadcast_to(blocks, pairs.shape)[pairs]
        places = np.broadcast_to(numbers[:, None, :], pairs.shape)[pairs]
        ends = np.r_[0, np.cumsum(pairs.sum(axis=2)[seen])]
        matrix = sparse.csr_array((entries, places, ends), shape=(n_rows, n_rows))
        return (columns.T @ (matrix @ columns)).toarray()
