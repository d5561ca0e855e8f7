"""What a fit keeps of its absorbed factors: each level's effect, for reports and predictions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import Array, record, require_memory
from .._labels import LabelIndex, check_labels, interaction, shown_labels
from .._table import Table

_MOST_DUMMIES = 3000  # whose dense factorization takes seconds


@record("absorbed_components")
@dataclass(frozen=True)
class ConnectedSets:
    """The sets of two factors' levels that rows connect, if there are several."""

    factors: list[int]  # the larger first
    labels: list[Array]  # for either factor, the set of each level


@record("absorbed_effects")
@dataclass(frozen=True)
class AbsorbedEffects:
    """Each list has an entry for each factor."""

    names: list[str]
    columns: list[list[int]]  # positions in the table that the fit sees
    labels: list[Array]
    values: list[Array]  # (levels, targets)
    counted: list[Array]  # whether a level has rows that are no singletons
    constant: Array  # of each target
    components: list[ConnectedSets]

    def tables(self, targets: list[str], single_target: bool) -> dict[str, Any]:
        """Each factor's effects as a Series, or as a DataFrame with a column for each target."""
        tables = {}
        for name, labels, values in zip(self.names, self.labels, self.values):
            index = pd.Index(shown_labels(labels), name=name)
            table = pd.DataFrame(values, index, targets, copy=True)
            tables[name] = table.iloc[:, 0] if single_target else table
        return tables

    def dummies(self, codes: list[Array]) -> Array:
        """A dense column for each level that these rows have."""
        present = [np.unique(own) for own in codes]
        if (count := sum(map(len, present))) > _MOST_DUMMIES:
            raise ValueError(
                f"This needs a dummy for each of the {count} absorbed levels, and takes "
                f"{_MOST_DUMMIES} at most. Diagnose a fit to a sample of the units; residuals() "
                "has no such limit."
            )
        require_memory((len(codes[0]), count), "Diagnose a fit to a sample of the units.", copies=6)
        return np.hstack(
            [own[:, None] == levels for own, levels in zip(codes, present)], dtype=float
        )

    def codes(self, table: Table) -> list[Array]:
        """Each row's level of each factor, or -1 for a new one."""
        pairs = zip(self._indexes, self.columns)
        return [index.positions(labels_of(table, columns)) for index, columns in pairs]

    def are_singletons(self, codes: list[Array]) -> Array:
        """Whether each row has a level that only singletons had in the fit."""
        return np.any([np.r_[~own, False][c] for own, c in zip(self.counted, codes)], axis=0)

    def of_rows(self, table: Table, unseen: str) -> Array:
        """The sum of each row's effects.

        Where the data do not determine it, `unseen` says to "raise", to give "nan", or to take
        a new level for an "average" one.
        """
        codes, total = self.codes(table), np.zeros((table.n_rows, len(self.constant)))
        unknown = np.zeros(table.n_rows, dtype=bool)
        for k, (values, own) in enumerate(zip(self.values, codes)):
            total += np.vstack([values, np.zeros(values.shape[1])])[own]
            unknown |= own < 0
            if unseen == "raise" and unknown.any():
                raise self._new_level_error(table, k, int(unknown.argmax()))
        for pair in self.components:
            first, second = (sets[codes[k]] for k, sets in zip(pair.factors, pair.labels))
            unknown |= first != second
            if unseen == "raise" and unknown.any():
                raise self._unconnected_error(table, pair.factors, int(unknown.argmax()))
        if unseen == "nan":
            total[unknown] = np.nan
        return total

    @cached_property
    def _indexes(self) -> list[LabelIndex]:
        return [LabelIndex(labels) for labels in self.labels]

    def _label(self, table: Table, k: int, row: int) -> str:
        return repr(":".join(str(table.column(j)[row]) for j in self.columns[k]))

    def _new_level_error(self, table: Table, k: int, row: int) -> ValueError:
        return ValueError(
            f"The absorbed factor {self.names[k]!r} has the new level {self._label(table, k, row)} "
            f"in row {table.row_number(row)}. To predict it, set unseen_levels='average'."
        )

    def _unconnected_error(self, table: Table, factors: list[int], row: int) -> ValueError:
        first, second = (f"{self._label(table, k, row)} of {self.names[k]!r}" for k in factors)
        return ValueError(
            f"Row {table.row_number(row)} joins the absorbed levels {first} and {second}, which no "
            "chain of fitted rows connects, so the data do not determine the sum of their effects. "
            "To predict it, set unseen_levels='average'."
        )


def labels_of(table: Table, columns: list[int], rows: Array | None = None) -> Any:
    """The labels of a factor that combines these columns, in some rows; by default in all."""
    parts = [
        check_labels(table.column(j), table.n_rows, f"The absorbed column {table.names[j]!r}")
        for j in columns
    ]
    return interaction(parts if rows is None else [part[rows] for part in parts])
