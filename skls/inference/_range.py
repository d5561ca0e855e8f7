"""The studentized range, for many values at once.

scipy integrates each value adaptively, which takes half a minute for the pairs of 50 levels. Both
integrands are smooth and vanish at their ends, so the trapezoid rule converges geometrically.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import gammaln, log_ndtr

from .._runtime import Array, split_range
from ._estimates import at_each_df, t_quantile

_WIDEST = 50.0  # a range of normal values exceeds it with a probability under 1e-260
_NODES = 800
_MOST_DF = 1e7


class StudentizedRange:
    """Of `count` normal means, in standard errors of a difference: the largest |t| of all pairs."""

    def __init__(self, count: int) -> None:
        """The range exceeds w with probability k int f(z) (F(z)^(k-1) - (F(z) - F(z-w))^(k-1)) dz.

        Here k is the count, and f and F are the normal density and distribution function.
        """
        self.count = count
        widths = np.r_[np.arange(0, 12, 0.02), np.linspace(12, _WIDEST, 191)]
        z, step = np.linspace(-9, 34, 431, retstep=True)
        below = log_ndtr(z)
        largest = count * np.exp((count - 1) * below - z**2 / 2) / np.sqrt(2 * np.pi)
        share = np.minimum(np.exp(log_ndtr(z - widths[:, None]) - below), 1 - 1e-16)
        tails = -np.expm1((count - 1) * np.log1p(-share)) @ largest * step
        self._log_tail = CubicSpline(widths, np.log(tails))

    def tail(self, t: Array, df: Array) -> Array:
        """The probability that the largest |t| exceeds each of these."""
        tails = np.empty(len(t))
        for part in split_range(0, len(t), 1024):
            tails[part] = self._tail(t[part, None], np.minimum(df[part, None], _MOST_DF))
        return np.minimum(tails, 1.0)

    def quantile(self, level: float, df: Array) -> Array:
        """It lies between the quantile of one t and Bonferroni's."""

        def solve(df: float) -> float:
            def excess(t: float) -> float:
                return float(self.tail(np.array([t]), np.array([df]))[0] - (1 - level))

            bound = t_quantile(1 - (1 - level) / self.count**2, df)
            return float(brentq(excess, 0.0, 2 * float(bound)))

        return at_each_df(np.vectorize(solve, otypes=[float]), df, 65)

    def _tail(self, t: Array, df: Array) -> Array:
        """Average the range's tail at t s sqrt(2) over u = log s, for s^2 = chi^2(df) / df."""
        peak, spread = -np.log1p(t**2 / df) / 2, 9 / np.sqrt(2 * df)
        low, high = peak - spread - 20 / df, np.minimum(peak + 2.5, 0) + spread
        step = (high - low) / _NODES
        u = low + step * np.arange(_NODES)
        constant = np.log(2) + df / 2 * (np.log(df / 2) - 1) - gammaln(df / 2)
        log_density = constant + df * (u - np.expm1(2 * u) / 2)
        widths = np.minimum(np.sqrt(2) * t * np.exp(u), _WIDEST)
        return (np.exp(log_density + self._log_tail(widths)) * step).sum(axis=1)
