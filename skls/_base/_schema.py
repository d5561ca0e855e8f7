"""What a fit learns of its columns. Later data are checked and read by it."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._data import (
    Plan,
    Table,
    advice_on_absent,
    check_numbered_columns,
    default_names,
    name_of,
    nearest,
    other_labels,
)
from .._runtime import Array, record, warn
from ..exceptions import InputWarning


@record("schema")
@dataclass(frozen=True)
class Schema:
    """The names of X and y, and the formula's plan. Batches of rows share it."""

    inputs: list[str]  # the columns of X, as given
    named: bool  # whether all their labels are text, and so make `feature_names_in_`
    other_labels: list[str] | None  # labels that are neither text nor positions, such as dates
    settings: dict[str, str]  # the parameters that a later batch must not change, as text
    weighted: bool
    targets: list[str]
    single_target: bool  # whether y was a vector
    plan: Plan | None
    n_dropped: int
    absorbed: list[list[str]] = field(default_factory=list)  # the columns of X of each such factor

    @classmethod
    def of(cls, table: Table, settings: dict[str, str]) -> "Schema":
        """Of X alone. `validate_data` would take as long as a small or a wide fit."""
        named = table.named and all(isinstance(label, str) for label in table.labels)
        if named and len(set(table.names)) < table.n_columns:
            validate_data(BaseEstimator(), table.data, skip_check_array=True)  # refuses from 1.9 on
        labels = None if table.named else other_labels(table.labels) or None
        return cls(table.names, named, labels, settings, False, [], False, None, 0)

    @property
    def names(self) -> list[str]:
        """Of the table that the fit sees: X, or what the formula makes of it."""
        return self.inputs if self.plan is None else self.plan.names

    @property
    def n_coefficients(self) -> int:
        """The width of `coef_`."""
        return len(self.inputs) if self.plan is None else self.plan.n_fixed

    @property
    def absorbed_columns(self) -> list[str]:
        """The columns of all absorbed factors."""
        return list(dict.fromkeys(name for factor in self.absorbed for name in factor))

    def shaped(self, per_target: Array, axis: int = 0) -> Any:
        """Drop the targets' axis if y was a vector."""
        return np.asarray(per_target).take(0, axis=axis) if self.single_target else per_target

    def column_name(self, column: Any) -> str:
        """Of a column of X that a parameter gives by name or by position."""
        return column if isinstance(column, str) else self.inputs[column]

    def whole_terms(self, marked: Array, columns: list[int]) -> Array:
        """Extend marks on these regressors to all columns of the terms that have one."""
        if self.plan is None:
            return marked
        everywhere = np.zeros(len(self.names), dtype=bool)
        everywhere[columns] = marked
        for own in self.plan.terms().values():
            everywhere[own] = everywhere[own].any()
        return everywhere[columns]

    def columns_of(self, term: str) -> list[str]:
        """The names of the columns that make up a term; any other name stands for itself."""
        plan = self.plan
        if plan is None:
            return [term]
        found = [j for e in range(len(plan.equations)) for j in plan.terms(e).get(term, [])]
        return [plan.columns[j] for j in dict.fromkeys(found)] or [term]

    def check_columns(self, table: Table, fitted: BaseEstimator) -> None:
        """Refuse other columns than the fit's, and give the table their names.

        A formula finds its columns by name, in any order. Otherwise scikit-learn compares them
        with those of the `fitted` estimator, so that the messages are the familiar ones.
        """
        plan = self.plan
        if plan is not None and table.named and self.inputs != default_names("x", len(self.inputs)):
            for name in plan.sources(range(plan.n_fixed)) + self.absorbed_columns:
                if name not in table.names:
                    new = [other for other in table.names if other not in self.inputs]
                    hint = advice_on_absent(name, table.names) or nearest(name, new)
                    raise ValueError(f"X lacks the column {name!r}, which the formula uses.{hint}")
            return
        if not (table.named and table.names == self.inputs):
            self._compare_labels(table, fitted)
        table.names = self.inputs

    def check_targets(self, targets: Table, strict: bool = True) -> None:
        """Unless `strict`, as many targets under other names are matched by position."""
        names = self.targets
        message = f"y has the columns {targets.names}, but the model has {names}."
        if targets.n_columns != len(names):
            raise ValueError(message)
        if len(names) == 1 or not targets.named or targets.names == names:
            return
        if names == default_names("y", len(names)):
            return
        if strict and all(isinstance(label, str) for label in targets.labels):
            raise ValueError(message)
        warn(f"{message} They are matched by position.", InputWarning)

    def _compare_labels(self, table: Table, fitted: BaseEstimator) -> None:
        numbered = table.labels and not all(isinstance(label, str) for label in table.labels)
        # scikit-learn refuses names that mix text and numbers; it is shown the shape alone then.
        shown = np.broadcast_to(0.0, (table.n_rows, table.n_columns)) if numbered else table.data
        try:
            validate_data(fitted, shown, reset=False, skip_check_array=True)
        except ValueError as error:
            absent = next((name for name in self.inputs if name not in table.names), None)
            if absent is not None and (hint := advice_on_absent(absent, table.names)):
                error.args = (f"{error}\nX lacks the column {absent!r}.{hint}",)
            raise
        given = [name_of(label) for label in table.labels]
        if numbered and self.other_labels:
            labels = other_labels(table.labels) or cast(list[str], given)
            check_numbered_columns(labels, self.other_labels)
        elif numbered and None not in given and (table.named or not self.named):
            check_numbered_columns(cast(list[str], given), self.inputs)
