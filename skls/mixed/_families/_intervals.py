"""The intervals that a scale for each row gives."""

import numpy as np
from scipy.special import expit, gammaincinv, ndtr, ndtri

from ..._runtime import Array
from ._mixtures import Family, StudentT


def half_width(family: Family, level: float, normal_sd: Array, scale: Array) -> Array:
    """Of the central interval for a normal error plus one of the family.

    Given its variance factor s, the sum is normal, so the interval solves
    E[2 Phi(-h / sqrt(normal_sd^2 + s scale^2))] = 1 - level. This is done on a grid of mixtures.
    """
    logits = np.arange(-30, 30, 0.2)
    below, above = expit(logits), expit(-logits)
    if isinstance(family, StudentT):
        factors = family.df / 2 / np.maximum(gammaincinv(family.df / 2, below), 1e-300)
    else:
        factors = -np.log(below)
    masses = below * above / (below @ above)
    normal, heavy = -ndtri((1 - level) / 2), family.quantile(level, np.zeros(1))[0]
    # Each part alone has the half-width cos or sin of the angle, so the sum's is near one.
    angles = np.linspace(0, np.pi / 2, 65)[:, None]
    sd = np.sqrt((np.cos(angles) / normal) ** 2 + (np.sin(angles) / heavy) ** 2 * factors)
    low, high = np.zeros_like(angles), np.full_like(angles, 4.0)
    for _ in range(24):
        middle = (low + high) / 2
        is_short = 2 * ndtr(-middle / sd) @ masses[:, None] > 1 - level
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    parts = scale * heavy, normal_sd * normal
    return np.hypot(*parts) * np.interp(np.arctan2(*parts), angles[:, 0], high[:, 0])
