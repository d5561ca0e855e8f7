"""One summary per group: the triangle of its rows `[Z X y]`, cut below the random effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg._arrays import Array
from ..linalg._jit import kernel
from ..linalg._reduce import triangle_of
from ..linalg._threads import map_threads, split_range


@dataclass(frozen=True)
class Groups:
    """A group's first q rows, its head, carry its q random effects; the tail has plain errors.

    A group never has more tail rows than it had rows. A short group's head is padded with zeros.
    """

    sizes: Array
    effects: Array  # (q, q, groups): Z in the heads
    heads: Array  # (columns of [X y], q, groups)
    tails: Array  # (columns of [X y], all tail rows)
    owners: Array  # each tail row's group

    @classmethod
    def of(cls, rows: Array, counts: Array, q: int) -> "Groups":
        """Reduce rows `[Z X y]` that are sorted by group, `counts` of them in each."""
        n_groups, k = len(counts), rows.shape[1]
        lengths = np.maximum(np.minimum(counts, k) - q, 0)
        heads, tails = np.zeros((k, q, n_groups)), np.zeros((k - q, lengths.sum()))
        starts, places = np.cumsum(counts) - counts, np.cumsum(lengths) - lengths
        rows = np.ascontiguousarray(rows)
        map_threads(
            lambda part: _triangularize(
                rows, starts, counts, places, part.start, part.stop, heads, tails
            ),
            split_range(0, n_groups, max(1, 2**15 * n_groups // len(rows))),
        )
        effects = np.ascontiguousarray(heads[:q].transpose(1, 0, 2))
        return cls(counts, effects, heads[q:], tails, np.repeat(np.arange(n_groups), lengths))

    def as_rows(self) -> tuple[Array, Array]:
        """Rows that stand in for the groups' own, and the group of each."""
        q, n_groups = len(self.effects), len(self.sizes)
        heads = np.concatenate([self.effects.transpose(1, 0, 2), self.heads]).T
        real = np.arange(q) < self.sizes[:, None]
        tails = np.hstack([np.zeros((len(self.owners), q)), self.tails.T])
        return np.vstack([heads[real], tails]), np.r_[
            np.repeat(np.arange(n_groups), real.sum(axis=1)), self.owners
        ]

    @cached_property
    def pooled(self) -> "Groups":
        """With all tails merged into the first group's: enough when the weights are all one."""
        tails = np.ascontiguousarray(triangle_of(self.tails.T).T)
        return replace(self, tails=tails, owners=np.zeros(tails.shape[1], dtype=np.intp))

    def by_group(self, values: Array) -> Array:
        """Sums over each group's tail rows."""
        return np.bincount(self.owners, values, len(self.sizes))

    def cross_products(self, head_weights: Array, tail_weights: Array) -> Array:
        """X'WX, for a matrix W in each head and a number for each tail."""
        heads, tails = self.heads[:-1], self.tails[:-1]
        shape = len(heads), heads.shape[1] * heads.shape[2]
        weighted = np.einsum("abg,kbg->kag", head_weights, heads).reshape(shape)
        return weighted @ heads.reshape(shape).T + (tails * tail_weights[self.owners]) @ tails.T


@kernel(reorder_sums=True)
def _triangularize(
    rows: Array, starts: Array, counts: Array, places: Array, first: int, stop: int,
    heads: Array, tails: Array,
) -> None:  # fmt: skip
    """Householder's QR of each group from `first` to `stop`."""
    k, q, longest = rows.shape[1], heads.shape[1], 0
    for g in range(first, stop):
        longest = max(longest, counts[g])
    block, products = np.empty((longest, k)), np.empty(k)
    for g in range(first, stop):
        n = counts[g]
        for i in range(n):
            for m in range(k):
                block[i, m] = rows[starts[g] + i, m]
        for j in range(min(n - 1, k)):
            for m in range(k):
                products[m] = 0.0
            for i in range(j, n):
                entry = block[i, j]
                for m in range(k):
                    products[m] += entry * block[i, m]
            if products[j] < 1e-290:
                continue
            pivot = -np.copysign(np.sqrt(products[j]), block[j, j])
            scale = 1 / (products[j] - pivot * block[j, j])
            for m in range(k):
                products[m] = (products[m] - pivot * block[j, m]) * scale if m > j else 0.0
            block[j, j] -= pivot
            for i in range(j, n):
                entry = block[i, j]
                for m in range(k):
                    block[i, m] -= entry * products[m]
            block[j, j] = pivot
        for i in range(min(n, k)):
            for m in range(i, k):
                if i < q:
                    heads[m, i, g] = block[i, m]
                else:
                    tails[m - q, places[g] + i - q] = block[i, m]
