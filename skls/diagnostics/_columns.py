"""The columns that a test can be given: the model's, others of X, values, and the row order."""

from typing import Any

import numpy as np
import pandas as pd

from .._data import Table, read_times, warn_if_mismatched
from .._runtime import Array, require_memory

ROW = "(row)"


class ColumnsOfFit:
    """Finds a column's values at the observations.

    `table` is what the model reads, `rows` are its observations, and `inputs` are the forms of X
    that it was made from.
    """

    def __init__(self, table: Table, rows: Array, inputs: list[Any]) -> None:
        self.table, self.rows, self.inputs = table, rows, inputs
        self.n_given = table.n_rows if table.kept is None else len(table.kept)
        self.given_rows = rows if table.kept is None else np.flatnonzero(table.kept)[rows]

    def numbers(self, column: Any, argument: str) -> Array:
        """One column of numbers, dates or ordered categories."""
        return self._numbers(*self._find(column, argument))

    def codes(self, column: Any, argument: str) -> Array:
        """Any values as the labels 0, 1, ..."""
        return pd.factorize(self._find(column, argument)[0])[0]

    def regressors(self, column: Any, argument: str) -> Array:
        """As a matrix, in which labels become indicators."""
        values, what = self._find(column, argument)
        if not _holds_labels(values):
            return self._numbers(values, what)[:, None]
        codes, labels = pd.factorize(values)
        require_memory((len(codes), len(labels)), "Test a column with fewer labels.", copies=3)
        return (codes[:, None] == np.arange(len(labels))).astype(np.float64)

    def _find(self, column: Any, argument: str) -> tuple[pd.Series, str]:
        if np.ndim(column):
            if np.shape(column) != (self.n_given,):
                raise ValueError(
                    f"{argument} must name a column, or hold a value for each of the "
                    f"{self.n_given} rows of X; its shape is {np.shape(column)}."
                )
            warn_if_mismatched(X=self.inputs[-1], **{argument: column})
            values, what = pd.Series(column).iloc[self.given_rows], argument
        else:
            values, what = self._named(column, argument), f"The column {column!r}"
        if values.isna().any():
            row = self.given_rows[values.isna().to_numpy().argmax()]
            raise ValueError(f"{what} has missing values, as in row {row}; name another column.")
        return values.infer_objects(), what

    def _named(self, column: Any, argument: str) -> pd.Series:
        if isinstance(column, str) and column not in self.table.names:
            for table in (Table(X) for X in self.inputs if hasattr(X, "columns")):
                if column in table.names:
                    values = table.column(table.locate(column, argument))
                    return pd.Series(values).iloc[self.given_rows]
            if column == ROW:
                return pd.Series(self.given_rows + 1)
        return pd.Series(self.table.column(self.table.locate(column, argument))).iloc[self.rows]

    def _numbers(self, values: pd.Series, what: str) -> Array:
        if isinstance(values.dtype, pd.CategoricalDtype):
            if values.cat.categories.dtype.kind in "iuf":
                return values.to_numpy(np.float64)
            if values.cat.ordered:
                return values.cat.codes.to_numpy(np.float64) + 1
        if _holds_labels(values):
            raise ValueError(
                f"{what} holds labels without an order. Pass numbers, dates or an ordered "
                "Categorical; breusch_pagan_test takes labels."
            )
        table = Table(values.to_frame("values"))
        return read_times(table.column(0), table.is_datetime(0), what)[0]


def _holds_labels(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in ("string", "categorical", "mixed", "mixed-integer")
