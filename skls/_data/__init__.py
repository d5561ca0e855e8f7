"""All that reads input: tables, labels, times and the roles of columns."""

from ._labels import check_labels, encode, look_up
from ._roles import Roles
from ._rows import Rows, Source, read_weights, require_rows, summarize
from ._table import Column, Table, as_vector, default_names, is_dask, locate, locate_all, to_numbers

__all__ = [
    "Column",
    "Roles",
    "Rows",
    "Source",
    "Table",
    "as_vector",
    "check_labels",
    "default_names",
    "encode",
    "is_dask",
    "locate",
    "locate_all",
    "look_up",
    "read_weights",
    "require_rows",
    "summarize",
    "to_numbers",
]
