"""The pass of `_double_double.py` in whole arrays, which spares a small fit the start of numba."""

from typing import Any

import numpy as np

from ..._runtime import Array

_SPLITTER = 2.0**27 + 1


def small_gradient(
    X: Array, y: Array, weights: Array, params: Array, shift: Array, unit: float
) -> Array:
    """With r = unit (y - [1 X] params): the high and low parts of [1'Wr, (X - shift)'Wr, r'Wr].

    Entries above 1e300 cannot be split, and give NaN.
    """
    columns = np.empty((X.shape[1] + 2, len(X)))
    columns[0], columns[1:-1], columns[-1] = 1.0, X.T, y
    with np.errstate(all="ignore"):
        factors = np.full((len(columns), 1), unit)
        factors[:-1, 0] *= -params
        terms, errors = _product(columns, factors)
        high, low = _sum(terms, errors)
        r = high + low
        r_rest = _sum_error(high, low, r)
        weighted, rest = _product(weights, r)
        rest += weights * r_rest
        columns[-1] = r
        terms, errors = _product(columns, weighted)
        errors += columns * rest
        high, low = _sum(terms.T, errors.T)
        out, total, total_rest = np.array([high, low]), float(high[0]), float(low[0])
        moved, errors = _product(shift, -total)
        out[0, 1:-1] += moved
        out[1, 1:-1] += _sum_error(high[1:-1], moved, out[0, 1:-1]) + (errors - shift * total_rest)
    return out


def _halves(values: Any) -> tuple[Any, Any]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    large = values * _SPLITTER
    high = large - (large - values)
    return high, values - high


def _product(a: Array, b: Array | float) -> tuple[Array, Array]:
    """Dekker's product: a b rounded, and exactly what the rounding lost."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    return product, (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low


def _sum_error(a: Array, b: Array, total: Array) -> Array:
    """Knuth's formula for exactly what `total = a + b` lost."""
    part = total - a
    return (a - (total - part)) + (b - part)


def _sum(terms: Array, errors: Array) -> tuple[Array, Array]:
    """The high and the low part of the sum of `terms + errors` along the first axis."""
    running = terms.cumsum(axis=0)
    errors[1:] += _sum_error(running[:-1], terms[1:], running[1:])
    return running[-1], errors.sum(axis=0)
