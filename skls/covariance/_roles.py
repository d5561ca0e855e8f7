"""Which columns of X are regressors, and which hold groups, times and strata."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._labels import check_labels, encode
from .._records import record
from .._table import Table, locate, locate_all
from .._times import read_times
from ..linalg._arrays import Array
from ._base import Variance


@record("column_roles")
@dataclass(frozen=True)
class Roles:
    """Positions of columns."""

    features: list[int]
    group: int | None
    time: int | None
    variance: int | None

    @classmethod
    def of(
        cls, table: Table, features: Any, group: Any, time: Any, variance: Variance | None
    ) -> "Roles":
        """Resolve an estimator's parameters."""

        def find(column: Any, argument: str) -> int | None:
            return None if column is None else locate(column, table.names, argument)

        group, time = find(group, "group_column"), find(time, "time_column")
        spread = None if variance is None else locate(variance.column, table.names, repr(variance))
        if features is not None:
            return cls(locate_all(features, table.names, "features"), group, time, spread)
        labels = {group}
        if time is not None and table.is_datetime(time):
            labels.add(time)
        if variance is not None and variance.uses_labels:
            labels.add(spread)
        return cls([j for j in range(table.n_columns) if j not in labels], group, time, spread)

    def groups(self, table: Table, given: Any) -> Array | None:
        """Each row's group label, from the column or from the `groups` argument."""
        if self.group is None:
            return None if given is None else check_labels(given, table.n_rows, "groups")
        what = f"The group column {table.names[self.group]!r}"
        labels = check_labels(table.column(self.group), table.n_rows, what)
        if given is not None and (check_labels(given, table.n_rows, "groups") != labels).any():
            raise ValueError("groups differs from the labels in group_column; give only one.")
        return labels

    def times(self, table: Table) -> tuple[Array | None, str | None]:
        """Each row's time, and the unit of dates."""
        if self.time is None:
            return None, None
        what = f"The time column {table.names[self.time]!r}"
        return read_times(table.column(self.time), table.is_datetime(self.time), what)

    def log_sd(self, table: Table, variance: Variance | None) -> Array:
        """Each row's log deviation under a fitted variance function, relative to sigma."""
        if variance is None:
            return np.zeros(table.n_rows)
        return variance.log_sd(self.variance_values(table, variance))

    def variance_values(self, table: Table, variance: Variance, rows: Any = slice(None)) -> Any:
        """The column of a variance function, in the form that it takes."""
        assert self.variance is not None
        what = f"The stratum column {table.names[self.variance]!r}"
        if not variance.uses_labels:
            return table.finite([self.variance])[rows, 0].astype(np.float64)
        codes, labels = encode(check_labels(table.column(self.variance), table.n_rows, what)[rows])
        return pd.Categorical.from_codes(codes, labels)
