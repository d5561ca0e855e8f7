"""Array types and small helpers that stay accurate at any magnitude."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)
_FEW = 64  # entries, for which Python is quicker than a call of numpy


class NonFiniteError(ValueError):
    """NaN, infinity or overflow. Callers that know the columns' names say where."""


def column_norms(matrix: Array) -> Array:
    """Euclidean length of each column, without overflow or underflow."""
    if matrix.size <= _FEW:
        return np.array([math.hypot(*column) for column in matrix.T.tolist()])
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    sizes = norms.tolist() if len(norms) < 32 else [norms.min(), norms.max()]  # Python is quicker
    if sizes and not 1e-140 < min(sizes) <= max(sizes) < 1e140:
        risky = ~((norms > 1e-140) & (norms < 1e140))
        peak = nonzero(np.abs(matrix[:, risky]).max(axis=0, initial=0.0))
        norms[risky] = peak * np.sqrt(((matrix[:, risky] / peak) ** 2).sum(axis=0))
    return norms


def norm(vector: Array) -> float:
    """Euclidean length of all entries, without overflow or underflow."""
    entries = np.asarray(vector).ravel()
    if len(entries) <= _FEW:
        return math.hypot(*entries.tolist())
    length = math.sqrt(np.einsum("i,i", entries, entries))
    return length if 1e-140 < length < 1e140 else float(column_norms(entries[:, None])[0])


def nonzero(scales: Array) -> Array:
    """Make `scales` safe to divide by: what has scale zero is zero, and stays so."""
    return np.where(scales > 0, scales, 1.0)


def inverse_power_of_two(magnitudes: Any) -> Array:
    """Factors that bring `magnitudes` near one, and that multiply without rounding."""
    if isinstance(magnitudes, float):
        return np.asarray(math.ldexp(1.0, -max(math.frexp(magnitudes)[1], -1000)))
    return np.ldexp(1.0, -np.maximum(np.frexp(magnitudes)[1], -1000))


def rounding_level(n_rows: float, n_columns: int) -> float:
    """Relative error that a reduction leaves in a column; errors add up like a random walk."""
    return 4 * EPS * (n_columns + float(n_rows) ** 0.5)


def as_real(values: ArrayLike, name: str, ndim: int) -> Array:
    """`values` as a finite float64 array of `ndim` dimensions."""
    if np.iscomplexobj(values):
        raise ValueError(f"{name} is complex; it must be real.")
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from error
    if array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise NonFiniteError(f"{name} contains NaN or infinity; all entries must be finite.")
    return array


def check_weights(
    weights: ArrayLike, n_rows: int, name: str = "weights", row_number: Callable[[int], int] = int
) -> Array:
    """One finite, non-negative weight per row. `row_number` says what an error calls a row."""
    weights = as_real(weights, name, 1)
    if len(weights) != n_rows:
        raise ValueError(f"{name} has {len(weights)} entries but X has {n_rows} rows.")
    if n_rows and weights.min() < 0:
        row = row_number(int(weights.argmin()))
        raise ValueError(f"{name} is negative in row {row} ({weights.min():g}); use zero or more.")
    return weights
