"""One summary per group: the triangle of its rows `[Z X y]`, cut below the random effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._runtime import SMALL, Array, map_threads, row_blocks, split_range
from ...linalg._internal import triangle_of, upper_triangle
from ._stacks import Geometry, apply, squares
from ._triangles import triangularize, triangularize_few

_LONG = 4096  # entries of a group from which a call to LAPACK pays off
_TILE = 4096  # body rows that stay in the cache


@dataclass(frozen=True)
class Groups:
    """A group's first q rows, its head, carry its q random effects; the body has plain errors.

    A group never has more body rows than it had rows. A short group's head is padded with zeros.
    """

    sizes: Array
    effects: Array  # (q, q, groups): Z in the heads
    heads: Array  # (columns of [X y], q, groups)
    bodies: Array  # (columns of [X y], all body rows)
    owners: Array  # each body row's group

    @classmethod
    def of(cls, rows: Array, counts: Array, q: int) -> "Groups":
        """Reduce rows `[Z X y]` that are sorted by group, `counts` of them in each."""
        return cls.read(lambda at: np.ascontiguousarray(rows[at].T), counts, q, rows.shape[1])

    @classmethod
    def read(cls, columns: Callable[[slice], Array], counts: Array, q: int, k: int) -> "Groups":
        """`of` for rows that are made on demand, as k columns of a cache-sized block."""
        n_groups, lengths = len(counts), np.maximum(np.minimum(counts, k) - q, 0)
        heads, bodies = np.zeros((k, q, n_groups)), np.zeros((k - q, lengths.sum()))
        edges, places = np.r_[0, np.cumsum(counts)], np.cumsum(lengths) - lengths
        is_small = n_groups * k * counts.max(initial=0) <= SMALL // 2
        routine = triangularize_few if is_small else triangularize

        def reduce(part: slice) -> None:
            block = columns(slice(edges[part.start], edges[part.stop]))
            starts, sizes = edges[part] - edges[part.start], counts[part]
            order = np.argsort(sizes)
            short, long = np.split(order, [np.count_nonzero(sizes * k <= _LONG)])
            own = np.zeros((k, q, len(sizes)))
            routine(block, short, starts, sizes, places[part], own, bodies)
            for g in long:
                triangle = upper_triangle(block[:, starts[g] : starts[g] + sizes[g]].T).T
                place, body = places[part][g], triangle[q:, q:]
                own[:, : min(q, sizes[g]), g] = triangle[:, :q]
                bodies[:, place : place + body.shape[1]] = body
            heads[:, :, part] = own

        firsts = np.unique(
            np.searchsorted(edges, [at.start for at in row_blocks(edges[-1], 2 * k)])
        )
        bounds = np.r_[firsts[firsts < n_groups], n_groups]
        map_threads(reduce, [slice(*pair) for pair in pairwise(bounds)])
        effects = np.ascontiguousarray(heads[:q].transpose(1, 0, 2))
        return cls(counts, effects, heads[q:], bodies, np.repeat(np.arange(n_groups), lengths))

    def as_rows(self) -> tuple[Array, Array]:
        """Rows that stand in for the groups' own, and the group of each."""
        q, n_groups = len(self.effects), len(self.sizes)
        heads = np.concatenate([self.effects.transpose(1, 0, 2), self.heads]).T
        real = np.arange(q) < self.sizes[:, None]
        bodies = np.hstack([np.zeros((len(self.owners), q)), self.bodies.T])
        owners = np.r_[np.repeat(np.arange(n_groups), real.sum(axis=1)), self.owners]
        return np.vstack([heads[real], bodies]), owners

    @cached_property
    def pooled(self) -> "Groups":
        """With all bodies merged into the first group's: enough when the weights are all one."""
        bodies = np.ascontiguousarray(triangle_of(self.bodies.T, "auto").T)
        return replace(self, bodies=bodies, owners=np.zeros(bodies.shape[1], dtype=np.intp))

    def geometry(self, root: Array) -> Geometry:
        """The heads' covariance, for effects with the covariance `root @ root.T`."""
        return Geometry(root.T @ self.effects)

    def by_group(self, values: Array) -> Array:
        """Sums over each group's body rows."""
        return np.bincount(self.owners, values, len(self.sizes))

    def products(self, heads: Array, bodies: Array) -> Array:
        """X'v, for a v given by its heads and its bodies."""
        flat = self.heads[:-1].reshape(len(self.heads) - 1, heads.size)
        return flat @ heads.ravel() + self.bodies[:-1] @ bodies

    def scores(self, heads: Array, bodies: Array) -> Array:
        """`products` with a column for each group."""
        scores = np.einsum("kag,ag->kg", self.heads[:-1], heads)
        for score, column in zip(scores, self.bodies):
            score += self.by_group(column * bodies)
        return scores

    def score_variances(self, head_weights: Array, body_weights: Array, rows: Array) -> Array:
        """Each group's r'X'WX r, with a column for each of the `rows` r."""
        heads = np.tensordot(rows, self.heads[:-1], 1)
        variances = np.einsum("kag,kag->kg", apply(head_weights, heads), heads)
        for variance, body in zip(variances, rows @ self.bodies[:-1]):
            variance += body_weights * self.by_group(body**2)
        return variances.T

    def cross_products(self, head_weights: Array, body_weights: Array | None = None) -> Array:
        """X'WX, for a matrix W in each head and a number for each body; by default one."""
        return self.head_products(head_weights) + self.body_products(body_weights)

    def head_products(self, weights: Array) -> Array:
        """The heads' part of `cross_products`."""
        heads = self.heads[:-1]
        shape = len(heads), heads.shape[1] * heads.shape[2]
        return apply(weights, heads).reshape(shape) @ heads.reshape(shape).T

    def body_products(self, weights: Array | None) -> Array:
        """The bodies' part."""
        if weights is None or (weights == 1).all():
            return self.pooled.bodies[:-1] @ self.pooled.bodies[:-1].T
        products = np.zeros((len(self.bodies) - 1,) * 2)
        for at in split_range(0, len(self.owners), _TILE):
            bodies = self.bodies[:-1, at]
            products += (bodies * weights[self.owners[at]]) @ bodies.T
        return products


@dataclass(frozen=True)
class GroupResiduals:
    """y - X beta, in units of sigma."""

    geometry: Geometry
    heads: Array
    bodies: Array
    within: Array  # each body's sum of squares
    sizes: Array

    @classmethod
    def of(cls, groups: Groups, geometry: Geometry, beta: Array, sigma: float) -> "GroupResiduals":
        """`geometry` belongs to these groups."""
        coef = np.append(-beta, 1) / sigma
        heads = (coef @ groups.heads.reshape(len(coef), -1)).reshape(groups.heads.shape[1:])
        bodies = coef @ groups.bodies
        return cls(geometry, heads, bodies, groups.by_group(bodies**2), groups.sizes)

    @cached_property
    def distances(self) -> Array:
        """Each group's d = r'V^-1 r."""
        return squares(apply(self.geometry.whitener, self.heads)) + self.within
