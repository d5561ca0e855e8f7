"""Parameters of a variance function that have one value, or one for each stratum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data import look_up, object_array
from .._runtime import Array, nonzero
from ._base import Variance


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


def side_by_side(parts: list[sparse.csr_array], n_rows: int) -> sparse.csr_array:
    """Sparse columns joined, of which there may be none."""
    parts = [part for part in parts if part.shape[1]]
    if len(parts) > 1:
        return sparse.csr_array(sparse.hstack(parts, format="csr"))
    return parts[0] if parts else sparse.csr_array((n_rows, 0))


def require_two_rows(structure: Variance, strata: pd.Categorical) -> None:
    """A stratum of one row could have that row's residual, and its variance, fall to zero."""
    counts = np.bincount(strata.codes)
    if len(counts) > 1 and counts.min() < 2:
        label = strata.categories.tolist()[counts.argmin()]
        raise ValueError(
            f"{structure!r} cannot be estimated: the stratum {label!r} has only one row. Merge it "
            "with another."
        )


def are_identified(slopes: sparse.csr_array) -> bool:
    """Whether the log deviations' slopes are independent of each other and of sigma's."""
    if not slopes.shape[1]:
        return True
    sums, gram = slopes.sum(axis=0), (slopes.T @ slopes).toarray()
    norms = nonzero(np.sqrt(gram.diagonal()))
    centred = (gram - np.outer(sums, sums) / slopes.shape[0]) / norms / norms[:, None]
    return bool(np.linalg.eigvalsh(centred)[0] > 1e-12)
