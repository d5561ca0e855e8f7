"""Where the search for an ARMA model's maximum starts.

Local maxima arise where a root of each side nearly cancels, often close to the unit circle.
Here p and q count the estimated coefficients of each side.
"""

from itertools import product

import numpy as np
from scipy import fft

from ..._runtime import Array
from .._correlation import Correlation, Loglik
from .._layout import Layout
from ._polynomials import made_stationary, to_partials

_FIRST_AR = (0.1, 0.6, -0.6, 0.95, -0.95)
_FIRST_MA = (-0.2, 0.6, -0.6, 0.95, -0.95)
_SURVEYED = 5000  # rows; beyond them the likelihood is sharp, and one climb is dear
_BANDS, _ITERATIONS = 200, 16  # of Whittle's likelihood


def grid_starts(
    structure: Correlation, layout: Layout, rows: Array, p: int, q: int, is_all_free: bool
) -> list[Array]:
    """Starts, as partial autocorrelations on a grid; `rows` is the sorted `[X y]`.

    Of many rows only a few are kept: the spectrum's maxima, or what best fits the first rows.
    """
    second = (0.0, -0.8) if min(p, q) > 1 else (0.0, 0.6, -0.6)
    axes = [
        axis
        for first, order in ((_FIRST_AR, p), (_FIRST_MA, q))
        for axis in [first, second, *[(0.0,)] * order][:order]
    ]
    starts = [np.arctanh(np.array(partials)) for partials in product(*axes)]
    if not is_surveyed(layout):
        return starts
    if _is_regular(layout) and is_all_free:
        return _spectral_maxima(_residuals(rows), p, starts)
    edges = np.r_[layout.starts[layout.starts < _SURVEYED], _SURVEYED]
    head = Layout(np.diff(edges), layout.times[:_SURVEYED])
    residuals = _residuals(rows)[:_SURVEYED, None]

    def deviance(theta: Array) -> float:
        white, log_det = structure.at(theta, head).whiten(residuals, head)
        return _SURVEYED * np.log(np.sum(white**2) + 1e-300) + log_det

    ranked = np.array(starts)[np.argsort([deviance(start) for start in starts])]
    return list(ranked[_varied(ranked, p)])


def promising_starts(
    layout: Layout, starts: list[Array], loglik: Loglik, p: int, q: int
) -> list[Array]:
    """The starts to climb from: the best for each value of either side's first parameter."""
    if len(starts) == 1:
        return starts
    ranked = sorted(starts, key=loglik, reverse=True)
    if is_surveyed(layout):  # between short groups, random effects can mimic a series
        return ranked[: 1 if _is_regular(layout) else 2]
    if not q:  # an autoregression has several maxima only across gaps
        return ranked[: 1 if (layout.distinct_gaps == 1).all() else 3]
    return [ranked[i] for i in _varied(np.array(ranked), p)]


def is_long_series(layout: Layout) -> bool:
    """Whether the search starts from Whittle's maximum, which is close to the exact one."""
    return is_surveyed(layout) and _is_regular(layout)


def is_surveyed(layout: Layout) -> bool:
    """Whether there are so many rows that only the best one or two starts are climbed."""
    return layout.n_rows > _SURVEYED


def _is_regular(layout: Layout) -> bool:
    """Whether the rows pass for one series without gaps."""
    return bool(np.count_nonzero(layout.gaps == 1) > 0.99 * layout.n_rows)


def _varied(ranked: Array, p: int) -> Array:
    """The first line with each value of either side's first parameter."""
    sides = [ranked[:, 0], ranked[:, p % ranked.shape[1]]]
    return np.unique(np.concatenate([np.unique(side, return_index=True)[1] for side in sides]))


def _residuals(rows: Array) -> Array:
    """By the normal equations, which are accurate enough for a start."""
    products = rows.T @ rows
    coef = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
    return rows @ np.r_[-coef, 1]


def _spectral_maxima(residuals: Array, p: int, starts: list[Array]) -> list[Array]:
    """Up to three distinct maxima of Whittle's likelihood, none far below the best."""
    partials, size = np.tanh(starts), len(starts[0])
    points, whittle = partials.copy(), Whittle(residuals, p, size - p)
    for first, order in ((0, p), (p, size - p)):
        if order > 1:  # the grid's later partial autocorrelations are zero
            points[:, first] *= 1 - points[:, first + 1]
    with np.errstate(all="ignore"):
        ranks = np.argsort(whittle.deviance(points))
        ends, deviances = whittle.descend(points[ranks[_varied(partials[ranks], p)]])
    found: list[Array] = []
    for i in np.argsort(deviances):
        if len(found) == 3 or len(residuals) * (deviances[i] - deviances.min()) > 4:
            break
        if not any(np.abs(ends[i] - other).max() < 0.1 for other in found):
            found.append(ends[i])
    partials = np.array(
        [np.r_[tuple(to_partials(made_stationary(c)) for c in np.split(end, [p]))] for end in found]
    )
    return list(np.arctanh(np.clip(np.nan_to_num(partials), -0.9999, 0.9999)))


class Whittle:
    """Whittle's approximate likelihood of a long series, which finds starts for the exact one.

    With the periodogram I and the spectrum f = |ma(z) / ar(z)|^2 on the unit circle, the deviance
    of a row is log mean(I / f) + mean(log f). Averaged in bands, it costs the same for any length.
    A line of `points` holds the coefficients c of 1 - c_1 z - ..., ar's and then ma's.
    """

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
