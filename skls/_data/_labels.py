"""Labels of groups and strata."""

from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array
from ._table import as_vector


def check_labels(values: Any, n_rows: int, what: str) -> Array:
    """One label per row, none of them missing."""
    labels = as_vector(values)
    if labels.shape == (n_rows, 1):
        labels = labels[:, 0]
    if labels.shape != (n_rows,):
        raise ValueError(f"{what} has shape {labels.shape}, but X has {n_rows} rows.")
    missing = ~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels)
    if missing.any():
        raise ValueError(
            f"{what} has a missing label (NaN, None or infinity) in row {missing.argmax()}. "
            "Every row needs one; drop such rows."
        )
    return labels


def encode(labels: Array) -> tuple[Array, Array]:
    """Each row's position among the distinct labels, and those labels, sorted."""
    codes, distinct = pd.factorize(labels, sort=True)
    return codes, np.asarray(distinct)


def look_up(labels: Array, known: Array) -> Array:
    """Each label's position in `known`, or -1."""
    codes, distinct = pd.factorize(labels)
    ours, theirs = np.asarray(distinct), known
    if ours.dtype != theirs.dtype and "M" not in (ours.dtype.kind, theirs.dtype.kind):
        # Python compares integers with floats exactly, which numpy does not.
        positions = {label: i for i, label in enumerate(theirs.tolist())}
        return np.array([positions.get(label, -1) for label in ours.tolist()], dtype=np.intp)[codes]
    return pd.Index(theirs).get_indexer(ours)[codes]
