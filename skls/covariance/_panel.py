"""Groups that are seen at some of a few shared visits, padded so that all are treated at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from .._runtime import Array
from ._layout import Layout

_MAX_VISITS = 62  # a pattern is known by the bits of one integer
_SMALL = 2**22  # entries of all groups' padded matrices, below which the padding costs little
_ROUNDING = 1e-14


class Factors(NamedTuple):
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

    def factor(self, covariance: Array) -> Factors:
        """From the covariance of all visits. A missed visit is given unit variance meanwhile."""
        size = len(covariance)
        lower = np.linalg.cholesky(np.where(self.pairs, covariance, np.eye(size)))
        pivots = lower.diagonal(axis1=1, axis2=2)
        whitener = np.zeros(lower.shape)
        for i in range(size):  # forward substitution, for all patterns at once
            whitener[:, i, :i] = -(lower[:, i, None, :i] @ whitener[:, :i, :i])[:, 0]
            whitener[:, i, i] = 1
            whitener[:, i] /= pivots[:, i, None]
        log_det = 2 * float(self.counts @ np.log(pivots).sum(axis=1))
        return Factors(lower * self.pairs, whitener * self.pairs, log_det)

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
