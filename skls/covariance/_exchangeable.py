"""Equal correlation between all rows of a group."""

from typing import Self

import numpy as np

from .._runtime import Array
from ._base import Correlation, check_number
from ._layout import Layout
from ._linear_slopes import ExchangeableSlopes


class Exchangeable(Correlation):
    """Correlation `rho` between any two rows of a group: compound symmetry.

    Parameters
    ----------
    rho : float, optional
        Between ``-1 / (m - 1)`` and 1, for a largest group of m rows; None estimates it.

    Examples
    --------
    >>> from skls.covariance import Exchangeable
    >>> Exchangeable(0.3).matrix([8, 10, 12])[0]
    array([1. , 0.3, 0.3])
    """

    allows_ties = True
    contains_constant = True
    _ignores_order = True

    def __init__(self, rho: float | None = None) -> None:
        self.rho = rho

    def starts(self, layout: Layout) -> list[Array]:
        largest = layout.sizes.max()
        if self.rho is not None:
            check_number(self, "rho", -1 / max(largest - 1, 1), 1)
            return [np.zeros(0)]
        if largest < 2 or len(layout.sizes) < 2:
            raise ValueError(
                "Exchangeable cannot be estimated without several groups, some of more than one "
                "row. Give group_column or groups."
            )
        return [np.log1p([largest * odds]) for odds in (0.0, 0.3, 3.0)]

    def at(self, theta: Array, layout: Layout) -> Self:
        if self.rho is not None:
            return self._with()
        ratio = np.exp(np.clip(theta[0], -20, 30))  # of the largest group's two eigenvalues
        return self._with(rho=float((ratio - 1) / (ratio + layout.sizes.max() - 1)))

    def matrix(self, times: Array) -> Array:
        return np.where(np.eye(len(times), dtype=bool), 1.0, self._rho())

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        sizes = layout.sizes
        within, between = 1 - self._rho(), 1 + (sizes - 1) * self._rho()
        shrink = (1 - np.sqrt(within / between)) / sizes
        taken = np.add.reduceat(rows, layout.starts) * shrink[:, None]
        log_det = (layout.n_rows - len(sizes)) * np.log(within) + np.log(between).sum()
        return (rows - np.repeat(taken, sizes, axis=0)) / np.sqrt(within), float(log_det)

    def _is_identity_plus_constant(self) -> bool:
        return self._is_unmodified()

    def _has_cheap_slopes(self) -> bool:
        return self._is_unmodified()

    def _slopes(self, theta: Array, layout: Layout) -> ExchangeableSlopes:
        rho, largest = self.at(theta, layout)._rho(), layout.sizes.max()
        slope = (1 - rho) * (1 + (largest - 1) * rho) / largest
        return ExchangeableSlopes(rho, np.where((theta < -20) | (theta > 30), 0.0, slope), layout)

    def _least_eigenvalue(self, layout: Layout) -> float:
        return min(1 - self._rho(), 1 + (layout.sizes.max() - 1) * self._rho())

    def _rho(self) -> float:
        if self.rho is None:
            raise ValueError("rho is None; use the fitted copy, the model's correlation_.")
        return self.rho
