"""Groups that are seen at some of a few shared visits, padded so that all are treated at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ..._runtime import Array
from .._dense_slopes import invert_lower
from .._layout import Layout
from .._slopes import CorrelationSlopes

_MAX_VISITS = 62  # a pattern is known by the bits of one integer
_SMALL = 2**22  # entries of all groups' padded matrices, below which the padding costs little
_ROUNDING = 1e-14


class PatternFactors(NamedTuple):
    """For each pattern, L with L L' its covariance, and L^-1. Both are zero at missed visits."""

    lower: Array
    whitener: Array
    log_det: float  # summed over all groups


@dataclass(frozen=True)
class Panel:
    """The rows come group by group, and within a group by visit."""

    present: Array  # whether a pattern has a visit, of shape (patterns, visits)
    counts: Array  # the data's groups with each pattern, which `reduced` leaves as they are
    patterns: Array  # of each group

    @classmethod
    def of(cls, layout: Layout) -> "Panel | None":
        """None where the groups share so few visits that padding would be a waste."""
        if cls not in layout._derived:
            layout._derived[cls] = cls._find(layout)
        return layout._derived[cls]

    @classmethod
    def _find(cls, layout: Layout) -> "Panel | None":
        times, sizes = layout._distinct_times, layout.sizes
        padded = len(sizes) * len(times) ** 2
        if len(times) > _MAX_VISITS or padded > max(_SMALL, 4 * (sizes**2).sum()):
            return None
        bits = np.int64(1) << np.arange(len(times), dtype=np.int64)
        keys = np.add.reduceat(bits[np.searchsorted(times, layout.times)], layout.starts)
        distinct, patterns, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return cls((distinct[:, None] & bits) > 0, counts, patterns)

    @cached_property
    def seen(self) -> Array:
        """Whether a group has a visit, of shape (groups, visits)."""
        return self.present[self.patterns]

    @cached_property
    def pairs(self) -> Array:
        """Whether a pattern has both of two visits."""
        return self.present[:, :, None] & self.present[:, None, :]

    @cached_property
    def _places(self) -> Array:
        return np.flatnonzero(self.seen)

    @cached_property
    def visits(self) -> Array:
        """Each row's visit."""
        return self._places % self.present.shape[1]

    def pad(self, rows: Array) -> Array:
        """To the shape (groups, visits, k), with zeros at missed visits."""
        padded = np.zeros((self.seen.size, rows.shape[1]))
        padded[self._places] = rows
        return padded.reshape(*self.seen.shape, rows.shape[1])

    def unpad(self, padded: Array) -> Array:
        """Undo `pad`."""
        return padded.reshape(self.seen.size, padded.shape[2])[self._places]

    def of_groups(self, matrices: Array) -> Array:
        """A matrix for each pattern as one for each group, or as one that broadcasts."""
        return matrices if len(matrices) == 1 else matrices[self.patterns]

    def by_pattern(self, matrices: Array) -> Array:
        """The sums of the groups' matrices over each pattern."""
        count = len(self.patterns)
        entries = np.ones(count), self.patterns, np.arange(count + 1)
        adding = sparse.csc_array(entries, shape=(len(self.counts), count))
        return (adding @ matrices.reshape(count, -1)).reshape(-1, *matrices.shape[1:])

    def factor(self, covariance: Array) -> PatternFactors:
        """From the covariance of all visits. A missed visit is given unit variance meanwhile."""
        size = len(covariance)
        lower = np.linalg.cholesky(np.where(self.pairs, covariance, np.eye(size)))
        pivots = lower.diagonal(axis1=1, axis2=2)
        log_det = 2 * float(self.counts @ np.log(pivots).sum(axis=1))
        return PatternFactors(lower * self.pairs, invert_lower(lower) * self.pairs, log_det)

    def multiply(self, matrices: Array, rows: Array) -> Array:
        """Each group's rows times its pattern's matrix."""
        return self.unpad(self.of_groups(matrices) @ self.pad(rows))

    def reduced(self, rows: Array) -> tuple["Panel", Array]:
        """Fewer groups with the same sums of products, for columns of comparable size.

        Write each group of a pattern as one long line. The likelihood and its derivatives depend
        only on the lines' cross-products, so the triangle of their QR factorization serves as well.
        """
        width, sizes = rows.shape[1], self.present.sum(axis=1)
        crowded = self.counts > sizes * width
        groups_sizes = sizes[self.patterns]
        kept = ~crowded[self.patterns]
        parts, patterns = [rows[np.repeat(kept, groups_sizes)]], [self.patterns[kept]]
        starts = np.cumsum(groups_sizes) - groups_sizes
        for pattern in np.flatnonzero(crowded):
            members = starts[self.patterns == pattern, None] + np.arange(sizes[pattern])
            lines = _independent_lines(rows[members].reshape(len(members), -1))
            parts.append(lines.reshape(-1, width))
            patterns.append(np.full(len(lines), pattern))
        return replace(self, patterns=np.concatenate(patterns)), np.vstack(parts)


def _independent_lines(lines: Array) -> Array:
    """As many lines as the rank, with the same cross-products. Dummies of visits leave few."""
    triangle, order = qr(np.linalg.qr(lines, mode="r"), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return triangle[pivots > _ROUNDING * pivots[0]][:, np.argsort(order)]


class PanelSlopes(CorrelationSlopes):
    """From the patterns' factors, and the derivatives of shape (m, visits, visits).

    A pattern with the whitener V has T_j = V dC_j V', where dC_j is the same for all patterns. So
    every sum over the groups is taken first, in the visits' coordinates, with A = V'V and
    U = V' rows, and only its result meets the dC_j. The cost does not grow with patterns times
    parameters.
    """

    def __init__(self, panel: Panel, factors: PatternFactors, slopes: Array) -> None:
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
