"""Whittle's approximate likelihood of a long ARMA series, which finds starts for the exact one.

With the periodogram I and the spectrum f = |ma(z) / ar(z)|^2 on the unit circle, the deviance of a
row is log mean(I / f) + mean(log f). Averaged in bands, it costs the same for any length.
"""

import numpy as np
from scipy import fft

from .._runtime import Array

_BANDS = 200
_ITERATIONS = 16


class Whittle:
    """A line of `points` holds the coefficients c of 1 - c_1 z - ..., ar's and then ma's."""

    def __init__(self, series: Array, p: int, q: int) -> None:
        length = 2 * _BANDS * fft.next_fast_len(-(-len(series) // (2 * _BANDS)), real=True)
        periodogram = np.abs(fft.rfft(series, length)) ** 2
        self.power = (periodogram[1:] + periodogram[:-1]).reshape(_BANDS, -1).mean(axis=1)
        frequencies = np.pi * (np.arange(_BANDS) + 0.5) / _BANDS
        self.waves = np.exp(1j * np.outer(np.r_[1 : p + 1, 1 : q + 1], frequencies))
        self.p = p

    def deviance(self, points: Array) -> Array:
        """Of each line."""
        return self._evaluate(points)[0]

    def descend(self, points: Array) -> tuple[Array, Array]:
        """Fisher's scoring with Marquardt's damping, from all points at once; and the deviances."""
        damping, identity = np.full(len(points), 1e-3), np.eye(points.shape[1])
        points, (value, ratios, ar, ma) = points.copy(), self._evaluate(points)
        for _ in range(_ITERATIONS):
            by_ar, by_ma = self.waves[: self.p] / ar[:, None], self.waves[self.p :] / ma[:, None]
            slopes = 2 * np.concatenate([by_ar.real, -by_ma.real], axis=1)  # of log f
            information = slopes @ slopes.swapaxes(1, 2) / _BANDS
            information += damping[:, None, None] * identity
            score = slopes @ (ratios - 1)[:, :, None] / _BANDS
            trials = points + np.linalg.solve(information, score)[:, :, 0]
            tried = self._evaluate(trials)
            is_better = tried[0] < value
            for kept, new in zip((points, value, ratios, ar, ma), (trials, *tried)):
                kept[is_better] = new[is_better]
            damping *= np.where(is_better, 0.25, 10)
        return points, value

    def _evaluate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """The deviance, I / f over its mean, and the two polynomials."""
        ar = 1 - points[:, : self.p] @ self.waves[: self.p]
        ma = 1 - points[:, self.p :] @ self.waves[self.p :]
        spectrum = (ma.real**2 + ma.imag**2) / (ar.real**2 + ar.imag**2)
        ratios = self.power / spectrum
        mean = ratios.mean(axis=1)
        return np.log(mean) + np.log(spectrum).mean(axis=1), ratios / mean[:, None], ar, ma


def made_stationary(coefficients: Array) -> Array:
    """Mirroring a root in the unit circle keeps the spectrum's shape. None stays on the circle."""
    roots = np.roots(np.r_[1, -coefficients])
    sizes = np.maximum(np.abs(roots), 1e-300)
    roots = roots / sizes * np.minimum(np.minimum(sizes, 1 / sizes), 0.999)
    return -np.atleast_1d(np.poly(roots)).real[1:]
