"""What a variance function reads: columns of X, and the fitted values."""

from typing import Any

import numpy as np
import pandas as pd

from ..._data import Roles, Table, check_labels, encode, is_fitted_column
from ..._runtime import Array
from ._base import Variance


def uses_fitted(variance: Variance | None) -> bool:
    """Whether the deviations depend on the fitted values."""
    return variance is not None and any(is_fitted_column(name) for name, _ in variance._inputs())


def variance_values(
    variance: Variance,
    roles: Roles,
    table: Table,
    rows: Any = slice(None),
    fitted: Array | None = None,
) -> Any:
    """The columns of a variance function, in the form that it takes."""
    positions, columns = iter(roles.variance_columns), []
    for name, holds_labels in variance._inputs():
        if is_fitted_column(name):
            assert fitted is not None
            columns.append(fitted[rows])
        elif holds_labels:
            columns.append(_strata(table, next(positions), rows))
        else:
            columns.append(table.finite([next(positions)])[rows, 0].astype(np.float64))
    return variance._gather(columns)


def row_log_sd(
    variance: Variance | None,
    roles: Roles,
    table: Table,
    fitted: Array | None = None,
    rows: Any = slice(None),
) -> Array:
    """These rows' log deviations under a fitted variance function, relative to sigma."""
    if variance is None:
        return np.zeros(table.n_rows)[rows]
    return variance.log_sd(variance_values(variance, roles, table, rows, fitted))


def row_log_sd_slopes(
    variance: Variance,
    roles: Roles,
    table: Table,
    gradients: dict[str, Array],
    size: int,
    fitted: Array | None = None,
) -> Array:
    """The gradients of `row_log_sd`, from those of the estimated parameters by reported name."""
    names = [name for name, _, _ in variance._titled()]
    known = np.reshape([gradients.get(name, np.zeros(size)) for name in names], (len(names), size))
    return variance._row_slopes(variance_values(variance, roles, table, fitted=fitted), known)


def _strata(table: Table, column: int, rows: Any) -> Any:
    what = f"The stratum column {table.names[column]!r}"
    codes, labels = encode(check_labels(table.column(column), table.n_rows, what)[rows])
    return pd.Categorical.from_codes(codes, labels)
