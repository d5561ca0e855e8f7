"""What the absorbed factors' labels alone decide: singletons, rank, nesting and connected sets."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array
from ...linalg._internal import Factors, Singletons, components, find_singletons, is_nested
from ._effects import ConnectedSets
from ._within import take


@dataclass(frozen=True)
class Graph:
    """Of the observations, or of their distinct combinations of levels."""

    singletons: Singletons
    singleton_codes: list[Array]
    kept: Array | None  # the positions of the others; None if there is no singleton
    codes: list[Array]  # of those
    factors: Factors  # likewise
    components: list[ConnectedSets]
    in_clusters: list[bool]  # whether each factor is nested in some column of clusters

    @classmethod
    def of(
        cls,
        codes: list[Array],
        sizes: list[int],
        weights: Array | None,
        counts: Array | None,
        clusters: list[Array],
    ) -> "Graph":
        """A row stands for `counts` observations, by default for one."""
        singletons, kept = find_singletons(codes, sizes, counts), None
        if len(singletons.rows) == len(codes[0]):
            raise ValueError(
                "There is nothing to fit: every row is a singleton, the only one left at some "
                "absorbed level, whose effect fits it exactly (1 sample for each level). Absorb "
                "fewer or coarser factors."
            )
        if len(singletons.rows):
            kept = np.delete(np.arange(len(codes[0])), singletons.rows)
        own, clusters = [take(c, kept) for c in codes], [take(c, kept) for c in clusters]
        factors = Factors(own, sizes, None if weights is None else take(weights, kept))
        in_clusters = [any(c is outer or is_nested(c, outer) for outer in clusters) for c in own]
        pairs = [
            ConnectedSets([a, b], list(components(codes[a], codes[b], sizes[a], sizes[b])))
            for a, b in itertools.combinations(map(int, factors.order), 2)
        ]
        split = [pair for pair in pairs if np.ptp(pair.labels[1])]
        at_singletons = [c[singletons.rows] for c in codes]
        return cls(singletons, at_singletons, kept, own, factors, split, in_clusters)

    @property
    def rank_in_clusters(self) -> int:
        """The effects that the correction of clustered errors counts.

        As in fixest, a factor that is nested in the clusters costs nothing, since the number of
        clusters limits the degrees of freedom already.
        """
        if not any(self.in_clusters):
            return self.factors.rank
        pairs = zip(self.factors.n_levels, self.in_clusters)
        return 1 + sum(count - 1 for count, is_inside in pairs if not is_inside)

    def settle(self, effects: list[Array]) -> None:
        """Move each connected set's mean from the larger factor to the smaller, in place.

        No fitted value changes, and zero becomes the average effect within any set.
        """
        for pair in self.components:
            (larger, smaller), (first, second) = pair.factors, pair.labels
            weights = self.factors.level_weights[larger]
            totals = np.bincount(first, weights)
            shares = np.divide(weights, totals[first], out=np.zeros(len(first)), where=weights > 0)
            means = np.column_stack([np.bincount(first, shares * c) for c in effects[larger].T])
            effects[larger] -= means[first]
            effects[smaller] += means[second]
