"""A correlation of its own for each pair of times."""

from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime import Array, as_real
from .._layout import Layout
from ._base import VisitCorrelation

_MAX_TIMES = 30


class Unstructured(VisitCorrelation):
    """One correlation for each pair of times, for many groups observed at a few shared times.

    Parameters
    ----------
    rho : array-like of shape (m (m - 1) / 2,), optional
        The correlations above the diagonal, row by row, for the m distinct times in rising order;
        None estimates them. Labels without an order of their own are sorted.

    Attributes
    ----------
    times_ : ndarray of shape (m,)
        The distinct times, or for labels their places from zero; on a fitted copy.
    matrix_ : ndarray of shape (m, m)
        Their correlation matrix; on a fitted copy.

    Examples
    --------
    >>> from skls import GLSRegressor
    >>> from skls.covariance import Unstructured
    >>> from skls.datasets import load_orthodont
    >>> X, y = load_orthodont(return_X_y=True)
    >>> model = GLSRegressor(correlation=Unstructured(), group_column="Subject", time_column="age")
    >>> model.fit(X[["age", "Subject"]], y).correlation_.matrix_.shape
    (4, 4)
    """

    contains_constant = True
    _ignores_order = True
    _names_times = True

    def __init__(self, rho: ArrayLike | None = None) -> None:
        self.rho = rho

    def starts(self, layout: Layout) -> list[Array]:
        times = layout._distinct_times
        m = len(times)
        if self.rho is not None:
            rho = as_real(self.rho, "rho of Unstructured", 1)
            if len(rho) != m * (m - 1) // 2 or np.linalg.eigvalsh(_square(rho, m))[0] <= 0:
                raise ValueError(
                    f"rho of Unstructured must be the {m * (m - 1) // 2} upper entries of a "
                    f"positive definite correlation matrix of the {m} distinct times."
                )
            return [np.zeros(0)]
        if m > _MAX_TIMES or len(layout.sizes) <= m:
            raise ValueError(
                f"Unstructured needs more groups than distinct times, and at most {_MAX_TIMES} "
                f"times; here are {len(layout.sizes)} group(s) and {m} times. Use AR1 or "
                "Exchangeable."
            )
        seen = np.zeros((len(layout.sizes), m), dtype=np.float32)
        groups = np.repeat(np.arange(len(seen)), layout.sizes)
        seen[groups, np.searchsorted(times, layout.times)] = 1
        together = seen.T @ seen > 0
        if not together.all():
            first, second = (_name(times[i], layout._time_names) for i in np.argwhere(~together)[0])
            raise ValueError(
                f"Unstructured cannot be estimated: no group has both times {first} and "
                f"{second}. Use AR1 or Exchangeable."
            )
        lower = np.linalg.cholesky((np.eye(m) + 1) / 2)
        moderate = (lower / lower.diagonal()[:, None])[np.tril_indices(m, -1)]
        return [0 * moderate, np.arcsinh(moderate)]

    def at(self, theta: Array, layout: Layout) -> Self:
        times = layout._distinct_times
        fitted = self._with(times_=times, _time_names=layout._time_names)
        if self.rho is not None:
            return fitted._with(matrix_=_square(np.asarray(self.rho), len(times)))
        lower = _unit_triangle(theta, len(times))
        matrix = lower @ lower.T
        return fitted._with(rho=matrix[_above_diagonal(len(times))], matrix_=matrix)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fitted copy of format 1 has no names for its times."""
        super().__setstate__({"_time_names": {}} | state if "times_" in state else state)

    def _reported(self) -> list[tuple[str, float, str]]:
        names = [_name(time, getattr(self, "_time_names", {})) for time in self.times_]
        pairs = zip(*np.triu_indices(len(names), 1))
        return [
            (f"rho[{names[i]}, {names[j]}]", float(self.matrix_[i, j]), "atanh") for i, j in pairs
        ]

    def _reported_slopes(self, theta: Array, layout: Layout) -> Array:
        if not self._has_own_slopes():
            return super()._reported_slopes(theta, layout)
        matrix = self.at(theta, layout).matrix_
        i, j = np.triu_indices(len(matrix), 1)
        return (self._matrix_slopes(theta, len(matrix))[:, i, j] / (1 - matrix[i, j] ** 2)).T

    def _matrix_slopes(self, theta: Array, size: int) -> Array:
        """With C = L L', the parameter at (i, j) moves row i of C, and its mirror, alone.

        dC[i] = cosh(theta) L[i, i] (L[:, j] - L[i, j] C[i]).
        """
        slopes = np.zeros((len(theta), size, size))
        if theta.size:
            lower, (i, j) = _unit_triangle(theta, size), _below_diagonal(size)
            scale = np.where(np.abs(theta) > 12, 0, np.cosh(np.clip(theta, -12, 12))) * lower[i, i]
            moved = lower.T[j] - lower[i, j][:, None] * (lower @ lower.T)[i]
            slopes[np.arange(len(theta)), i] = scale[:, None] * moved
        return slopes + slopes.transpose(0, 2, 1)


@cache
def _below_diagonal(size: int) -> tuple[Array, ...]:
    return np.tril_indices(size, -1)


@cache
def _above_diagonal(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size, 1)


def _unit_triangle(theta: Array, size: int) -> Array:
    """Rows of unit length make any triangle a correlation's factor."""
    lower = np.eye(size)
    lower[_below_diagonal(size)] = np.sinh(np.clip(theta, -12, 12))
    return lower / np.linalg.norm(lower, axis=1)[:, None]


def _name(time: float, names: dict[float, str]) -> str:
    return names.get(time) or f"{time:.15g}"


def _square(upper: Array, size: int) -> Array:
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size, 1)] = upper
    return matrix + matrix.T + np.eye(size)
