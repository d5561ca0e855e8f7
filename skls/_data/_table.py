"""One view of X for arrays, sparse matrices, pandas and polars, whose errors name the column."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array, issparse
from sklearn.utils import check_array

from .._runtime import Array, require_memory, row_blocks
from ..linalg._internal import SparseRows
from ._names import advice_on_separator, default_names, locate, names_of
from ._sparse import as_csr, from_columns, is_sparse_type, marked_entries, nonzeros_of
from ._vectors import (
    NUMERIC,
    as_column,
    as_vector,
    is_dask,
    refuse_lazy,
    take_rows,
    to_numbers,
    warn_if_labels,
)

_SMALL = 2**15  # cells
_STAY_SPARSE = (
    "This step makes sparse columns dense. Use fewer rows or columns, or a model that keeps them "
    "sparse: WeightedLSRegressor without a formula, or PLS."
)
_FACTOR = ' The regressors make factors of text with a formula, such as formula=".".'


class InputTypeError(ValueError, TypeError):
    """A ValueError like all ours, and the TypeError that Python or scikit-learn would raise."""


class Table:
    """Columns of mixed kinds. Nothing is converted or copied until a column is asked for."""

    #: Which of the given rows these are, if some were dropped.
    kept: Array | None = None
    #: The positions of the regressors, if a formula says which they are.
    regressors: list[int] | None = None

    def __init__(self, data: Any, what: str = "X", prefix: str = "x") -> None:
        self.data, self.what = data, what
        self._frame: Any = None
        self._converted: dict[tuple[int, ...] | None, Array] = {}
        self._columns: dict[int, Any] = {}
        self._compressed: dict[tuple[int, ...] | None, csr_array | None] = {}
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
            self._array: Any = as_csr(data, what) if issparse(data) else _as_matrix(data, what)
        self.n_rows, self.n_columns = (self._array if self._frame is None else self._frame).shape
        labels = [] if self._frame is None else self._frame.columns
        #: The frame's own labels of its columns; empty for an array.
        self.labels: list[Any] = labels.tolist() if isinstance(labels, pd.Index) else labels
        names = names_of(self.labels)
        self.named = names is not None
        self.names = default_names(prefix, self.n_columns) if names is None else names

    @cached_property
    def is_sparse(self) -> bool:
        """Whether this is a sparse matrix, or a frame with a sparse column."""
        if isinstance(self._frame, pd.DataFrame):
            return any(map(is_sparse_type, set(self._types)))
        return self._frame is None and not isinstance(self._array, np.ndarray)

    def sparse(self, columns: Sequence[int] | Array | None = None) -> csr_array | None:
        """The columns in the form of `as_csr`, which may hold NaN; None if all are dense."""
        if not self.is_sparse:
            return None
        if (key := self._key(columns)) not in self._compressed:
            self._compressed[key] = self._compress(None if key is None else list(key))
        return self._compressed[key]

    def numeric(self, columns: Sequence[int] | Array | None = None) -> Array:
        """The columns as a real matrix, which may hold NaN. A view where that is possible."""
        if (key := self._key(columns)) not in self._converted:
            self._converted[key] = self._convert(None if key is None else list(key))
        return self._converted[key]

    def matrix(self, columns: Sequence[int] | Array | None = None) -> Any:
        """`numeric` for those who only slice its rows, so that it need not exist all at once."""
        csr = self.sparse(columns)
        return self.numeric(columns) if csr is None else SparseRows(csr)

    def parts(self, columns: Sequence[int] | Array | None = None) -> list[Any]:
        """`matrix` in one or more parts side by side, for a pass that reads them in place."""
        return [self.matrix(columns)]

    def finite(
        self, columns: Sequence[int] | Array | None = None, allow_nan: bool = False
    ) -> Array:
        """`numeric`, checked for NaN and infinity."""
        self.check_finite(columns, allow_nan)
        return self.numeric(columns)

    def check_finite(
        self, columns: Sequence[int] | Array | None = None, allow_nan: bool = False
    ) -> None:
        """Name the first NaN or infinity in these columns."""
        if (csr := self.sparse(columns)) is not None:
            bad = np.isinf(csr.data) if allow_nan else ~np.isfinite(csr.data)
            if bad.any():
                row, j = (places[0] for places in marked_entries(csr, bad))
                infinite = np.isinf(csr.data[bad.argmax()])
                raise self.missing_error(j if columns is None else columns[j], row, infinite)
            return
        values = self.numeric(columns)
        if values.dtype.kind != "f":
            return
        for rows in row_blocks(*values.shape):
            good = ~np.isinf(values[rows]) if allow_nan else np.isfinite(values[rows])
            if not good.all():
                row, j = np.argwhere(~good)[0] + [rows.start, 0]
                raise self.missing_error(
                    j if columns is None else columns[j], row, np.isinf(values[row, j])
                )

    def missing_error(self, j: int, row: int, infinite: bool = False) -> ValueError:
        """The error for a missing or infinite value."""
        found = "infinity" if infinite else "NaN (a missing value)"
        remedy = "" if infinite else ' The regressors drop them with missing="drop".'
        return ValueError(
            f"Input {self.what} contains {found} in column {self.names[j]!r}, row "
            f"{self.row_number(row)}. Drop or impute such rows.{remedy}"
        )

    def locate(self, column: Any, argument: str) -> int:
        """Position of the column that a parameter names."""
        return locate(column, self.names, argument)

    def offsets(self) -> Array | None:
        """What a formula's offsets add to each equation."""
        return None

    def complete(self, columns: Iterable[int]) -> Array:
        """Which rows have no missing value in these columns."""
        complete = np.ones(self.n_rows, dtype=bool)
        if self.is_sparse and self._frame is None:
            rows, places = marked_entries(self._array, np.isnan(self._array.data))
            complete[rows[np.isin(places, list(columns))]] = False
            return complete
        for j in columns:
            complete &= ~np.asarray(pd.isna(self.column(int(j))))
        return complete

    def take(self, kept: Array) -> "Table":
        """The rows that a mask keeps."""
        if kept.all():
            return self
        if self._frame is None and self.is_sparse:
            data = csr_array(self.data)[kept]
        elif self._frame is None or isinstance(self._frame, pd.DataFrame):
            data = (self._array if self._frame is None else self._frame)[kept]
        else:
            data = self._frame[np.flatnonzero(kept).tolist() or slice(0)].to_native()
        table = Table(data, self.what)
        table.names, table.named, table.kept = self.names, self.named, kept
        if self.kept is not None:
            table.kept = self.kept.copy()
            table.kept[self.kept] = kept
        return table

    def own(self, argument: Any, name: str) -> Any:
        """These rows' part of an argument that has a value for every given row."""
        return argument if self.kept is None else take_rows(argument, self.kept, name)

    def spread(self, values: Array) -> Array:
        """These rows' values among all the given rows, with NaN for those that were dropped."""
        if self.kept is None:
            return values
        spread = np.full((len(self.kept), *values.shape[1:]), np.nan)
        spread[self.kept] = values
        return spread

    def row_number(self, row: int) -> int:
        """A row's position among the given ones."""
        return int(row if self.kept is None else np.flatnonzero(self.kept)[row])

    def column(self, j: int) -> Any:
        """One column in its own type, as from `as_column`."""
        if self._frame is None:
            return self._by_column[:, [j]].toarray()[:, 0] if self.is_sparse else self._array[:, j]
        if j not in self._columns:  # a formula asks several times, and a frame is slow to answer
            self._columns[j] = self._column_of_frame(j)
        return self._columns[j]

    def _column_of_frame(self, j: int) -> Any:
        if isinstance(self._frame, pd.DataFrame):
            label = self.labels[j]
            is_name = isinstance(label, str) and self._frame.columns.is_unique  # the faster way
            return as_column(self._frame[label] if is_name else self._frame.iloc[:, j])
        return as_column(self._frame[:, j].to_native())

    def is_datetime(self, j: int) -> bool:
        """Whether a column holds dates, periods or durations."""
        column = self.column(j)
        if isinstance(column.dtype, pd.PeriodDtype):
            return True
        values, kinds = as_vector(column[:100]), ("datetime", "date", "timedelta")
        return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in kinds

    @cached_property
    def _types(self) -> Array:
        return self._frame.dtypes.to_numpy()

    @cached_property
    def _by_column(self) -> csc_array:
        """A sparse matrix in its own type, as floats would merge large labels."""
        return csc_array(self.data)

    def _key(self, columns: Sequence[int] | Array | None) -> tuple[int, ...] | None:
        """None stands for all columns in their order."""
        key = None if columns is None else tuple(map(int, columns))
        return None if key == tuple(range(self.n_columns)) else key

    def _compress(self, columns: list[int] | None) -> csr_array | None:
        if self._frame is None:
            return self._array if columns is None else as_csr(self._array[:, columns], self.what)
        chosen = range(self.n_columns) if columns is None else columns
        kept = [is_sparse_type(self._types[j]) for j in chosen]
        if not any(kept):
            return None
        vectors = (
            self._frame.iloc[:, j].array if is_kept else self._convert([j])[:, 0]
            for j, is_kept in zip(chosen, kept)
        )
        return from_columns(map(nonzeros_of, vectors), self.n_rows)

    def _numbers_of_frame(self, columns: list[int] | None) -> Array:
        """A small frame is converted whole, as pandas takes longer to select than to copy."""
        if columns is None:
            return self._frame.to_numpy()
        if self.n_rows * self.n_columns > _SMALL:
            return self._frame.iloc[:, _as_slice(columns)].to_numpy()
        if _are_numbers(self._types):
            return self.numeric()[:, _as_slice(columns)]
        return self._frame.take(columns, axis=1).to_numpy()

    def _convert(self, columns: list[int] | None) -> Array:
        if (csr := self.sparse(columns)) is not None:
            require_memory(csr.shape, _STAY_SPARSE, copies=3)
            return csr.toarray()
        if self._frame is None and self._array.dtype.kind in NUMERIC:
            return self._array if columns is None else self._array[:, _as_slice(columns)]
        if isinstance(self._frame, pd.DataFrame) and columns != []:
            types = self._types if columns is None else self._types[columns]
            if _are_numbers(types):
                return self._numbers_of_frame(columns)
        chosen = range(self.n_columns) if columns is None else columns
        require_memory((self.n_rows, len(chosen)), "Use fewer rows or columns.")
        values = np.empty((self.n_rows, len(chosen)), order="F")
        advice = advice_on_separator(self.names) or (_FACTOR if self.what == "X" else "")
        for at, j in enumerate(chosen):
            column, what = self.column(j), f"Column {self.names[j]!r} of {self.what}"
            values[:, at] = to_numbers(as_vector(column), what, advice, self.row_number)
            warn_if_labels(
                column, what, "Encode it with pandas.get_dummies, or convert it to float."
            )
        return values


def _are_numbers(types: Array) -> bool:
    return all(isinstance(t, np.dtype) and t.kind in "iuf" for t in set(types))


def _as_matrix(data: Any, what: str) -> Array:
    plain = isinstance(data, np.ndarray) and not isinstance(data, np.ma.MaskedArray)
    array = np.asarray(data) if plain else as_vector(data)
    if array.ndim == 2 and array.dtype.kind != "c":
        return array
    if isinstance(data, Mapping) or (array.ndim == 1 and isinstance(next(iter(array), 0), Mapping)):
        raise ValueError(
            f"{what} must be a table, not a dict or a list of dicts. Pass pandas.DataFrame([row]) "
            "for one row, or pandas.DataFrame(data) for several."
        )
    return check_array(array, dtype=None, ensure_all_finite=False, input_name=what)


def _as_slice(columns: list[int]) -> slice | list[int]:
    """Adjacent columns as a slice, which gives a view."""
    if columns and columns == list(range(columns[0], columns[-1] + 1)):
        return slice(columns[0], columns[-1] + 1)
    return columns
