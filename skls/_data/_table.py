"""One view of X for arrays, pandas and polars, whose errors name the column."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._runtime import Array, row_blocks, warn

Column = str | int
_NUMERIC = "biuf"


class _SparseError(ValueError, TypeError):
    """A ValueError like all ours, and the TypeError that scikit-learn 1.6 looks for."""


class Table:
    """Columns of mixed kinds. Nothing is converted or copied until a column is asked for."""

    def __init__(self, data: Any, what: str = "X", prefix: str = "x") -> None:
        self.data, self.what = data, what
        self._frame: Any = None
        self._converted: dict[tuple[int, ...] | None, Array] = {}
        if sparse.issparse(data):
            raise _SparseError(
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
            frame = nw.from_native(data, eager_only=True, pass_through=True)
            self._frame = frame if isinstance(frame, nw.DataFrame) else None
        if self._frame is None:
            self._array = _as_matrix(data, what)
        self.n_rows, self.n_columns = (self._array if self._frame is None else self._frame).shape
        given = [] if self._frame is None else self._frame.columns
        given = given.tolist() if isinstance(given, pd.Index) else given
        self.named = bool(given) and all(issubclass(kind, str) for kind in set(map(type, given)))
        self.names: list[str] = given if self.named else default_names(prefix, self.n_columns)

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

    def column(self, j: int) -> Array:
        """One column in its own type, for labels and times."""
        if self._frame is None:
            return self._array[:, j]
        if isinstance(self._frame, pd.DataFrame):
            return as_vector(self._frame.iloc[:, j])
        return self._frame[:, j].to_numpy()

    def is_datetime(self, j: int) -> bool:
        """Whether a column holds dates, periods or durations."""
        if isinstance(self._pandas_type(j), pd.PeriodDtype):
            return True
        values = self.column(j)
        kinds = ("datetime", "date", "timedelta")
        return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values[:100]) in kinds

    def _pandas_type(self, j: int) -> Any:
        return self._frame.dtypes.iloc[j] if isinstance(self._frame, pd.DataFrame) else None

    def _convert(self, columns: list[int] | None) -> Array:
        if self._frame is None and self._array.dtype.kind in _NUMERIC:
            return self._array if columns is None else self._array[:, _as_slice(columns)]
        if isinstance(self._frame, pd.DataFrame) and columns != []:
            part = self._frame if columns is None else self._frame.iloc[:, _as_slice(columns)]
            if all(isinstance(t, np.dtype) and t.kind in "iuf" for t in set(part.dtypes.values)):
                return part.to_numpy()
        chosen = range(self.n_columns) if columns is None else columns
        values = np.empty((self.n_rows, len(chosen)), order="F")
        for at, j in enumerate(chosen):
            values[:, at] = to_numbers(self.column(j), f"Column {self.names[j]!r} of {self.what}")
            kind = self._pandas_type(j)
            if isinstance(kind, pd.CategoricalDtype) and len(kind.categories) > 2:
                warn(
                    f"Column {self.names[j]!r} of {self.what} is categorical, but its labels are "
                    "used as numbers. Encode it with pandas.get_dummies, or convert it to float."
                )
        return values


def is_dask(data: Any) -> bool:
    """Whether this is a Dask array, DataFrame or Series. It does not import Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "to_delayed")


def default_names(prefix: str, count: int) -> list[str]:
    """x0, x1, ...: what columns without names are called."""
    return list(_numbered(prefix, count))


@functools.lru_cache(maxsize=8)  # spectra have thousands of columns, and a search many fits
def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{j}" for j in range(count))


def as_vector(values: Any) -> Array:
    """A series or list as an array, keeping large integers and mixed labels apart."""
    if isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            return pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        if isinstance(values.dtype, pd.PeriodDtype):
            ordinals = pd.PeriodIndex(values)
            return np.where(ordinals.isna(), np.nan, ordinals.asi8)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind == "f" else object), np.nan)
    array = np.asarray(values)
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        return np.asarray(values, dtype=object)  # numpy would turn the numbers into text
    return array


def to_numbers(values: Array, what: str) -> Array:
    """`values` as real numbers, with NaN for missing ones."""
    if values.dtype.kind in _NUMERIC:
        return values
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} is complex.")
    remedy = "Encode it as numbers, or leave it out."
    if values.dtype.kind in "mM":
        raise ValueError(f"{what} holds dates or durations where numbers are needed. {remedy}")
    try:
        return np.where(pd.isna(values), np.nan, values.astype(object)).astype(np.float64)
    except (TypeError, ValueError) as error:
        # scikit-learn expects the TypeError for containers, which no table should hold.
        nested = any(isinstance(value, dict | list | set) for value in values.ravel())
        kind = TypeError if nested else ValueError
        hint = "Dates need pandas.to_datetime, and serve only as a time_column."
        raise kind(f"{what} is not numeric ({error}). {remedy} {hint}") from None


def locate(column: Any, names: Sequence[str], argument: str, among: str = "X") -> int:
    """Position of a column given by name or position."""
    if isinstance(column, str) and column in names:
        if names.count(column) > 1:
            raise ValueError(f"{argument} names {column!r}, which {among} has more than once.")
        return names.index(column)
    is_position = isinstance(column, int | np.integer) and not isinstance(column, bool)
    if is_position and -len(names) <= column < len(names):
        return int(column) % len(names)
    if isinstance(column, str) and list(names) == default_names(among.lower(), len(names)):
        raise ValueError(
            f"{argument} names {column!r}, which is not a column of {among}: {among} came without "
            "names. Pass a DataFrame, and call set_output(transform='pandas') on a Pipeline. Where "
            "a wrapper strips the names but keeps all columns, give a position."
        )
    shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise ValueError(
        f"{argument} names {column!r}, which is not a column of {among}. "
        f"Give a position below {len(names)} or one of {shown}."
    )


def locate_all(columns: Any, names: Sequence[str], argument: str) -> list[int]:
    """Positions of distinct columns; a lone name stands for a list of one."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    positions = [locate(column, names, argument) for column in columns]
    if len(set(positions)) < len(positions):
        twice = next(j for j in positions if positions.count(j) > 1)
        raise ValueError(f"{argument} lists the column {names[twice]!r} twice.")
    return positions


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
