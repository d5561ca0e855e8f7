"""Variance functions, with the meanings of nlme's varPower, varExp and varIdent."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._data import look_up, object_array
from .._runtime import Array, norm
from ._base import Variance, check_number


class _LogLinear(Variance):
    """The logarithm of the deviation is one parameter times a function of the column."""

    _parameter: str

    @abstractmethod
    def _covariate(self, values: Array) -> Array: ...

    def starts(self, values: Array) -> list[Array]:
        covariate = self._covariate(values)
        if getattr(self, self._parameter) is not None:
            check_number(self, self._parameter)
            return [np.zeros(0)]
        if np.ptp(covariate) <= 1e-14 * np.abs(covariate).max():
            raise ValueError(f"{self!r} cannot be estimated: its column is constant.")
        return [np.zeros(1)]

    def at(self, theta: Array, values: Array) -> Self:
        if getattr(self, self._parameter) is not None:
            return self._with()
        covariate = self._covariate(values)
        spread = norm(covariate - covariate.mean()) / len(covariate) ** 0.5
        return self._with(**{self._parameter: float(theta[0] / spread)})

    def log_sd(self, values: Array) -> Array:
        return getattr(self, self._parameter) * self._covariate(np.asarray(values))

    def _slopes(self, theta: Array, values: Array) -> sparse.csr_array:
        if not theta.size:
            return sparse.csr_array((len(values), 0))
        covariate = self._covariate(values)
        centred = covariate - covariate.mean()
        return sparse.csr_array(centred[:, None] / (norm(centred) / len(centred) ** 0.5))


class PowerVariance(_LogLinear):
    """Standard deviation `sigma * abs(column) ** power`.

    Parameters
    ----------
    column : str or int
        A numeric column of X without zeros.
    power : float, optional
        None estimates it.

    Examples
    --------
    >>> import numpy as np
    >>> from skls.covariance import PowerVariance
    >>> np.exp(PowerVariance("size", 0.5).log_sd([4, 9])).round(12)
    array([2., 3.])
    """

    _parameter = "power"

    def __init__(self, column: str | int, power: float | None = None) -> None:
        self.column = column
        self.power = power

    def _covariate(self, values: Array) -> Array:
        if not values.all():
            raise ValueError(
                f"PowerVariance needs a column without zeros, but {self.column!r} has one. Shift "
                "the column, or use ExpVariance."
            )
        return np.log(np.abs(values))


class ExpVariance(_LogLinear):
    """Standard deviation `sigma * exp(rate * column)`.

    Parameters
    ----------
    column : str or int
        A numeric column of X.
    rate : float, optional
        None estimates it.

    Examples
    --------
    >>> from skls.covariance import ExpVariance
    >>> ExpVariance("age", 0.5).log_sd([0, 4])
    array([0., 2.])
    """

    _parameter = "rate"

    def __init__(self, column: str | int, rate: float | None = None) -> None:
        self.column = column
        self.rate = rate

    def _covariate(self, values: Array) -> Array:
        return values


class StratifiedVariance(Variance):
    """Standard deviation `sigma * ratios[label]`: one variance for each stratum.

    Parameters
    ----------
    column : str or int
        A column of X with labels. It is no regressor unless `features` lists it.
    ratios : dict, optional
        Each label's deviation relative to sigma. None estimates them, with the first label in
        sorted order at one.

    Examples
    --------
    >>> from skls.covariance import StratifiedVariance
    >>> StratifiedVariance("lab", {"a": 1.0, "b": 2.0}).log_sd(["b", "a"]).round(3)
    array([0.693, 0.   ])
    """

    uses_labels = True

    def __init__(self, column: str | int, ratios: Mapping[Any, float] | None = None) -> None:
        self.column = column
        self.ratios = ratios

    def starts(self, values: pd.Categorical) -> list[Array]:
        if self.ratios is not None:
            numbers = self.ratios.values() if isinstance(self.ratios, Mapping) else [None]
            if not all(isinstance(r, int | float | np.number) and 0 < r < np.inf for r in numbers):
                raise ValueError(
                    "ratios of StratifiedVariance must map labels to positive numbers."
                )
            return [np.zeros(0)]
        counts = np.bincount(values.codes)
        if len(counts) > 1 and counts.min() < 2:
            label = values.categories.tolist()[counts.argmin()]
            raise ValueError(
                f"{self!r} cannot be estimated: the stratum {label!r} has only one row. Merge it "
                "with another."
            )
        return [np.zeros(len(counts) - 1)]

    def at(self, theta: Array, values: pd.Categorical) -> Self:
        if self.ratios is not None:
            return self._with()
        ratios = np.exp(np.r_[0, np.clip(theta, -50, 50)])
        return self._with(ratios=dict(zip(values.categories.tolist(), ratios.tolist())))

    def log_sd(self, values: Any) -> Array:
        strata, ratios = pd.Categorical(values), self.ratios or {}
        positions = look_up(strata, object_array(list(ratios)))
        if (positions < 0).any():
            unknown = pd.Index(strata).tolist()[positions.argmin()]
            raise ValueError(f"The stratum {unknown!r} of {self.column!r} has no known variance.")
        return np.log(list(ratios.values()))[positions]

    def _slopes(self, theta: Array, values: pd.Categorical) -> sparse.csr_array:
        if not theta.size:
            return sparse.csr_array((len(values), 0))
        is_free = np.r_[False, np.abs(theta) <= 50]
        rows = np.flatnonzero(is_free[values.codes])
        entries = (np.ones(len(rows)), (rows, values.codes[rows].astype(np.intp) - 1))
        return sparse.csr_array(entries, shape=(len(values), len(theta)))

    def _reported(self) -> list[tuple[str, float, str]]:
        return [(f"ratio[{label}]", ratio, "log") for label, ratio in (self.ratios or {}).items()]

    def _reported_slopes(self, theta: Array, values: pd.Categorical) -> Array:
        if not self._has_own_slopes():
            return super()._reported_slopes(theta, values)
        return np.eye(len(theta) + 1, len(theta), -1)

    def _mean_slopes(self, theta: Array, values: pd.Categorical) -> Array:
        if not self._has_own_slopes():
            return super()._mean_slopes(theta, values)
        return np.bincount(values.codes)[1:] / len(values)

    def _row_slopes(self, values: pd.Categorical, gradients: Array) -> Array:
        return gradients[look_up(values, object_array(list(self.ratios or {})))]
