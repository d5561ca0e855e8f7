"""Numbers as a reader wants them: as many digits as matter, and p-values as p-values."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

_DIGITS = 4  # significant ones, of a number without a standard error
_MOST_DIGITS = 10
_MOST_DECIMALS = 7
_MOST_SURPLUS = 3  # decimals that a number may gain, to have as many as its column
_LEAST_P = 1e-4


def numbers(values: Iterable[float], errors: Iterable[float] | None = None) -> list[str]:
    """A column, with the same decimals throughout if its magnitudes allow. NaN is left empty.

    A number with a standard error is rounded at that error's third digit.
    """
    column = [float(value) for value in values]
    spreads = [math.nan] * len(column) if errors is None else list(errors)
    places = [_places(value, error) for value, error in zip(column, spreads)]
    wanted = [max(own, 0) for own in places if own is not None]
    if wanted and max(wanted) <= min(min(wanted) + _MOST_SURPLUS, _MOST_DECIMALS):
        return [_rounded(value, own or 0, max(wanted)) for value, own in zip(column, places)]
    return [_rounded(value, own or 0, max(own or 0, 0)) for value, own in zip(column, places)]


def fixed(values: Iterable[float], decimals: int) -> list[str]:
    """For numbers without a unit, such as test statistics and correlations."""
    return [_rounded(v, decimals if abs(v) < 1e6 else _places(v) or 0, decimals) for v in values]


def p_values(values: Iterable[float]) -> list[str]:
    """Four decimals, and never zero."""
    return [f"<{_LEAST_P}" if p < _LEAST_P else _rounded(p, 4, 4) for p in values]


def counts(values: Iterable[float]) -> list[str]:
    """Counts and degrees of freedom: with a decimal only if some are not whole."""
    column = np.array(list(values), dtype=float)
    finite = column[np.isfinite(column)]
    decimals = 0 if np.allclose(finite, finite.round(), rtol=0, atol=1e-3) else 1
    return [_rounded(value, decimals, decimals) for value in column]


def cells(name: Any, values: Sequence[Any]) -> list[str]:
    """The values of one statistic, in the form that its name and their type call for."""
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        return [cells(name, [v])[0] if isinstance(v, float) else _word(v) for v in values]
    key = str(name)
    if key.startswith("corr "):
        return fixed(values, 3)
    if key.endswith("p_value"):
        return p_values(values)
    if key in ("loglik", "aic", "bic", "statistic", "f_statistic"):
        return fixed(values, 2)
    if key == "icc" or "r2" in key.split("_"):
        return fixed(values, 4)
    if key.split("_")[0] in ("n", "df") or all(isinstance(value, Integral) for value in values):
        return counts(values)
    return numbers(values)


def _word(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def _exponent(value: float) -> int:
    return int(f"{value:.{_DIGITS - 1}e}".partition("e")[2])


def _places(value: float, error: float = math.nan) -> int | None:
    """The last decimal that matters, which is negative left of the point; None if any will do."""
    if not math.isfinite(value):
        return None
    if not 0 < error < math.inf:
        return None if value == 0 else _DIGITS - 1 - _exponent(value)
    places = 2 - _exponent(error)
    return places if value == 0 else min(places, _MOST_DIGITS - 1 - _exponent(value))


def _rounded(value: float, places: int, decimals: int) -> str:
    """With `decimals`; or, if that would be long, with an exponent and down to `places`."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    is_tiny = decimals > _MOST_DECIMALS and abs(value) < 1e-3
    if is_tiny or abs(value) >= 1e9:
        return f"{value:.{min(max(_exponent(value) + places, 1), _MOST_DIGITS - 1)}e}"
    return f"{value:z.{decimals}f}"
