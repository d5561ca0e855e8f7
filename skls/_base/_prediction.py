"""Linear predictions and their intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._data import Table, read_weights
from .._runtime import Array, row_blocks, warn
from ..exceptions import InputWarning
from ..inference._internal import Equation, Estimates
from ..linalg._internal import multiply_rows


def linear_part(
    table: Table, used: Array, coef: Array, intercept: Any, with_gaps: list[Equation] | None = None
) -> Array:
    """X @ coef' + intercept + offsets, from the `used` columns.

    Given the equations as `with_gaps`, X may hold NaN, which costs a row only those that read it.
    """
    slopes = np.atleast_2d(coef)[:, used].T
    if with_gaps is None:
        table.check_finite(used)
        linear = multiply_rows(table.matrix(used), slopes, offset=intercept)
    else:
        X = table.finite(used, allow_nan=True)
        gaps = np.isnan(X)
        lost = np.transpose([gaps[:, np.isin(used, e.columns)].any(axis=1) for e in with_gaps])
        linear = np.where(lost, np.nan, multiply_rows(np.nan_to_num(X), slopes, offset=intercept))
    offsets = table.offsets()
    return linear if offsets is None else linear + offsets


def prediction_errors(estimates: Estimates, table: Table, noise: Array) -> Array:
    """Of shape (rows, targets), for rows whose own errors have the deviations `noise`."""
    errors = [by_blocks(e.mean_error, table.matrix(e.columns)) for e in estimates.equations]
    return np.hypot(np.column_stack(errors), noise)


def check_weights_have_use(sample_weight: Any, return_std: bool) -> None:
    """The weights of new rows change their deviations alone."""
    if sample_weight is not None and not return_std:
        raise ValueError("predict takes sample_weight only with return_std=True.")


def by_blocks(function: Callable[..., Array], X: Any, *vectors: Array) -> Array:
    """`function(X, *vectors)`, with a value for each row, where X need not be dense all at once."""
    blocks = row_blocks(len(X), X.shape[1], at_least=256)
    return np.concatenate([function(X[at], *(v[at] for v in vectors)) for at in blocks])


def weighted_noise(noise_sd: Array, table: Table, sample_weight: Any, expected: bool) -> Array:
    """The deviation of new rows' errors, from that at weight one. Weights may be `expected`."""
    weights = read_weights(table.own(sample_weight, "sample_weight"), table.n_rows)
    if weights is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            return noise_sd / np.sqrt(weights)[:, None]
    if expected:
        warn(
            "The model was fitted with weights, and these intervals or deviations are for rows "
            "of weight one. Pass the new rows' sample_weight.",
            InputWarning,
        )
    return noise_sd


def is_observation(kind: str) -> bool:
    """Check the `kind` of an interval."""
    if kind not in ("observation", "mean"):
        raise ValueError(f"kind must be 'observation' or 'mean', not {kind!r}.")
    return kind == "observation"
