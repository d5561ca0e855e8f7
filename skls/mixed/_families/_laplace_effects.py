"""Laplace random effects with normal errors: the scale multiplies D alone."""

import numpy as np
from scipy.special import gammaln

from ..._runtime import Array, kernel, map_threads, split_range
from .._groups import GroupResiduals, apply, diagonal, outer, spectrum, times, transposed
from ._mixtures import Family, Marginal, Posterior


class LaplaceEffects(Family):
    """s is Gamma with shape (q + 1) / 2 and mean one, and is integrated out numerically.

    Along the eigenvectors of AA', with eigenvalues l, the head has the precisions 1 / (1 + s l).
    """

    def marginal(self, residuals: GroupResiduals) -> Marginal:
        values, vectors = spectrum(residuals.geometry.roots)
        along, shape = apply(vectors, residuals.heads), (len(values) + 1) / 2
        logs, plain, scaled = _moments(values, along, 0)
        loglik = logs.sum() + len(logs) * (shape * np.log(shape) - gammaln(shape))
        loglik -= (residuals.sizes.sum() * np.log(2 * np.pi) + residuals.within.sum()) / 2
        slope = (scaled[1:, 1:] * outer(along) - diagonal(scaled[0, 1:])) / 2
        precision = _back(diagonal(plain[0, 1:]), vectors)
        return Marginal(float(loglik), precision, np.ones(len(logs)), _back(slope, vectors))

    def posterior(self, residuals: GroupResiduals) -> Posterior:
        values, vectors = spectrum(residuals.geometry.roots)
        along = apply(vectors, residuals.heads)
        logs, plain, scaled = _moments(values, along, 0)
        scale, ones = scaled[0, 0], np.ones(len(logs))
        squared = _moments(values, along, 1)[2] * scale
        # With one effect E[1/s | y] is infinite, so the weight is 1 / E[s | y] there.
        weights = np.exp(_moments(values, along, -1)[0] - logs) if len(values) > 1 else 1 / scale

        def less_scatter(mean: Array, moments: Array, first: Array) -> Array:
            return _back(diagonal(mean) - (moments - outer(first)) * outer(along), vectors)

        gain = _back(diagonal(scaled[0, 1:]), vectors)
        explained = less_scatter(squared[0, 1:], squared[1:, 1:], scaled[0, 1:])
        observed = less_scatter(plain[0, 1:], plain[1:, 1:], plain[0, 1:])
        return Posterior(weights, gain, scale, explained, ones, (observed, ones))


def _back(matrices: Array, vectors: Array) -> Array:
    return times(transposed(vectors), times(matrices, vectors))


def _moments(values: Array, along: Array, power: int) -> tuple[Array, Array, Array]:
    """With the density times s^power: its log-integral, E[ff'] and E[s ff'].

    Here f is one followed by the precisions.
    """
    q, n_groups = values.shape
    logs, sums = np.empty(n_groups), np.empty((2, q + 1, q + 1, n_groups))
    values, squares = np.ascontiguousarray(values), np.ascontiguousarray(along**2)
    map_threads(
        lambda part: _integrate(values, squares, float(power), part.start, part.stop, logs, sums),
        split_range(0, n_groups, 2500),
    )
    return logs, sums[0], sums[1]


@kernel(reorder_sums=True)
def _integrate(
    values: Array, squares: Array, power: float, first: int, stop: int, logs: Array, sums: Array
) -> None:
    """The trapezoidal rule in t = log s, outward from the mode. It converges geometrically."""
    q, most = len(values), 1000
    rate = (q + 1) / 2
    shape = rate + power
    nodes, terms, f = np.empty(most + 1), np.empty(most + 1), np.ones((q + 1, most + 1))
    for g in range(first, stop):
        mode, width, low, high = 1.0, 1.0, 1e-3, np.inf
        for _ in range(200):  # Newton's method in t, kept within a bracket
            slope, curvature = shape - rate * mode, rate * mode
            for j in range(q):
                keep = 1 / (1 + mode * values[j, g])
                fit = squares[j, g] * keep * (1 - keep)
                slope += (fit - (1 - keep)) / 2
                curvature += (keep * (1 - keep) + fit * (1 - 2 * keep)) / 2
            width = 1 / np.sqrt(max(curvature, 1.0))
            if not abs(slope) * width > 0.1 or high < 1.0001 * low:
                break
            low, high = (mode, high) if slope > 0 else (low, mode)
            mode *= np.exp(max(-2.0, min(2.0, slope * width**2)))
            if not low < mode < high:
                mode = np.sqrt(low * high)
        step = min(0.3, 0.6 * width)
        peak = -rate * mode
        for j in range(q):
            peak -= squares[j, g] / (1 + mode * values[j, g]) / 2
        count, total = 0, 0.0
        for direction in (1.0, -1.0):
            ratio, rise = np.exp(direction * step), np.exp(direction * step * shape)
            s, prior = (mode, 1.0) if direction > 0 else (mode * ratio, rise)
            while count < most:
                exponent, volume = -rate * s - peak, 1.0
                for j in range(q):
                    f[j + 1, count] = keep = 1 / (1 + s * values[j, g])
                    exponent -= squares[j, g] * keep / 2
                    volume *= keep
                term = prior * np.sqrt(volume) * np.exp(exponent)
                nodes[count], terms[count] = s, term
                count, total, s, prior = count + 1, total + term, s * ratio, prior * rise
                if not term > (1e-16 if direction > 0 else 1e-9) * total:
                    break
        fall = terms[count - 1] / terms[count - 2]  # the rest of the left tail is geometric
        if fall < 0.99:
            total += terms[count - 1] * fall / (1 - fall)
            terms[count - 1] /= 1 - fall
        logs[g] = np.log(total * step) + peak + shape * np.log(mode)
        for a in range(q + 1):
            for b in range(a + 1):
                plain = scaled = 0.0
                for i in range(count):
                    product = terms[i] * f[a, i] * f[b, i]
                    plain += product
                    scaled += product * nodes[i]
                sums[0, a, b, g] = sums[0, b, a, g] = plain / total
                sums[1, a, b, g] = sums[1, b, a, g] = scaled / total
