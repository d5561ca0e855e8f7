"""One variance for each stratum, as nlme's varIdent."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._runtime import Array
from ._base import Span, Variance
from ._by_stratum import of_rows, require_two_rows, stratum_positions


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
        require_two_rows(self, values)
        return [np.zeros(len(values.categories) - 1)]

    def at(self, theta: Array, values: pd.Categorical) -> Self:
        if self.ratios is not None:
            return self._with()
        ratios = np.exp(np.r_[0, np.clip(theta, -50, 50)])
        return self._with(ratios=dict(zip(values.categories.tolist(), ratios.tolist())))

    def log_sd(self, values: Any) -> Array:
        return np.log(of_rows(self.ratios or {}, values, self.column))

    def _span(self, values: pd.Categorical) -> Span | None:
        if not self._has_own_slopes():
            return None
        start = self.starts(values)[0]
        return Span(self.at(start, values).log_sd(values), self._slopes(start, values))

    def _slopes(self, theta: Array, values: pd.Categorical) -> sparse.csr_array:
        if not theta.size:
            return sparse.csr_array((len(values), 0))
        is_free = np.r_[False, np.abs(theta) <= 50]
        has_entry = is_free[values.codes]
        columns = values.codes[has_entry].astype(np.intp) - 1
        entries = (np.ones(len(columns)), columns, np.r_[0, np.cumsum(has_entry)])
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
        return gradients[stratum_positions(values, self.ratios or {}, self.column)]
