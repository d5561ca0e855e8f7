"""What the roots of a fitted ARMA model tell about a long series.

With inverse roots a of ar and b of ma, the log spectrum has the cosine coefficients
2 c_k, where c_k = (sum a^k - sum b^k) / k. A change d of c costs a deviance of n |d|^2.
"""

import numpy as np

from .._runtime import Array
from ._arma import ARMA

_MAX_LAGS = 2000


def _inverse_roots(fitted: ARMA) -> tuple[Array, Array]:
    ar, ma = fitted._given("ar"), fitted._given("ma")
    return np.roots(np.append(1, -ar)), np.roots(np.append(1, ma))


def peak_to_mean(fitted: ARMA) -> float:
    """A bound on the largest square of any slope of the log spectrum, over its mean square.

    It is twice the sum of the peaks of the roots' Poisson kernels, (1 + |a|) / (1 - |a|).
    """
    sizes = np.abs(np.concatenate(_inverse_roots(fitted)))
    return 2 * float(np.sum((1 + sizes) / np.maximum(1 - sizes, 1e-300)))


def cancelling_cost(fitted: ARMA) -> float:
    """The least deviance per row that dropping a root of each side costs, to first order.

    The other roots may move to make up for it, which changes c_k along their powers k - 1.
    """
    ar, ma = _inverse_roots(fitted)
    roots = np.concatenate([ar, ma])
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
