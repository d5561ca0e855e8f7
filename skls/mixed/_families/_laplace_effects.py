"""Laplace random effects with normal errors: the scale multiplies D alone."""

from functools import partial

import numpy as np
from scipy.special import gammaln

from ..._runtime import Array, kernel, map_threads, natural_axes, split_range
from .._groups import GroupResiduals, Groups, apply, diagonal, outer, spectrum, times, transposed
from ._mixtures import EffectMoments, Family, Marginal, Posterior


class LaplaceEffects(Family):
    """s is Gamma with shape (q + 1) / 2 and mean one, and is integrated out numerically.

    Along the eigenvectors of AA', with eigenvalues l, the head has the precisions 1 / (1 + s l).
    """

    def marginal(self, residuals: GroupResiduals) -> Marginal:
        values, vectors = spectrum(residuals.geometry.roots)
        along, shape = apply(vectors, residuals.heads), (len(values) + 1) / 2
        logs, (plain, scaled, squared) = _moments(values, along, 0)
        loglik = logs.sum() + len(logs) * (shape * np.log(shape) - gammaln(shape))
        loglik -= (residuals.sizes.sum() * np.log(2 * np.pi) + residuals.within.sum()) / 2
        slope = (scaled[1:, 1:] * outer(along) - diagonal(scaled[0, 1:])) / 2
        precision = _back(diagonal(plain[0, 1:]), vectors)
        effects = partial(_effect_moments, vectors, along, scaled, squared)
        return Marginal(
            float(loglik), precision, np.ones(len(logs)), _back(slope, vectors), effects
        )

    def posterior(self, groups: Groups, residuals: GroupResiduals) -> Posterior:
        values, vectors = spectrum(residuals.geometry.roots)
        along = apply(vectors, residuals.heads)
        logs, (plain, scaled, squared) = _moments(values, along, 0)
        effects, ones = _effect_moments(vectors, along, scaled, squared), np.ones(len(logs))
        # With one effect E[1/s | y] is infinite, so the weight is 1 / E[s | y] there.
        weights = (
            np.exp(_moments(values, along, -1)[0] - logs) if len(values) > 1 else 1 / effects.scale
        )
        # The effects' density has a kink at zero, which only the errors smooth. Beside large
        # effects, the curvature would come from the few groups that the fit puts on the kink.
        # So the errors count as no smaller than those of the fitted values (induced smoothing).
        widths = np.sqrt(np.maximum(_fitted_variances(groups, residuals, vectors), 1))
        if (widths > 1).any():
            along = along / widths
            plain = _moments(values / widths**2, along, 0)[1][0]
        observed = _less_scatter(plain, plain[0, 1:], along) / outer(widths)
        return Posterior(weights, effects, ones, (_back(observed, vectors), ones))


def _effect_moments(vectors: Array, along: Array, scaled: Array, squared: Array) -> EffectMoments:
    """From E[s ff'] and E[s^2 ff']."""
    gain = scaled[0, 1:]
    explained = _less_scatter(squared, gain, along)
    return EffectMoments(_back(diagonal(gain), vectors), scaled[0, 0], _back(explained, vectors))


def _less_scatter(moments: Array, first: Array, along: Array) -> Array:
    """For moments E[t^2 ff'] and `first` E[t p]: diag E[t^2 p] less the covariance of t p r."""
    return diagonal(moments[0, 1:]) - (moments[1:, 1:] - outer(first)) * outer(along)


def _fitted_variances(groups: Groups, residuals: GroupResiduals, vectors: Array) -> Array:
    """Of X beta in each head along the `vectors`, if beta were that of GLS."""
    axes = natural_axes(groups.cross_products(residuals.geometry.inverse))
    return (apply(vectors, np.tensordot(axes.T, groups.heads[:-1], 1)) ** 2).sum(axis=0)


def _back(matrices: Array, vectors: Array) -> Array:
    return times(transposed(vectors), times(matrices, vectors))


def _moments(values: Array, along: Array, power: int) -> tuple[Array, Array]:
    """With the density times s^power: its log-integral, and E[s^k ff'] for k = 0, 1 and 2.

    Here f is one followed by the precisions p.
    """
    q, n_groups = values.shape
    logs, sums = np.empty(n_groups), np.empty((3, q + 1, q + 1, n_groups))
    values, squares = np.ascontiguousarray(values), np.ascontiguousarray(along**2)
    map_threads(
        lambda part: _integrate(values, squares, float(power), part.start, part.stop, logs, sums),
        split_range(0, n_groups, 2500),
    )
    return logs, sums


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
                plain = scaled = squared = 0.0
                for i in range(count):
                    product = terms[i] * f[a, i] * f[b, i]
                    plain += product
                    scaled += product * nodes[i]
                    squared += product * nodes[i] * nodes[i]
                sums[0, a, b, g] = sums[0, b, a, g] = plain / total
                sums[1, a, b, g] = sums[1, b, a, g] = scaled / total
                sums[2, a, b, g] = sums[2, b, a, g] = squared / total
