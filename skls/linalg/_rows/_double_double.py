"""Residuals and gradients in twice the working precision. Imports numba, so import it late."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic, overload, register_jitable

from ..._runtime import Array, kernel


def _fused_multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return float64(float64, float64, float64), generate


_fma: Any = intrinsic(_fused_multiply_add)


def _product_error(a: Any, b: Any) -> Any:
    """The exact product less the rounded one. This body runs only where numba is switched off."""
    if not math.isfinite(a * b):
        return math.nan
    return float(Fraction(a) * Fraction(b) - Fraction(a * b))


@overload(_product_error)
def _compiled_product_error(a: Any, b: Any) -> Any:
    def fused(a: Any, b: Any) -> Any:
        return _fma(a, b, -(a * b))

    return fused


@register_jitable
def _add_product(high: Any, low: Any, a: Any, b: Any) -> tuple[float, float]:
    """(high + low) + a b, keeping the rounding errors of the product and the sum in `low`."""
    product = a * b
    total = high + product
    part = total - high
    error = (high - (total - part)) + (product - part)
    return total, low + (error + _product_error(a, b))


@kernel()
def accumulate_gradient(
    rows: Array,
    y: Array,
    weights: Array,
    intercept: float,
    coef: Array,
    shift: Array,
    unit: float,
    out: Array,
) -> None:
    """With r = unit (y - intercept - rows coef), set `out` to [1'Wr, (rows - shift)'Wr, r'Wr].

    `out[0] + out[1]` is the value: a high and a low part.
    """
    n, p = rows.shape
    high, low = np.zeros(p + 2), np.zeros(p + 2)
    r_high, r_low, column = np.empty(64), np.empty(64), np.zeros(64)
    for top in range(0, n, 64):
        count = min(64, n - top)
        for i in range(count):
            r_high[i], r_low[i] = _add_product(y[top + i], 0.0, intercept, -1.0)
        for j in range(p):
            for i in range(count):
                column[i] = rows[top + i, j]
            factor = -coef[j]
            for i in range(count):
                r_high[i], r_low[i] = _add_product(r_high[i], r_low[i], column[i], factor)
        for i in range(count):
            row, weight = rows[top + i], weights[top + i]
            r, r_rest = _add_product(r_high[i] * unit, 0.0, r_low[i], unit)
            a, a_rest = _add_product(0.0, weight * r_rest, weight, r)
            for j in range(p):
                high[j], low[j] = _add_product(high[j], low[j] + row[j] * a_rest, row[j], a)
            high[p], low[p] = _add_product(high[p], low[p] + a_rest, 1.0, a)
            high[p + 1], low[p + 1] = _add_product(high[p + 1], low[p + 1], r, a)
    _store(high, low, shift, out)


@kernel()
def accumulate_sparse_gradient(
    starts: Array,
    columns: Array,
    values: Array,
    y: Array,
    weights: Array,
    intercept: float,
    coef: Array,
    shift: Array,
    unit: float,
    out: Array,
) -> None:
    """`accumulate_gradient` for compressed sparse rows."""
    p = len(coef)
    high, low = np.zeros(p + 2), np.zeros(p + 2)
    for i in range(len(y)):
        first, last = np.uint64(starts[i]), np.uint64(starts[i + 1])
        r_high, r_low = _add_product(y[i], 0.0, intercept, -1.0)
        for at in range(first, last):
            r_high, r_low = _add_product(r_high, r_low, values[at], -coef[np.uint64(columns[at])])
        r, r_rest = _add_product(r_high * unit, 0.0, r_low, unit)
        a, a_rest = _add_product(0.0, weights[i] * r_rest, weights[i], r)
        for at in range(first, last):
            j, value = np.uint64(columns[at]), values[at]
            high[j], low[j] = _add_product(high[j], low[j] + value * a_rest, value, a)
        high[p], low[p] = _add_product(high[p], low[p] + a_rest, 1.0, a)
        high[p + 1], low[p + 1] = _add_product(high[p + 1], low[p + 1], r, a)
    _store(high, low, shift, out)


@register_jitable
def _store(high: Any, low: Any, shift: Any, out: Any) -> None:
    """From the sums [rows'Wr, 1'Wr, r'Wr] to those of `accumulate_gradient`."""
    p = len(shift)
    out[0, 0], out[1, 0] = high[p], low[p]
    out[0, p + 1], out[1, p + 1] = high[p + 1], low[p + 1]
    for j in range(p):
        rest = low[j] - shift[j] * low[p]
        out[0, j + 1], out[1, j + 1] = _add_product(high[j], rest, -shift[j], high[p])
