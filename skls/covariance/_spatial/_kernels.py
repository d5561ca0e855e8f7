"""Distances between places, and the correlation at a distance of h ranges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data import Table
from ..._runtime import Array

METRICS = ("euclidean", "haversine", "manhattan", "maximum")
_EARTH_RADIUS = 6371.0088  # km; the mean radius of the WGS 84 ellipsoid
_MAX_EXPONENT = 100.0  # smaller correlations would only slow a factorization with subnormals


class Kernel(NamedTuple):
    """The correlation k(h), and its slope in the logarithm of the range, which is -h k'(h)."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    is_smooth: bool  # whether 1 - k(h) starts as h^2, and not as h
    max_dimensions: float = np.inf  # in which it is positive definite for Euclidean distances

    @property
    def is_compact(self) -> bool:
        """Whether it is zero beyond the range."""
        return not self.value(np.ones(1))[0]


def _decay(exponent: Array) -> Array:
    return np.exp(-np.minimum(exponent, _MAX_EXPONENT))


def _spherical(h: Array) -> Array:
    h = np.minimum(h, 1)
    return (1 - h) ** 2 * (1 + h / 2)


def _matern32(h: Array) -> Array:
    u = 3**0.5 * h
    return (1 + u) * _decay(u)


def _matern52(h: Array) -> Array:
    u = 5**0.5 * h
    return (1 + u + u**2 / 3) * _decay(u)


def _matern52_slope(h: Array) -> Array:
    u = 5**0.5 * h
    return u**2 * (1 + u) / 3 * _decay(u)


KERNELS = {
    "exponential": Kernel(_decay, lambda h: h * _decay(h), False),
    "gaussian": Kernel(lambda h: _decay(h**2), lambda h: 2 * h**2 * _decay(h**2), True),
    "spherical": Kernel(_spherical, lambda h: 1.5 * h * np.maximum(1 - h**2, 0), False, 3),
    "linear": Kernel(lambda h: np.maximum(1 - h, 0), lambda h: np.where(h < 1, h, 0), False, 1),
    "rational": Kernel(lambda h: 1 / (1 + h**2), lambda h: 2 * (h / (1 + h**2)) ** 2, True),
    "matern32": Kernel(_matern32, lambda h: 3 * h**2 * _decay(3**0.5 * h), True),
    "matern52": Kernel(_matern52, _matern52_slope, True),
}


def is_always_definite(kind: str, metric: str, dimensions: int) -> bool:
    """Whether every set of places and every range gives a positive definite matrix.

    For the sphere, see Gneiting (2013), Bernoulli 19, 1327-1349.
    """
    if metric == "haversine":
        return kind in ("exponential", "spherical")
    if metric == "euclidean" or dimensions == 1:
        return dimensions <= KERNELS[kind].max_dimensions
    return kind == "exponential" and (metric == "manhattan" or dimensions == 2)


def distances(first: Array, second: Array, metric: str) -> Array:
    """Between places of shapes (..., m, d) and (..., n, d), in an array of shape (..., m, n)."""
    return paired_distances(first[..., :, None, :], second[..., None, :, :], metric)


def paired_distances(first: Array, second: Array, metric: str) -> Array:
    """Between places whose coordinates lie along the last axis; the other axes broadcast."""
    if metric == "haversine":
        return _great_circle(first, second)
    combine = {"euclidean": np.hypot, "manhattan": np.add, "maximum": np.maximum}[metric]
    total = np.abs(first[..., 0] - second[..., 0])
    for j in range(1, first.shape[-1]):
        total = combine(total, np.abs(first[..., j] - second[..., j]))
    return total


def _great_circle(first: Array, second: Array) -> Array:
    """In km: hav(d / R) = hav(lat - lat') + cos(lat) cos(lat') hav(lon - lon')."""
    north = np.radians(first[..., 0] - second[..., 0])
    east = np.radians(np.abs(first[..., 1] - second[..., 1]) % 360)
    # As the sine of the distance to the pole, the cosine is exactly zero there.
    cosines = [np.sin(np.radians(90 - np.abs(place[..., 0]))) for place in (first, second)]
    haversine = np.sin(north / 2) ** 2 + cosines[0] * cosines[1] * np.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def check_coordinates(table: Table, columns: list[int], metric: str) -> None:
    """They must be numbers, and on the sphere degrees."""
    for j in columns:
        if table.is_datetime(j):
            raise ValueError(
                f"The coordinate {table.names[j]!r} holds dates, whose distance has no unit. "
                "Convert them to numbers, such as days since the first."
            )
    if metric == "haversine" and len(columns) == 2:
        for j, values, limit in zip(columns, table.finite(columns).T, (90, 360)):
            if (np.abs(values) > limit).any():
                raise ValueError(
                    f"metric='haversine' takes latitude and then longitude, in degrees, but "
                    f"{table.names[j]!r} lies beyond +-{limit}. Swap the columns, or use "
                    "metric='euclidean' for projected coordinates."
                )
