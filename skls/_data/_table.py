"""One view of X for arrays, pandas and polars, whose errors name the column."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._runtime import Array, row_blocks
from ._names import default_names, names_of
from ._vectors import (
    NUMERIC,
    as_column,
    as_vector,
    is_dask,
    refuse_lazy,
    to_numbers,
    warn_if_labels,
)


class InputTypeError(ValueError, TypeError):
    """A ValueError like all ours, and the TypeError that Python or scikit-learn would raise."""


class Table:
    """Columns of mixed kinds. Nothing is converted or copied until a column is asked for."""

    def __init__(self, data: Any, what: str = "X", prefix: str = "x") -> None:
        self.data, self.what = data, what
        self._frame: Any = None
        self._converted: dict[tuple[int, ...] | None, Array] = {}
        if sparse.issparse(data):
            raise InputTypeError(
                f"{what} is sparse, and sparse input is not supported: centring makes it dense. "
                f"Pass {what}.toarray(), or set sparse_output=False in the encoder."
            )
        if is_dask(data):
            raise ValueError(
                f"{what} is a Dask collection, but this needs all its rows in memory. Pass "
                f"{what}.compute(), or a sample of the rows."
            )
        if isinstance(data, pd.DataFrame):
            self._frame = data
        elif not isinstance(data, np.ndarray):
            refuse_lazy(data, what)
            frame = nw.from_native(data, eager_only=True, pass_through=True)
            self._frame = frame if isinstance(frame, nw.DataFrame) else None
        if self._frame is None:
            self._array = _as_matrix(data, what)
        self.n_rows, self.n_columns = (self._array if self._frame is None else self._frame).shape
        labels = [] if self._frame is None else self._frame.columns
        #: The frame's own labels of its columns; empty for an array.
        self.labels: list[Any] = labels.tolist() if isinstance(labels, pd.Index) else labels
        names = names_of(self.labels)
        self.named = names is not None
        self.names = default_names(prefix, self.n_columns) if names is None else names

    def numeric(self, columns: Sequence[int] | Array | None = None) -> Array:
        """The columns as a real matrix, which may hold NaN. A view where that is possible."""
        key = None if columns is None else list(map(int, columns))
        if key == list(range(self.n_columns)):
            key = None
        if (name := key if key is None else tuple(key)) not in self._converted:
            self._converted[name] = self._convert(key)
        return self._converted[name]

    def finite(
        self, columns: Sequence[int] | Array | None = None, allow_nan: bool = False
    ) -> Array:
        """`numeric`, checked for NaN and infinity."""
        values = self.numeric(columns)
        if values.dtype.kind != "f":
            return values
        for rows in row_blocks(*values.shape):
            good = ~np.isinf(values[rows]) if allow_nan else np.isfinite(values[rows])
            if not good.all():
                row, j = np.argwhere(~good)[0] + [rows.start, 0]
                found = "NaN (a missing value)" if np.isnan(values[row, j]) else "infinity"
                raise ValueError(
                    f"Input {self.what} contains {found} in column "
                    f"{self.names[j if columns is None else columns[j]]!r}, row {row}. "
                    "Drop or impute such rows."
                )
        return values

    def column(self, j: int) -> Any:
        """One column in its own type, as from `as_column`."""
        if self._frame is None:
            return self._array[:, j]
        if isinstance(self._frame, pd.DataFrame):
            return as_column(self._frame.iloc[:, j])
        return as_column(self._frame[:, j].to_native())

    def is_datetime(self, j: int) -> bool:
        """Whether a column holds dates, periods or durations."""
        column = self.column(j)
        if isinstance(column.dtype, pd.PeriodDtype):
            return True
        values, kinds = as_vector(column[:100]), ("datetime", "date", "timedelta")
        return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in kinds

    def _convert(self, columns: list[int] | None) -> Array:
        if self._frame is None and self._array.dtype.kind in NUMERIC:
            return self._array if columns is None else self._array[:, _as_slice(columns)]
        if isinstance(self._frame, pd.DataFrame) and columns != []:
            part = self._frame if columns is None else self._frame.iloc[:, _as_slice(columns)]
            if all(isinstance(t, np.dtype) and t.kind in "iuf" for t in set(part.dtypes.values)):
                return part.to_numpy()
        chosen = range(self.n_columns) if columns is None else columns
        values = np.empty((self.n_rows, len(chosen)), order="F")
        for at, j in enumerate(chosen):
            column, what = self.column(j), f"Column {self.names[j]!r} of {self.what}"
            values[:, at] = to_numbers(as_vector(column), what)
            warn_if_labels(
                column, what, "Encode it with pandas.get_dummies, or convert it to float."
            )
        return values


def _as_matrix(data: Any, what: str) -> Array:
    plain = isinstance(data, np.ndarray) and not isinstance(data, np.ma.MaskedArray)
    array = np.asarray(data) if plain else as_vector(data)
    if array.ndim == 2 and array.dtype.kind != "c":
        return array
    return check_array(array, dtype=None, ensure_all_finite=False, input_name=what)


def _as_slice(columns: list[int]) -> slice | list[int]:
    """Adjacent columns as a slice, which gives a view."""
    if columns and columns == list(range(columns[0], columns[-1] + 1)):
        return slice(columns[0], columns[-1] + 1)
    return columns
