"""Variance functions whose logarithm is a parameter times a covariate, as nlme's varExp."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._runtime import Array, norm
from .._base import check_number
from ._base import Variance, are_identified, side_by_side
from ._strata import (
    as_strata,
    count_of,
    labelled,
    of_rows,
    require_two_rows,
    stratum_columns,
    stratum_positions,
)


class LogLinear(Variance):
    """log sd = parameter * covariate, and theta is the parameter times the covariate's spread.

    With `by`, the values are a pair: the column's numbers and the strata.
    """

    by: str | int | None = None  # for subclasses whose constructor does not set it
    _parameter: str

    @abstractmethod
    def _covariate(self, values: Array) -> Array: ...

    def starts(self, values: Any) -> list[Array]:
        covariate, strata = self._split(values)
        if getattr(self, self._parameter) is not None:
            self._check_fixed(self._parameter)
            return [np.zeros(0)]
        if np.ptp(covariate) <= 1e-14 * np.abs(covariate).max():
            raise ValueError(f"{self!r} cannot be estimated: its column is constant.")
        if strata is not None:
            require_two_rows(self, strata)
            if not are_identified(stratum_columns(covariate / spread_of(covariate), strata)):
                raise ValueError(
                    f"{self!r} cannot be estimated: its column varies too little within the "
                    "strata. Leave out by, or use StratifiedVariance."
                )
        return [np.zeros(count_of(strata))]

    def at(self, theta: Array, values: Any) -> Self:
        if getattr(self, self._parameter) is not None:
            return self._with()
        covariate, strata = self._split(values)
        return self._with(**{self._parameter: labelled(theta / spread_of(covariate), strata)})

    def log_sd(self, values: Any) -> Array:
        covariate, strata = self._split(values)
        return self._of_rows(self._parameter, strata) * covariate

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Parameters that are newer than a stored copy take their defaults."""
        newer = [name for name in ("by", "constant") if hasattr(type(self), name)]
        super().__setstate__({name: getattr(type(self), name) for name in newer} | state)

    def _inputs(self) -> list[tuple[Any, bool]]:
        return super()._inputs() + ([] if self.by is None else [(self.by, True)])

    def _gather(self, columns: list[Any]) -> Any:
        return columns[0] if self.by is None else tuple(columns)

    def _stats(self) -> dict[str, Any]:
        return {name: value for name, value in super()._stats().items() if name != "by"}

    def _slopes(self, theta: Array, values: Any) -> sparse.csr_array:
        covariate, strata = self._split(values)
        if not theta.size:
            return side_by_side([], len(covariate))
        shift = covariate.mean() if strata is None else 0.0
        return stratum_columns((covariate - shift) / spread_of(covariate), strata)

    def _mean_slopes(self, theta: Array, values: Any) -> Array:
        if self.by is None or not self._has_own_slopes():
            return super()._mean_slopes(theta, values)
        return self._slopes(theta, values).mean(axis=0)

    def _reported(self) -> list[tuple[str, float, str]]:
        if self.by is None:
            return super()._reported()
        return self._reported_by_stratum(self._parameter, "identity")

    def _reported_by_stratum(self, name: str, scale: str) -> list[tuple[str, float, str]]:
        value = getattr(self, name)
        if isinstance(value, Mapping):
            return [(f"{name}[{label}]", float(own), scale) for label, own in value.items()]
        return [(name, float(value), scale)]

    def _row_slopes(self, values: Any, gradients: Array) -> Array:
        if self.by is None:
            return super()._row_slopes(values, gradients)
        covariate, strata = self._split(values)
        return covariate[:, None] * self._gradients_of_rows(self._parameter, strata, gradients)

    def _gradients_of_rows(self, name: str, strata: Any, gradients: Array) -> Array:
        """From the gradients that begin with this parameter's, the one that applies to each row."""
        value = getattr(self, name)
        if isinstance(value, Mapping):
            return gradients[stratum_positions(strata, value, self.by)]
        return gradients[:1]

    def _split(self, values: Any) -> tuple[Array, pd.Categorical | None]:
        """The covariate and the strata."""
        if self.by is None:
            return self._covariate(np.asarray(values)), None
        return self._covariate(np.asarray(values[0])), as_strata(values[1])

    def _of_rows(self, name: str, strata: pd.Categorical | None) -> Any:
        return of_rows(getattr(self, name), strata, self.by)

    def _check_fixed(self, name: str) -> None:
        value = getattr(self, name)
        if not isinstance(value, Mapping):
            check_number(self, name)
        elif self.by is None:
            raise ValueError(
                f"{name} of {type(self).__name__} maps labels to numbers, which needs by, the "
                "column of those labels."
            )
        else:
            for own in value.values():
                if not (isinstance(own, int | float | np.number) and np.isfinite(own)):
                    raise ValueError(
                        f"{name} of {type(self).__name__} must map labels to numbers, not {own!r}."
                    )


def spread_of(covariate: Array) -> float:
    """The standard deviation, without overflow."""
    return norm(covariate - covariate.mean()) / len(covariate) ** 0.5


class ExpVariance(LogLinear):
    """Standard deviation `sigma * exp(rate * column)`.

    Parameters
    ----------
    column : str or int
        A numeric column of X, or ``"(fitted)"`` for the fitted values.
    rate : float or dict, optional
        None estimates it. With `by`, a dict gives each label's.
    by : str or int, optional
        A column of X with labels, each of which gets its own rate. It is no regressor unless
        `features` lists it.

    Examples
    --------
    >>> from skls.covariance import ExpVariance
    >>> ExpVariance("age", 0.5).log_sd([0, 4])
    array([0., 2.])
    """

    _parameter = "rate"

    def __init__(
        self,
        column: str | int,
        rate: float | Mapping[Any, float] | None = None,
        *,
        by: str | int | None = None,
    ) -> None:
        self.column = column
        self.rate = rate
        self.by = by

    def _covariate(self, values: Array) -> Array:
        return values
