"""All that reads input: tables, labels, times and the roles of columns."""

from ._indexes import warn_if_mismatched
from ._labels import check_labels, encode, join_labels, look_up, object_array
from ._names import Column, check_numbered_columns, default_names, locate, locate_all, name_of
from ._roles import Roles
from ._rows import Rows, Source, in_order_of, read_weights, require_rows, summarize
from ._table import InputTypeError, Table
from ._vectors import as_vector, is_dask, to_numbers

__all__ = [
    "Column",
    "InputTypeError",
    "Roles",
    "Rows",
    "Source",
    "Table",
    "as_vector",
    "check_labels",
    "check_numbered_columns",
    "default_names",
    "encode",
    "in_order_of",
    "is_dask",
    "join_labels",
    "locate",
    "locate_all",
    "look_up",
    "name_of",
    "object_array",
    "read_weights",
    "require_rows",
    "summarize",
    "to_numbers",
    "warn_if_mismatched",
]
