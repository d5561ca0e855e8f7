"""Which columns of X are regressors, and which hold groups, times and strata."""

from dataclasses import dataclass, field, replace
from typing import Any

from .._runtime import Array, record
from ._labels import check_labels, encode, look_up
from ._names import locate_all
from ._table import Table
from ._times import read_times
from ._visits import visit_times, visits_of


def is_fitted_column(column: Any) -> bool:
    """Whether a variance function's column stands for the fitted values."""
    return isinstance(column, str) and column == "(fitted)"


@record("column_roles")
@dataclass(frozen=True)
class Roles:
    """Positions of columns."""

    features: list[int]
    group: int | None
    time: int | None
    variance: int | None
    more_variance: list[int] = field(default_factory=list)  # if the function reads several
    visits: Array | None = None  # the time column's labels in their order, if it holds labels
    coordinates: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        table: Table,
        features: Any,
        group: Any,
        time: Any,
        variance: Any,
        correlation: Any = None,
    ) -> "Roles":
        """Resolve an estimator's parameters; the last two are structures or None."""

        def find(column: Any, argument: str) -> int | None:
            return None if column is None else table.locate(column, argument)

        group, time = find(group, "group_column"), find(time, "time_column")
        inputs, visits = _variance_inputs(table, variance), None
        if time is not None:
            visits = _visits(table, time, correlation is not None and correlation._ignores_order)
        if table.regressors is not None:
            regressors = table.regressors
        elif features is not None:
            regressors = locate_all(features, table.names, "features")
        else:
            labels = {group, *(j for j, holds_labels in inputs if holds_labels)}
            if time is not None and (visits is not None or table.is_datetime(time)):
                labels.add(time)
            regressors = [j for j in range(table.n_columns) if j not in labels]
        columns = [j for j, _ in inputs]
        return cls(regressors, group, time, columns[0] if columns else None, columns[1:], visits)

    @property
    def variance_columns(self) -> list[int]:
        """The columns of X that the variance function reads, in its order."""
        return [] if self.variance is None else [self.variance, *self.more_variance]

    def with_coordinates(self, table: Table, correlation: Any, features: Any) -> "Roles":
        """Add the columns of a spatial correlation, which are regressors only if listed."""
        named = getattr(correlation, "_coordinate_columns", [])
        if not named:
            return self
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
        what = _time_column(table, self.time)
        if self.visits is not None:
            return visit_times(table.column(self.time), self.visits, what), None
        return read_times(*self.time_source(table))

    def time_source(self, table: Table) -> tuple[Any, bool, str]:
        """The time column, whether it holds dates, and its name for a message."""
        assert self.time is not None
        return table.column(self.time), table.is_datetime(self.time), _time_column(table, self.time)


def times_in(table: Table, time: int) -> Array:
    """Each row's time, where no later rows have to be placed among them."""
    times, _ = Roles([], None, time, None, visits=_visits(table, time)).times(table)
    assert times is not None
    return times


def holds_numeric_times(table: Table, time: int) -> bool:
    """Whether a time column can be a regressor too, as dates and labels cannot."""
    return not table.is_datetime(time) and _visits(table, time) is None


def _visits(table: Table, time: int, any_labels: bool = False) -> Array | None:
    if table.is_datetime(time):
        return None
    return visits_of(table.column(time), any_labels, _time_column(table, time))


def _time_column(table: Table, time: int) -> str:
    return f"The time column {table.names[time]!r}"


def _variance_inputs(table: Table, variance: Any) -> list[tuple[int, bool]]:
    """The positions of a variance function's columns of X, and whether each holds labels."""
    found = []
    for column, holds_labels in [] if variance is None else variance._inputs():
        if not is_fitted_column(column):
            found.append((table.locate(column, repr(variance)), holds_labels))
        elif holds_labels:
            raise ValueError(
                f"{variance!r} needs labels, and '(fitted)' holds numbers. Name a column of X."
            )
    return found
