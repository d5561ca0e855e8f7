"""All that reads input: tables, labels, times and the roles of columns."""

from ._formula import (
    DesignedTable,
    Outline,
    Plan,
    add_totals,
    copies_of_targets,
    designed_rows,
    holds_numbers,
    learn,
    nearest,
    parse_formula,
    totals_of,
    variable_name,
)
from ._indexes import warn_if_mismatched
from ._labels import (
    LabelIndex,
    check_labels,
    encode,
    join_labels,
    look_up,
    object_array,
    shown_labels,
)
from ._mapped import complete_in, complete_rows, mapped, n_dropped, rows_where
from ._names import (
    Column,
    check_numbered_columns,
    default_names,
    listing,
    locate,
    locate_all,
    name_of,
)
from ._roles import Roles
from ._rows import Y_IS_NONE, Rows, Source, in_order_of, read_weights, require_rows, summarize
from ._table import InputTypeError, Table
from ._vectors import as_vector, is_dask, to_numbers

__all__ = [
    "Y_IS_NONE",
    "Column",
    "DesignedTable",
    "InputTypeError",
    "LabelIndex",
    "Outline",
    "Plan",
    "Roles",
    "Rows",
    "Source",
    "Table",
    "add_totals",
    "as_vector",
    "check_labels",
    "check_numbered_columns",
    "complete_in",
    "complete_rows",
    "copies_of_targets",
    "default_names",
    "designed_rows",
    "encode",
    "holds_numbers",
    "in_order_of",
    "is_dask",
    "join_labels",
    "learn",
    "listing",
    "locate",
    "locate_all",
    "look_up",
    "mapped",
    "n_dropped",
    "name_of",
    "nearest",
    "object_array",
    "parse_formula",
    "read_weights",
    "require_rows",
    "rows_where",
    "shown_labels",
    "summarize",
    "to_numbers",
    "totals_of",
    "variable_name",
    "warn_if_mismatched",
]
