"""The slope of an AR1 covariance, on the summaries of rows beside their predecessors."""

import numpy as np

from .._runtime import Array


class LaggedSlopes:
    """For whitened rows e of errors x, (S e)'e sums 2 e (d log fresh e + d carried x_before /
    fresh).

    Both factors depend on the gap alone, so the summaries serve as the rows would. The first four
    arguments have an entry for each gap, whose summary has `heights` rows. `previous` holds
    x_before for each column of the frame.
    """

    def __init__(
        self,
        carried: Array,
        fresh: Array,
        slopes: Array,
        counts: Array,
        heights: list[int],
        previous: Array,
    ) -> None:
        lagged = slopes / fresh
        log_fresh = -carried / fresh * lagged
        self._previous = previous
        self._log_fresh, self._lagged = np.repeat([log_fresh, lagged], heights, axis=1)[:, :, None]
        self._information = counts @ (4 * log_fresh**2 + 2 * lagged**2)
        self.traces = np.array([2 * counts @ log_fresh])

    def products(self, frame: Array) -> Array:
        """frame' S frame, of shape (1, k, k)."""
        half = frame.T @ (self._log_fresh * frame + self._lagged * self._previous)
        return (half + half.T)[None]

    def diagonal(self, frame: Array) -> Array:
        """The diagonal of `products`, of shape (1, k)."""
        return self.products(frame).diagonal(axis1=1, axis2=2)

    def information(self) -> Array:
        """tr(S S), of shape (1, 1)."""
        return np.array([[self._information]])
