"""A power of a covariate plus a constant, as nlme's varPower and varConstPower."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..._runtime import Array
from ._base import are_identified, side_by_side
from ._log_linear import LogLinear, spread_of
from ._strata import count_of, labelled, require_two_rows, stratum_columns

_MAX_LOG_CONSTANT = 600


class PowerVariance(LogLinear):
    """Standard deviation `sigma * (constant + abs(column) ** power)`.

    Parameters
    ----------
    column : str or int
        A numeric column of X, or ``"(fitted)"`` for the fitted values. A zero needs a constant,
        which is then all of that row's deviation.
    power : float or dict, optional
        None estimates it. With `by`, a dict gives each label's.
    by : str or int, optional
        A column of X with labels, each of which gets its own estimates. It is no regressor unless
        `features` lists it.
    constant : float, dict or None, default=0.0
        Not negative. None estimates it.

    Examples
    --------
    >>> import numpy as np
    >>> from skls.covariance import PowerVariance
    >>> np.exp(PowerVariance("size", 0.5).log_sd([4, 9])).round(12)
    array([2., 3.])
    >>> np.exp(PowerVariance("size", 0.5, constant=1.0).log_sd([0, 9])).round(12)
    array([1., 4.])
    """

    # With x = log |v|, an estimated constant is exp(theta + power * mean x). So theta compares it
    # with a typical power term, whatever the column's unit. The powers come first in theta.
    constant: Any = 0.0  # for subclasses whose constructor does not set it
    _parameter = "power"

    def __init__(
        self,
        column: str | int,
        power: float | Mapping[Any, float] | None = None,
        *,
        by: str | int | None = None,
        constant: float | Mapping[Any, float] | None = 0.0,
    ) -> None:
        self.column = column
        self.power = power
        self.by = by
        self.constant = constant

    def starts(self, values: Any) -> list[Array]:
        if self.constant is not None:
            self._check_constant()
        (powers,) = super().starts(values)
        if not self._has_constant():
            return [powers]
        strata = self._split(values)[1]
        constants = np.zeros(count_of(strata) if self.constant is None else 0)
        if strata is not None and constants.size:
            require_two_rows(self, strata)
        # At a power of zero the constant has no effect, so the search starts on either side.
        starts = [np.r_[powers + power, constants] for power in (0.5, -0.5, 1.5)]
        if constants.size and not are_identified(PowerVariance._slopes(self, starts[0], values)):
            raise ValueError(
                f"{self!r} cannot be estimated: its column has too few distinct values to tell "
                "the constant from sigma and the power. Fix the constant, or use "
                "StratifiedVariance."
            )
        return starts if powers.size else starts[:1]

    def at(self, theta: Array, values: Any) -> Self:
        if self.constant is not None:
            return super().at(theta, values)
        covariate, strata = self._split(values)
        own, rest = np.split(theta, [len(theta) - count_of(strata)])
        fitted = super().at(own, values)
        powers = fitted._of_rows("power", None if strata is None else strata.categories)
        logs = np.clip(rest + powers * covariate.mean(), -_MAX_LOG_CONSTANT, _MAX_LOG_CONSTANT)
        return fitted._with(constant=labelled(np.exp(logs), strata))

    def log_sd(self, values: Any) -> Array:
        if not self._has_constant():
            return super().log_sd(values)
        return np.logaddexp(*self._log_terms(values))

    def _covariate(self, values: Array) -> Array:
        """log |v|. A zero has no power term, and gets the others' mean to leave that as it is."""
        if values.all():
            return np.log(np.abs(values))
        if not (self._has_constant() and values.any()):
            raise self._zero_error()
        logs = np.log(np.abs(np.where(values == 0, 1, values)))
        return np.where(values == 0, logs.sum() / np.count_nonzero(values), logs)

    def _tried_starts(self, values: Any) -> list[Array]:
        return self.starts(values) if self._has_constant() else super()._tried_starts(values)

    def _stats(self) -> dict[str, Any]:
        stats = super()._stats()
        return {k: v for k, v in stats.items() if k != "constant" or self._has_constant()}

    def _slopes(self, theta: Array, values: Any) -> sparse.csr_array:
        """For the constant's share s of the deviation: (1 - s) x in a power, s in log constant."""
        if not self._has_constant():
            return super()._slopes(theta, values)
        covariate, strata = self._split(values)
        share, parts = self.at(theta, values)._constant_share(values), []
        if self.power is None:
            slope = (1 - share) * covariate
            if self.constant is None:
                slope += share * covariate.mean()
            parts.append(stratum_columns(slope / spread_of(covariate), strata))
        if self.constant is None:
            parts.append(stratum_columns(share, strata))
        return side_by_side(parts, len(covariate))

    def _mean_slopes(self, theta: Array, values: Any) -> Array:
        if self._has_constant() and self._has_own_slopes():
            return self._slopes(theta, values).mean(axis=0)
        return super()._mean_slopes(theta, values)

    def _reported(self) -> list[tuple[str, float, str]]:
        if not self._has_constant():
            return [row for row in super()._reported() if row[0] != "constant"]
        powers = self._reported_by_stratum("power", "identity")
        return powers + self._reported_by_stratum("constant", "log")

    def _reported_slopes(self, theta: Array, values: Any) -> Array:
        slopes = super()._reported_slopes(theta, values)
        return np.where(np.isnan(slopes), 0.0, slopes)  # a fixed constant of zero has no logarithm

    def _row_slopes(self, values: Any, gradients: Array) -> Array:
        if not self._has_constant():
            return super()._row_slopes(values, gradients)
        covariate, strata = self._split_with_zeros(values)[:2]
        share = self._constant_share(values)[:, None]
        first = len(self._reported_by_stratum("power", "identity"))
        by_power = covariate[:, None] * self._gradients_of_rows("power", strata, gradients)
        by_constant = self._gradients_of_rows("constant", strata, gradients[first:])
        return (1 - share) * by_power + share * by_constant

    def _has_constant(self) -> bool:
        return not (isinstance(self.constant, int | float | np.number) and self.constant == 0)

    def _split_with_zeros(self, values: Any) -> tuple[Array, Any, Array]:
        """log |v|, the strata, and the rows where v is zero, whose logarithm is given as zero."""
        numbers, strata = (values, None) if self.by is None else values
        is_zero = np.asarray(numbers) == 0
        return np.log(np.abs(np.where(is_zero, 1, numbers))), strata, is_zero

    def _log_terms(self, values: Any) -> tuple[Array, Array]:
        """The logarithms of the constant and of the power term."""
        covariate, strata, is_zero = self._split_with_zeros(values)
        constants = self._of_rows("constant", strata)
        if (is_zero & (constants == 0)).any():
            raise self._zero_error()
        powers = np.where(is_zero, -np.inf, self._of_rows("power", strata) * covariate)
        with np.errstate(divide="ignore"):
            return np.log(constants), powers

    def _constant_share(self, values: Any) -> Array:
        constants, powers = self._log_terms(values)
        return np.exp(constants - np.logaddexp(constants, powers))

    def _check_constant(self) -> None:
        self._check_fixed("constant")
        given = self.constant.values() if isinstance(self.constant, Mapping) else [self.constant]
        if min(given, default=0) < 0:
            raise ValueError(
                f"constant of PowerVariance must be None or at least zero, not {self.constant!r}."
            )

    def _zero_error(self) -> ValueError:
        return ValueError(
            f"PowerVariance needs a column without zeros, but {self.column!r} has one. Shift the "
            "column, set constant=None, or use ExpVariance."
        )
