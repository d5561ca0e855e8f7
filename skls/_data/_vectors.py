"""One column, from whichever library it comes."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._runtime import Array, warn
from ..exceptions import InputWarning

NUMERIC = "biuf"


def is_dask(data: Any) -> bool:
    """Whether this is a Dask array, DataFrame or Series. It does not import Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "to_delayed")


def refuse_lazy(data: Any, what: str) -> None:
    """A query plan, such as a polars LazyFrame, has no rows yet."""
    if hasattr(type(data), "collect"):
        raise ValueError(f"{what} is a {type(data).__name__}. Pass {what}.collect().")


def as_column(values: Any) -> Any:
    """A series or list as a numpy or pandas array that keeps categories, time zones and nulls."""
    library = type(values).__module__.partition(".")[0]
    kind = getattr(values, "dtype", None)
    if isinstance(kind, pd.ArrowDtype) and str(kind).startswith("dictionary"):
        return as_column(getattr(values, "array", values).__arrow_array__())
    if isinstance(kind, pd.SparseDtype):
        return np.asarray(values)
    if library == "pyarrow":
        values = _with_signed_indices(values).to_pandas(integer_object_nulls=True)
    elif library == "polars" and len(values.shape) == 1:
        return _from_polars(values)
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind == "f" else object), np.nan)
    array = np.asarray(values)
    if array.dtype.kind in "US" and isinstance(values, list | tuple):
        return np.asarray(values, dtype=object)  # numpy would turn the numbers into text
    return array


def _with_signed_indices(values: Any) -> Any:
    """Older pyarrow cannot give pandas the unsigned dictionary indices that polars writes."""
    arrow, kind = sys.modules["pyarrow"], getattr(values, "type", None)
    if isinstance(kind, arrow.DictionaryType) and arrow.types.is_unsigned_integer(kind.index_type):
        return values.cast(arrow.dictionary(arrow.int64(), kind.value_type, kind.ordered))
    return values


def as_vector(values: Any) -> Array:
    """`as_column` in numpy's types: times in UTC, and periods by their number."""
    if type(values) is np.ndarray:
        return values
    column = as_column(values)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(column).tz_convert(None).to_numpy()
    if isinstance(column.dtype, pd.PeriodDtype):
        ordinals = pd.PeriodIndex(column)
        return np.where(ordinals.isna(), np.nan, ordinals.asi8)
    return np.asarray(column)


def is_categorical(column: Any) -> bool:
    """Whether the result of `as_column` has a categorical type."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def holds_text(column: Any) -> bool:
    """Whether the result of `as_column` has any text in it."""
    if column.dtype.kind in NUMERIC or column.dtype.kind in "mMc":
        return False
    found = pd.api.types.infer_dtype(np.asarray(column))
    if found.startswith("mixed"):
        return any(isinstance(value, str | bytes) for value in column)
    return found in ("string", "bytes")


def warn_if_labels(column: Any, what: str, remedy: str) -> None:
    """For a column that was read as numbers: digits may be codes, or dates such as 01.2019."""
    if is_categorical(column) and pd.api.types.infer_dtype(np.asarray(column)) != "boolean":
        warn(f"{what} is categorical, but its labels are used as numbers. {remedy}", InputWarning)
    elif holds_text(column):
        example = next(value for value in column if isinstance(value, str | bytes))
        warn(
            f"{what} is text, such as {str(example)!r}, but is used as numbers. {remedy}",
            InputWarning,
        )


def to_numbers(
    values: Array, what: str, advice: str = "", row_number: Callable[[int], int] = int
) -> Array:
    """`values` as real numbers, with NaN for missing ones."""
    if values.dtype.kind in NUMERIC:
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
        row = None if nested else _first_word(values)
        cause = error if row is None else f"row {row_number(row)} holds {str(values[row])[:40]!r}"
        raise kind(f"{what} is not numeric ({cause}). {remedy}{advice} {hint}") from None


def _first_word(values: Array) -> int | None:
    """The first row of a vector whose text is no number."""
    for row, value in enumerate(values.tolist() if values.ndim == 1 else []):
        if isinstance(value, str):
            try:
                float(value)
            except ValueError:
                return row
    return None


def take_rows(argument: Any, kept: Array, name: str) -> Any:
    """The rows of a per-row argument that a mask keeps; of a matrix `sigma`, the columns too."""
    if argument is None or np.isscalar(argument):
        return argument
    if sparse.issparse(argument):
        argument = sparse.csr_matrix(argument)
    elif isinstance(argument, list | tuple) or hasattr(argument, "to_numpy"):
        argument = argument if isinstance(argument, pd.DataFrame) else as_column(argument)
    if argument.shape[:1] != kept.shape:
        raise ValueError(f"{name} has shape {argument.shape}, but X has {len(kept)} rows.")
    rows = argument[kept]
    if name != "sigma" or rows.shape[1:] != kept.shape:
        return rows
    if isinstance(
        rows, pd.DataFrame
    ):  # one whose columns carry the rows' labels is matched by them
        return rows if argument.index.isin(rows.columns).all() else rows.iloc[:, kept]
    return rows[:, kept]


def _from_polars(series: Any) -> Any:
    """`to_pandas` would need pyarrow."""
    kind = type(series.dtype).__name__
    if kind == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, series.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.cast(str).to_numpy())
    if kind == "Datetime" and series.dtype.time_zone:
        return pd.to_datetime(series.to_numpy(), utc=True).tz_convert(series.dtype.time_zone).array
    if series.dtype.is_integer() and series.null_count():  # floats would merge large ids
        return pd.array(series.to_list())
    return series.to_numpy()
