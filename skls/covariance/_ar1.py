"""First-order autoregressive correlation, in continuous time."""

import math
import statistics
from typing import Self

import numpy as np

from .._runtime import Array
from ._base import Correlation, check_number
from ._layout import Layout
from ._linear_slopes import MarkovSlopes


class AR1(Correlation):
    """Correlation `rho ** abs(time gap)` between rows of a group.

    Gaps, uneven times and any row order are exact. Without a time column, the order of the rows
    within a group is time.

    Parameters
    ----------
    rho : float, optional
        Correlation at one unit of time; None estimates it. It can be negative only if all gaps
        are whole numbers, and is estimated so only if some are odd.

    Examples
    --------
    >>> from skls.covariance import AR1
    >>> AR1(0.5).matrix([0, 1, 3])[0].round(12)
    array([1.   , 0.5  , 0.125])
    """

    def __init__(self, rho: float | None = None) -> None:
        self.rho = rho

    def starts(self, layout: Layout) -> list[Array]:
        gaps = layout.distinct_gaps
        if self.rho is not None:
            check_number(self, "rho", -1, 1)
            if self.rho < 0 and (gaps % 1).any():
                raise ValueError("A negative rho in AR1 needs times that are whole units apart.")
            return [np.zeros(0)]
        if not gaps.size:
            raise ValueError("AR1 cannot be estimated: no group has more than one row.")
        # Correlations at the shortest gap that are moderate at the shortest and the median one.
        spans = {1.0, statistics.median(gaps.tolist()) / float(gaps[0])}
        decays = np.array([-math.log(rho) / s for s in sorted(spans) for rho in (0.1, 0.5, 0.9)])
        if _has_sign(gaps):
            thetas = -0.5 * np.log(np.tanh(decays / 2))
            return [np.array([theta]) for theta in (*thetas, *-thetas[1::3])]
        return [np.array([theta]) for theta in -np.log(decays)]

    def at(self, theta: Array, layout: Layout) -> Self:
        if self.rho is not None:
            return self._with()
        gaps, value = layout.distinct_gaps, min(max(float(theta[0]), -40.0), 40.0)
        if _has_sign(gaps):  # tanh(theta) is the correlation at the shortest gap
            sign, decay = np.sign(value), np.log1p(2 / np.expm1(max(2 * abs(value), 1e-300)))
        else:
            sign, decay = 1.0, np.exp(-value)
        # In awkward units of time rho rounds to zero or one, so its logarithm is kept too.
        rate = float(decay / gaps[0])
        rho = float(sign * np.exp(-rate))
        return self._with(rho=rho, _rate=(rho, rate))

    def matrix(self, times: Array) -> Array:
        return self._step(np.abs(np.subtract.outer(times, times)).astype(float))[0]

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        carried, fresh = self._step(layout.gaps)
        white = np.array(rows, dtype=np.float64)
        white[1:] -= carried[1:, None] * rows[:-1]
        white /= fresh[:, None]
        return white, 2 * float(np.log(fresh).sum())

    def _as_markov(self) -> Self | None:
        return self if self._is_unmodified() else None

    def _has_cheap_slopes(self) -> bool:
        return self._is_unmodified()

    def _slopes(self, theta: Array, layout: Layout) -> MarkovSlopes:
        return MarkovSlopes(*self._step_slopes(theta, layout, layout.gaps))

    def _step_slopes(self, theta: Array, layout: Layout, gaps: Array) -> tuple[Array, Array, Array]:
        """`_step` for some of the layout's gaps, and the slopes of what is carried.

        Over p shortest gaps, tanh(theta)^p is carried, or without a sign exp(-p exp(-theta)).
        """
        carried, fresh = self.at(theta, layout)._step(gaps)
        slopes = np.zeros((len(theta), len(gaps)))
        if theta.size and abs(theta[0]) <= 40:
            value, later = theta[0], np.isfinite(gaps)
            spans = gaps[later] / layout.distinct_gaps[0]
            if _has_sign(layout.distinct_gaps):
                slope = spans * np.tanh(abs(value)) ** (spans - 1) / np.cosh(value) ** 2
                if value < 0:
                    slope[gaps[later] % 2 == 0] *= -1
            else:
                slope = carried[later] * spans * np.exp(-value)
            slopes[0, later] = slope
        return carried, fresh, slopes

    def _transitions(self, gaps: Array) -> tuple[Array, Array]:
        """Of a fitted copy: the arrays of `Steps`, for these gaps and then an infinite one."""
        carried, fresh = self._step(np.r_[gaps, np.inf])
        if self.rho is not None and self.rho < 0 and (gaps % 1).any():
            raise ValueError(
                "A negative rho in AR1 needs times that are whole units apart, in new rows too. "
                "Round time_column, or use prediction='marginal'."
            )
        return carried.reshape(-1, 1, 1, 1), fresh.reshape(-1, 1, 1, 1) ** 2

    def _stops_at_zero(self, layout: Layout) -> bool:
        """Whether the estimate has run to zero, at times that allow no negative rho."""
        gaps = layout.distinct_gaps
        return not _has_sign(gaps) and bool(self._step(gaps[:1])[0][0] < 1e-6)

    def _least_eigenvalue(self, layout: Layout) -> float:
        """Of two rows a typical gap apart: one pair of close times puts rho at no bound."""
        gaps = layout.distinct_gaps
        return 1 - abs(float(self._step(gaps[[(len(gaps) - 1) // 2]])[0][0]))

    def _step(self, gaps: Array) -> tuple[Array, Array]:
        """The share of an error that is carried over each gap, and the deviation of the rest."""
        if self.rho is None:
            raise ValueError("rho is None; use the fitted copy, the model's correlation_.")
        rho, rate = getattr(self, "_rate", (None, 0.0))
        if rho != self.rho:
            rate = -np.log(max(abs(self.rho), 1e-320)) if self.rho else 1e300
        with np.errstate(over="ignore"):
            decay = rate * gaps
        carried = np.exp(-decay)
        if self.rho < 0:
            carried[np.where(np.isinf(gaps), 0, gaps) % 2 == 1] *= -1
        return carried, np.sqrt(-np.expm1(-2 * np.minimum(decay, 1e3)))


def _has_sign(gaps: Array) -> bool:
    """Whether a negative rho is defined, and differs from the positive one."""
    if len(gaps) == 1:
        return float(gaps[0]) % 2 == 1
    return not (gaps % 1).any() and bool((gaps % 2).any())
