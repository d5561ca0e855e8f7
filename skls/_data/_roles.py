"""Which columns of X are regressors, and which hold groups, times and strata."""

from dataclasses import dataclass, field, replace
from typing import Any

from .._runtime import Array, record
from ._labels import check_labels, encode, look_up
from ._names import locate_all
from ._table import Table
from ._times import read_times


@record("column_roles")
@dataclass(frozen=True)
class Roles:
    """Positions of columns."""

    features: list[int]
    group: int | None
    time: int | None
    variance: int | None
    coordinates: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table, features: Any, group: Any, time: Any, variance: Any) -> "Roles":
        """Resolve an estimator's parameters; `variance` is a variance function or None."""

        def find(column: Any, argument: str) -> int | None:
            return None if column is None else table.locate(column, argument)

        group, time = find(group, "group_column"), find(time, "time_column")
        spread = None if variance is None else table.locate(variance.column, repr(variance))
        if table.regressors is not None:
            return cls(table.regressors, group, time, spread)
        if features is not None:
            return cls(locate_all(features, table.names, "features"), group, time, spread)
        labels = {group}
        if time is not None and table.is_datetime(time):
            labels.add(time)
        if variance is not None and variance.uses_labels:
            labels.add(spread)
        return cls([j for j in range(table.n_columns) if j not in labels], group, time, spread)

    def with_coordinates(self, table: Table, correlation: Any, features: Any) -> "Roles":
        """Add the columns of a spatial correlation, which are regressors only if listed."""
        named = getattr(correlation, "_coordinate_columns", [])
        columns = [table.locate(column, "columns of Spatial") for column in named]
        if len(set(columns)) < len(columns):
            raise ValueError(f"columns of Spatial lists a column twice: {named}.")
        if features is not None or table.regressors is not None:
            return replace(self, coordinates=columns)
        others = [j for j in self.features if j not in columns]
        return replace(self, features=others, coordinates=columns)

    def groups(self, table: Table, given: Any) -> Any:
        """Each row's group label, from the column or from the `groups` argument."""
        if self.group is None:
            return None if given is None else check_labels(given, table.n_rows, "groups")
        what = f"The group column {table.names[self.group]!r}"
        labels = check_labels(table.column(self.group), table.n_rows, what)
        if given is not None:
            codes, distinct = encode(labels)
            if (look_up(check_labels(given, table.n_rows, "groups"), distinct) != codes).any():
                raise ValueError("groups differs from the labels in group_column; give only one.")
        return labels

    def times(self, table: Table) -> tuple[Array | None, str | None]:
        """Each row's time, and the unit of dates."""
        if self.time is None:
            return None, None
        what = f"The time column {table.names[self.time]!r}"
        return read_times(table.column(self.time), table.is_datetime(self.time), what)
