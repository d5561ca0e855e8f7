"""The two polynomials of an ARMA model: partial autocorrelations, state-space form, and roots.

Arrays with derivatives carry a value and then its m derivatives along one axis, of length 1 + m.
"""

import numpy as np

from ..._runtime import Array

_MAX_DOUBLINGS = 80  # enough for a root one rounding error from the unit circle
_NEGLIGIBLE = 1e-20
_MAX_LAGS = 2000


def from_partials(partials: Array) -> Array:
    """Durbin and Levinson's recursion a <- (a - rho reversed(a), rho), on shape (1 + m, order).

    It maps partial autocorrelations in (-1, 1) onto all stationary autoregressions.
    """
    coefficients = partials.copy()
    for k in range(1, partials.shape[1]):
        mirrored = coefficients[:, k - 1 :: -1].copy()
        coefficients[:, :k] -= partials[0, k] * mirrored
        coefficients[1:, :k] -= partials[1:, [k]] * mirrored[0]
    return coefficients


def to_partials(coefficients: Array) -> Array:
    """Undo `from_partials`, without derivatives. Not all are in (-1, 1) unless it is stationary."""
    partials = np.array(coefficients, dtype=np.float64)
    with np.errstate(all="ignore"):
        for k in range(len(partials) - 1, 0, -1):
            rho = partials[k]
            partials[:k] = (partials[:k] + rho * partials[k - 1 :: -1]) / (1 - rho**2)
    return partials


def arma_steps(ar: Array, ma: Array, gaps: Array) -> tuple[Array, Array]:
    """The transitions and noises of `Steps`, for whole `gaps` and then an infinite one.

    In Harvey's form one step has A = [ar, shifted identity] and Q = b b' with b = (1, ma). Two
    spans join as A2 A1 and A2 Q1 A2' + Q2, so doubling reaches a gap by its binary digits.
    """
    parts, r = len(ar), max(ar.shape[1], ma.shape[1] + 1)
    power, loading = np.zeros((parts, r, r)), np.zeros((parts, r, 1))
    power[0], loading[0, 0] = np.eye(r, k=1), 1.0
    power[:, : ar.shape[1], 0], loading[:, 1 : ma.shape[1] + 1, 0] = ar, ma
    noise = _product(loading, loading.swapaxes(-1, -2))
    transitions, noises = np.zeros((2, len(gaps) + 1, parts, r, r))
    transitions[:-1, 0], remaining = np.eye(r), np.append(gaps, 0.0)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            if np.abs(power).max() < _NEGLIGIBLE:
                break
            if remaining.any():
                remaining, digits = np.divmod(remaining, 2)
                odd = np.flatnonzero(digits)
                transitions[odd] = _product(power, transitions[odd])
                noises[odd] = _carried(power, noises[odd]) + noise
            power, noise = _product(power, power), _carried(power, noise) + noise
        else:
            raise np.linalg.LinAlgError("The ARMA model has a unit root, to rounding.")
    forgotten = np.append(remaining[:-1] > 0, True)
    transitions[forgotten], noises[forgotten] = 0.0, noise
    variance = noise[:, :1, :1]
    noises /= variance[0]
    noises[:, 1:] -= noises[:, :1] * (variance[1:] / variance[0])
    return transitions, noises


def _product(left: Array, right: Array) -> Array:
    """Of matrices, with the product rule."""
    product = left @ right[..., :1, :, :]
    if product.shape[-3] > 1:
        product[..., 1:, :, :] += left[..., :1, :, :] @ right[..., 1:, :, :]
    return product


def _carried(transition: Array, covariance: Array) -> Array:
    return _product(_product(transition, covariance), transition.swapaxes(-1, -2))


def made_stationary(coefficients: Array) -> Array:
    """Mirroring a root in the unit circle keeps the spectrum's shape. None stays on the circle."""
    roots = np.roots(np.r_[1, -coefficients])
    sizes = np.maximum(np.abs(roots), 1e-300)
    roots = roots / sizes * np.minimum(np.minimum(sizes, 1 / sizes), 0.999)
    return -np.atleast_1d(np.poly(roots)).real[1:]


def peak_to_mean(ar: Array, ma: Array) -> float:
    """A bound on the largest square of any slope of the log spectrum, over its mean square.

    It is twice the sum of the peaks of the roots' Poisson kernels, (1 + |a|) / (1 - |a|).
    """
    sizes = np.abs(np.concatenate(_inverse_roots(ar, ma)))
    return 2 * float(np.sum((1 + sizes) / np.maximum(1 - sizes, 1e-300)))


def cancelling_cost(ar: Array, ma: Array) -> float:
    """The least deviance per row that dropping a root of each side costs, to first order.

    With inverse roots a of ar and b of ma, the log spectrum has the cosine coefficients
    2 c_k, where c_k = (sum a^k - sum b^k) / k. A change d of c costs a deviance of n |d|^2.
    The other roots may move to make up for it, which changes c_k along their powers k - 1.
    """
    roots = np.concatenate(_inverse_roots(ar, ma))
    margin = max(1 - np.abs(roots).max(), 1e-300)
    lags = np.arange(1, min(10 / margin, _MAX_LAGS) + len(roots))
    powers, costs = np.vander(roots, len(lags), increasing=True).T, []
    for i, j in np.ndindex(len(ar), len(ma)):
        pair = [i, len(ar) + j]
        change = powers[:, pair] @ (roots[pair] * [1, -1]) / lags
        others = np.delete(powers, pair, axis=1)
        if others.size:
            change -= others @ np.linalg.lstsq(others, change, rcond=None)[0]
        costs.append(np.vdot(change, change).real)
    return float(min(costs))


def _inverse_roots(ar: Array, ma: Array) -> tuple[Array, Array]:
    return np.roots(np.append(1, -ar)), np.roots(np.append(1, ma))
