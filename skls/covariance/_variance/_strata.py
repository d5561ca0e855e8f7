"""Parameters with a value for each stratum: a variance, as in nlme's varIdent, or any other."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._data import look_up, object_array
from ..._runtime import Array
from ._base import Variance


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


def as_strata(labels: Any) -> pd.Categorical:
    """Labels as a Categorical, without a copy if they are one."""
    return labels if isinstance(labels, pd.Categorical) else pd.Categorical(labels)


def stratum_positions(strata: Any, known: Mapping[Any, float], column: Any) -> Array:
    """Each row's position among the keys of `known`. Each distinct label is looked up once."""
    strata, keys = as_strata(strata), list(known)
    if keys == strata.categories.tolist() and strata.codes.min(initial=0) >= 0:  # as during a fit
        return strata.codes.astype(np.intp)
    used = np.flatnonzero(np.bincount(strata.codes + 1)[1:])
    found = np.full(len(strata.categories) + 1, -1)
    found[used] = look_up(strata.categories[used], object_array(keys))
    positions = found[strata.codes]
    if (positions < 0).any():
        unknown = pd.Index(strata).tolist()[positions.argmin()]
        raise ValueError(f"The stratum {unknown!r} of {column!r} has no known variance.")
    return positions


def of_rows(parameter: Any, strata: Any, column: Any) -> Any:
    """A number as it is, and a mapping's value for each row."""
    if not isinstance(parameter, Mapping):
        return parameter
    numbers = np.array(list(parameter.values()), dtype=np.float64)
    return numbers[stratum_positions(strata, parameter, column)]


def labelled(numbers: Array, strata: pd.Categorical | None) -> float | dict[Any, float]:
    """Estimates as a fitted copy shows them."""
    if strata is None:
        return float(numbers[0])
    return dict(zip(strata.categories.tolist(), numbers.tolist()))


def count_of(strata: pd.Categorical | None) -> int:
    """How many values an estimated parameter has."""
    return 1 if strata is None else len(strata.categories)


def stratum_columns(entries: Array, strata: pd.Categorical | None) -> sparse.csr_array:
    """A column for each stratum, with `entries` in its own rows and zero in the others."""
    n = len(entries)
    codes = np.zeros(n, dtype=np.intp) if strata is None else strata.codes.astype(np.intp)
    return sparse.csr_array((entries, codes, np.arange(n + 1)), shape=(n, count_of(strata)))


def require_two_rows(structure: Variance, strata: pd.Categorical) -> None:
    """A stratum of one row could have that row's residual, and its variance, fall to zero."""
    counts = np.bincount(strata.codes)
    if len(counts) > 1 and counts.min() < 2:
        label = strata.categories.tolist()[counts.argmin()]
        raise ValueError(
            f"{structure!r} cannot be estimated: the stratum {label!r} has only one row. Merge it "
            "with another."
        )
