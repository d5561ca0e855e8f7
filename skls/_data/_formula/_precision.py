"""Single-precision numbers as the decimals that they stand for.

float32 holds 0.1 as 0.10000000149, which would count as above a threshold of 0.1.
"""

from typing import Any

import numpy as np

from ..._runtime import Array


def narrow_type(column: Any) -> str | None:
    """The name of a column's floating type, if that is narrower than float64."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return dtype.name if dtype.kind == "f" and dtype.itemsize < 8 else None


def as_decimals(values: Array, kind: str) -> Array:
    """In float64, with each fraction that `kind` holds exactly as the shortest decimal for it."""
    result = np.array(values, dtype=np.float64)
    flat, limits = result.reshape(-1), np.finfo(kind)
    rows = np.flatnonzero((flat.astype(kind) == flat) & (flat != np.rint(flat)))
    exponents = np.floor(np.log10(np.abs(flat[rows])))
    # A decimal of up to `precision` digits survives the type, and three more digits always do.
    for digits in range(limits.precision, limits.precision + 4):
        places = digits - 1 - exponents
        unit = 10.0**places
        rounded = np.rint(flat[rows] * unit) / unit
        for i in np.flatnonzero(places > 22):  # larger powers of ten are not exact
            rounded[i] = float(f"{flat[rows[i]]:.{digits}g}")
        found = rounded.astype(kind) == flat[rows]
        flat[rows[found]] = rounded[found]
        rows, exponents = rows[~found], exponents[~found]
    return result
