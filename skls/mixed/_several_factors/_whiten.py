"""The symmetric root of V^-1, which keeps each whitened residual with its row."""

from collections.abc import Callable

import numpy as np
from scipy.special import ellipj, ellipkm1

from ..._runtime import Array
from ...linalg._internal import SparseCholesky
from .._terms import GroupingFactor
from ._layout import EffectLayout


def inverse_root(
    factors: list[GroupingFactor], codes: list[Array], roots: list[Array]
) -> Callable[[Array], Array]:
    """A function that multiplies columns by (I + AA')^-1/2, for each factor's rows `roots` of A.

    It sums (2 / pi) (t^2 + I + AA')^-1 over t, by the midpoint rule in the elliptic substitution of
    Hale, Higham and Trefethen. A few dozen nodes give twelve digits.
    """
    layout = EffectLayout(factors, codes)
    z = np.ascontiguousarray(np.hstack(roots)[:, layout.sources])
    Z = layout.pattern.matrix(z)
    largest = 2 + layout.width * np.bincount(layout.pattern.slots.ravel(), z.ravel() ** 2).max()
    count, period = int(1.5 * (np.log(largest) + 4)), ellipkm1(1 / largest)
    sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * period / count, 1 - 1 / largest)
    shifts, weights = 1 + (sn / cn) ** 2, 2 * period / (np.pi * count) * dn / cn**2

    def whiten(columns: Array) -> Array:
        sides, total = Z.T @ columns, np.zeros((layout.pattern.size, columns.shape[1]))
        for shift, weight in zip(shifts, weights):
            total += weight / shift**2 * SparseCholesky(layout.pattern, z / shift**0.5).solve(sides)
        return columns * (weights / shifts).sum() - Z @ total

    return whiten
