"""Statistics of a column whose rows may each stand for several."""

from typing import NamedTuple

import numpy as np

from ..._runtime import Array, norm


class Sample(NamedTuple):
    """Each of `values` occurred `counts` times, or else once. Counts are positive."""

    values: Array
    counts: Array | None = None

    def where(self, kept: Array) -> "Sample":
        """The rows that a mask keeps."""
        return Sample(self.values[kept], None if self.counts is None else self.counts[kept])

    @property
    def size(self) -> float:
        """The number of observations."""
        return float(len(self.values) if self.counts is None else self.counts.sum())

    def total(self, terms: Array) -> float:
        """The sum over the observations, of one term for each row."""
        return float(np.sum(terms if self.counts is None else self.counts * terms, dtype=float))

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    def distance(self, centre: float) -> float:
        """The root of the sum of squares about `centre`."""
        deviations = self.values - centre
        return norm(deviations if self.counts is None else np.sqrt(self.counts) * deviations)

    def median(self) -> float:
        return float(np.median(self.values) if self.counts is None else self.quantiles([0.5])[0])

    def quantiles(self, probabilities: Array | list[float]) -> Array:
        """R's default, type 7.

        Lay the sorted values along a line, each as long as its count. The quantile is their mean
        from h = (size - 1) p to h + 1, which is defined for fractional counts too.
        """
        if self.counts is None:
            return np.quantile(self.values, probabilities)
        if self.size < min(len(self.values), 2):
            raise ValueError(
                f"the frequency weights count only {self.size:g} rows, too few for quantiles. "
                "Give counts, or use weight_kind='precision'"
            )
        order = np.argsort(self.values)
        values, ends = self.values[order], np.cumsum(self.counts[order])
        quantiles = []
        for start in (self.size - 1) * np.asarray(probabilities):
            first, last = np.searchsorted(ends[:-1], [start, start + 1], side="right")
            # Adding steps to the first value keeps ties exact, as x > median(x) needs.
            steps = np.diff(values[first : last + 1])
            quantiles.append(values[first] + steps @ (start + 1 - ends[first:last]))
        return np.array(quantiles)
