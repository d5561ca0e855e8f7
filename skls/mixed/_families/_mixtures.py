"""The families: scale mixtures of normals. Everything here is in units of sigma.

A group comes as A, with V = I + AA' in its head; the head's residuals; and the sum of squares of
the tail's residuals.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, digamma, gammaln, ndtri

from ..._runtime import Array
from ...inference._internal import t_quantile
from .._groups import Geometry, apply, outer, squares

_DF_RANGE = (0.5, 1e6)


class Residuals(NamedTuple):
    """What a family sees of the groups."""

    geometry: Geometry
    heads: Array
    within: Array
    sizes: Array

    def distances(self) -> Array:
        """Each group's d = r'V^-1 r."""
        return squares(apply(self.geometry.whitener, self.heads)) + self.within


class Marginal(NamedTuple):
    """The log-likelihood, and the expectations given y that its derivatives are made of."""

    loglik: float
    precision: Array  # of each head
    weights: Array  # the precision of each tail
    slope: Array  # derivative with respect to each AA'
    nearest: float = np.inf  # the least squared distance of a group, where zero is a cusp


class Posterior(NamedTuple):
    """What is known of each group after the fit.

    With D = LL' and A = ZL, the effects have the mean `D Z' gain r` and the squared scale
    `scale D - D Z' explained Z D`.
    """

    weights: Array
    gain: Array
    scale: Array
    explained: Array
    noise_scale: Array
    information: tuple[Array, Array]  # weights of the heads and the tails, for the coefficients
    bend: Array | None = None  # times a score's outer square: what the Hessian lacks of X'WX
    df: float | None = None


class Family(ABC):
    """A distribution of the groups."""

    #: Parameters of its own that it estimates.
    n_parameters = 0

    @abstractmethod
    def marginal(self, residuals: Residuals) -> Marginal:
        """Integrate out the effects and the scales."""

    @abstractmethod
    def posterior(self, residuals: Residuals) -> Posterior:
        """Condition on the data."""

    def observed_share(self, residuals: Residuals) -> Array | float:
        """Where `bend` is NaN: the curvature that the data show, over the expected one."""
        return 1.0

    def quantile(self, level: float, sizes: Array) -> Array:
        """Half-width, in scales, of the central interval for a new row after `sizes` old ones."""
        return np.full(np.shape(sizes), -ndtri((1 - level) / 2))

    def sd_per_scale(self, sizes: Array) -> Array:
        """Standard deviation of that distribution at scale one."""
        return np.ones(np.shape(sizes))


class ScaleFamily(Family):
    """One scale s multiplies all of V, so a group's density depends on d = r'V^-1 r alone."""

    @abstractmethod
    def density(self, d: Array, n: Array) -> tuple[float, Array]:
        """The sum of the log-densities at V = I, and each group's weight E[1/s | y]."""

    @abstractmethod
    def moments(self, d: Array, n: Array) -> tuple[Array, Array, Array]:
        """The squared scale of a new row, the factor on X'V^-1 X in the information, the bend."""

    @abstractmethod
    def weight_and_decay(self, d: Array, n: Array) -> tuple[Array, Array]:
        """Each group's weight w(d), and -2 w'(d) / w(d)."""

    def given(self, d: Array, n: Array) -> "ScaleFamily":
        """The family with its own parameters at their best for these distances."""
        return self

    def marginal(self, residuals: Residuals) -> Marginal:
        inverse, d = residuals.geometry.inverse, residuals.distances()
        loglik, weights = self.given(d, residuals.sizes).density(d, residuals.sizes)
        slope = (weights * outer(apply(inverse, residuals.heads)) - inverse) / 2
        loglik -= residuals.geometry.log_det / 2
        return Marginal(loglik, weights * inverse, weights, slope, d.min())

    def posterior(self, residuals: Residuals) -> Posterior:
        inverse, d = residuals.geometry.inverse, residuals.distances()
        fitted = self.given(d, residuals.sizes)
        weights = fitted.density(d, residuals.sizes)[1]
        scale, factor, bend = fitted.moments(d, residuals.sizes)
        information, df = (factor * inverse, factor), getattr(fitted, "df", None)
        return Posterior(weights, inverse, scale, scale * inverse, scale, information, bend, df)


class Normal(ScaleFamily):
    """s = 1."""

    def density(self, d: Array, n: Array) -> tuple[float, Array]:
        return -0.5 * float(n.sum() * np.log(2 * np.pi) + d.sum()), np.ones(len(d))

    def moments(self, d: Array, n: Array) -> tuple[Array, Array, Array]:
        return np.ones(len(d)), np.ones(len(d)), np.zeros(len(d))

    def weight_and_decay(self, d: Array, n: Array) -> tuple[Array, Array]:
        return np.ones(len(d)), np.zeros(len(d))


class Laplace(ScaleFamily):
    """s is Gamma with shape (n + 1) / 2 and mean one."""

    def density(self, d: Array, n: Array) -> tuple[float, Array]:
        m, count = _tally(n)
        constants = gammaln(m / 2) - gammaln(m) - np.log(2) + m / 2 * np.log((m + 1) / np.pi)
        radius = np.sqrt((n + 1) * d)
        return float(count @ constants - radius.sum()), (n + 1) / np.maximum(radius, 1e-15)

    def moments(self, d: Array, n: Array) -> tuple[Array, Array, Array]:
        # Near the cusp the second derivative has no useful average; NaN asks for its expectation.
        radius = np.sqrt((n + 1) * d)
        bend = np.where((n > 2) & (d > 1e-6), 1 / np.maximum(radius, 1e-15), np.nan)
        return (radius + 1) / (n + 1), (n + 1) / n, bend

    def weight_and_decay(self, d: Array, n: Array) -> tuple[Array, Array]:
        return np.sqrt((n + 1) / d), 1 / d

    def observed_share(self, residuals: Residuals) -> Array | float:
        # One row's curvature is the errors' density at zero, where Laplace's is 1 / sqrt(2).
        # As in median regression, a kernel estimates it, with Hall and Sheather's bandwidth.
        single, size = residuals.sizes == 1, np.sqrt(residuals.distances())
        if single.sum() < 10 or not (spread := np.median(size[single]) / ndtri(0.75)) > 1e-6:
            return 1.0
        width = 2 * spread * ndtri(0.5 + 0.9716 / np.cbrt(single.sum()))
        density = 0.75 * np.maximum(1 - (size / width) ** 2, 0) / width
        return np.where(single, 2**0.5 * density, 1.0)

    def quantile(self, level: float, sizes: Array) -> Array:
        return np.where(sizes == 0, -np.log1p(-level) / 2**0.5, super().quantile(level, sizes))


class StudentT(ScaleFamily):
    """1 / s is Gamma with shape df / 2 and mean one."""

    def __init__(self, df: float | None = None) -> None:
        self.df = np.nan if df is None else float(df)
        self.n_parameters = int(df is None)

    def given(self, d: Array, n: Array) -> "StudentT":
        if not self.n_parameters:
            return self
        (m, count), excess, mean_size = _tally(n), d - n, n.mean()

        @cache
        def score(inverse: float) -> float:
            """Twice the derivative in df, scaled to be nearly linear in 1 / df."""
            df = 1 / inverse
            own = count @ (digamma((df + m) / 2) - digamma(df / 2))
            total = own + excess @ (1 / (df + d)) - np.log1p(d * inverse).sum()
            return df * (df + mean_size) * total

        fewest, most = _DF_RANGE
        if not score(1 / fewest) > 0:
            return StudentT(fewest)
        if not score(1 / most) < 0:
            return StudentT(most)
        return StudentT(1 / brentq(score, 1 / most, 1 / fewest, xtol=1e-12, rtol=1e-9))

    def density(self, d: Array, n: Array) -> tuple[float, Array]:
        df, (m, count) = self.df, _tally(n)
        constants = gammaln(m / 2) - betaln(df / 2, m / 2) - m / 2 * np.log(df * np.pi)
        return float(count @ constants - (df + n) @ np.log1p(d / df) / 2), (df + n) / (df + d)

    def moments(self, d: Array, n: Array) -> tuple[Array, Array, Array]:
        total = self.df + n
        return (self.df + d) / total, total / (total + 2), 2 / total

    def weight_and_decay(self, d: Array, n: Array) -> tuple[Array, Array]:
        return (self.df + n) / (self.df + d), 2 / (self.df + d)

    def quantile(self, level: float, sizes: Array) -> Array:
        return t_quantile(level, self.df + sizes)

    def sd_per_scale(self, sizes: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.sqrt((self.df + sizes) / np.maximum(self.df + sizes - 2, 0))


def _tally(sizes: Array) -> tuple[Array, Array]:
    """The distinct sizes, and how many groups have each."""
    counts = np.bincount(sizes)
    distinct = np.flatnonzero(counts)
    return distinct, counts[distinct]
