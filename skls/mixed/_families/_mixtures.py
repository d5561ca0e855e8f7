"""The families: scale mixtures of normals. Everything here is in units of sigma.

A group comes as A, with V = I + AA' in its head; the head's residuals; and the sum of squares of
the body's residuals.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, digamma, expit, gammaincinv, gammaln, ndtr, ndtri

from ..._runtime import Array
from ...inference._internal import t_quantile
from .._groups import GroupResiduals, Groups, apply, outer, times, transposed

_DF_RANGE = (0.5, 1e6)


class EffectMoments(NamedTuple):
    """Given y, the effects have the mean `D Z' gain r` and the squared scale
    `scale D - D Z' explained Z D`.
    """

    gain: Array
    scale: Array
    explained: Array

    def of(self, covariance: Array, groups: Groups) -> tuple[Array, Array]:
        """For D = `covariance`: what takes r to the effects' mean, and their squared scale."""
        cross = covariance @ groups.effects  # Z D
        spreads = covariance[:, :, None] * self.scale
        spreads -= times(transposed(cross), times(self.explained, cross))
        return times(transposed(cross), self.gain), spreads


class Marginal(NamedTuple):
    """The log-likelihood, and the expectations given y that its derivatives are made of."""

    loglik: float
    precision: Array  # of each head
    weights: Array  # the precision of each body
    slope: Array  # derivative with respect to each AA'
    effects: Callable[[], EffectMoments]  # at the errors' scale of one
    efficiency: Array | None = None  # see `ScaleFamily.efficiency`


class Posterior(NamedTuple):
    """What is known of each group after the fit."""

    weights: Array
    effects: EffectMoments
    noise_scale: Array
    information: tuple[Array, Array]  # weights of the heads and the bodies, for the coefficients
    radial: Array | None = None  # the Hessian is X'WX less this times the score's outer square
    df: float | None = None


class Family(ABC):
    """A distribution of the groups."""

    #: Parameters of its own that it estimates.
    n_parameters = 0

    @abstractmethod
    def marginal(self, residuals: GroupResiduals) -> Marginal:
        """Integrate out the effects and the scales."""

    @abstractmethod
    def posterior(self, groups: Groups, residuals: GroupResiduals) -> Posterior:
        """Condition on the data."""

    def observed_share(self, residuals: GroupResiduals) -> Array | float:
        """Where `radial` is NaN: the curvature that the data show, over the expected one."""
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
        """A new row's squared scale, the information over X'V^-1 X, and `Posterior.radial`."""

    @abstractmethod
    def weight_and_decay(self, d: Array, n: Array) -> tuple[Array, Array]:
        """Each group's weight w(d), and -2 w'(d) / w(d)."""

    def efficiency(self, n: Array) -> Array | None:
        """b = E[w^2 d^2] / (n (n + 2)), or None for one.

        A group's information on V is b tr(V^-1 V_i V^-1 V_j) / 2 + (b - 1) t_i t_j / 4, with
        t_i = tr(V^-1 V_i).
        """
        return None

    def given(self, d: Array, n: Array) -> "ScaleFamily":
        """The family with its own parameters at their best for these distances."""
        return self

    def marginal(self, residuals: GroupResiduals) -> Marginal:
        inverse, d = residuals.geometry.inverse, residuals.distances
        fitted = self.given(d, residuals.sizes)
        loglik, weights = fitted.density(d, residuals.sizes)
        slope = (weights * outer(apply(inverse, residuals.heads)) - inverse) / 2
        loglik -= residuals.geometry.log_det / 2
        effects = partial(EffectMoments, inverse, np.ones(len(d)), inverse)
        efficiency = fitted.efficiency(residuals.sizes)
        return Marginal(loglik, weights * inverse, weights, slope, effects, efficiency)

    def posterior(self, groups: Groups, residuals: GroupResiduals) -> Posterior:
        inverse, d = residuals.geometry.inverse, residuals.distances
        fitted = self.given(d, residuals.sizes)
        weights = fitted.density(d, residuals.sizes)[1]
        scale, share, radial = fitted.moments(d, residuals.sizes)
        information, df = (share * inverse, share), getattr(fitted, "df", None)
        effects = EffectMoments(inverse, scale, scale * inverse)
        return Posterior(weights, effects, scale, information, radial, df)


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
        # Near the kink the second derivative has no useful average; NaN asks for its expectation.
        radius = np.sqrt((n + 1) * d)
        radial = np.where((n > 2) & (d > 1e-6), 1 / np.maximum(radius, 1e-15), np.nan)
        return (radius + 1) / (n + 1), (n + 1) / n, radial

    def weight_and_decay(self, d: Array, n: Array) -> tuple[Array, Array]:
        return np.sqrt((n + 1) / d), 1 / d

    def efficiency(self, n: Array) -> Array:
        return (n + 1) / (n + 2)

    def observed_share(self, residuals: GroupResiduals) -> Array | float:
        # One row's curvature is the errors' density at zero, where Laplace's is 1 / sqrt(2).
        # As in median regression, a kernel estimates it, with Hall and Sheather's bandwidth.
        single, size = residuals.sizes == 1, np.sqrt(residuals.distances)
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

    def efficiency(self, n: Array) -> Array:
        return (self.df + n) / (self.df + n + 2)

    def quantile(self, level: float, sizes: Array) -> Array:
        return t_quantile(level, self.df + sizes)

    def sd_per_scale(self, sizes: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.sqrt((self.df + sizes) / np.maximum(self.df + sizes - 2, 0))


def half_width(family: Family, level: float, normal_sd: Array, scale: Array) -> Array:
    """Of the central interval for a normal error plus one of the family.

    Given its scale s, the sum is normal, so the interval solves
    E[2 Phi(-h / sqrt(normal_sd^2 + s scale^2))] = 1 - level. This is done on a grid of mixtures.
    """
    logits = np.arange(-30, 30, 0.2)
    below, above = expit(logits), expit(-logits)
    if isinstance(family, StudentT):
        scales = family.df / 2 / np.maximum(gammaincinv(family.df / 2, below), 1e-300)
    else:
        scales = -np.log(below)
    masses = below * above / (below @ above)
    normal, heavy = -ndtri((1 - level) / 2), family.quantile(level, np.zeros(1))[0]
    # Each part alone has the half-width cos or sin of the angle, so the sum's is near one.
    angles = np.linspace(0, np.pi / 2, 65)[:, None]
    sd = np.sqrt((np.cos(angles) / normal) ** 2 + (np.sin(angles) / heavy) ** 2 * scales)
    low, high = np.zeros_like(angles), np.full_like(angles, 4.0)
    for _ in range(24):
        middle = (low + high) / 2
        is_short = 2 * ndtr(-middle / sd) @ masses[:, None] > 1 - level
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    parts = scale * heavy, normal_sd * normal
    return np.hypot(*parts) * np.interp(np.arctan2(*parts), angles[:, 0], high[:, 0])


def _tally(sizes: Array) -> tuple[Array, Array]:
    """The distinct sizes, and how many groups have each."""
    counts = np.bincount(sizes)
    distinct = np.flatnonzero(counts)
    return distinct, counts[distinct]
