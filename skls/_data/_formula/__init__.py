"""Formulas: from text and a raw frame to the columns of a design. None is run as code."""

from ._designed import DesignedTable, LazyMatrix
from ._evaluate import holds_numbers
from ._gaps import required_columns
from ._grid import Grid
from ._instrumented import require_instruments
from ._learn import learn
from ._outline import Outline, absorbed_in, variable_name
from ._plan import Block, EquationPlan, Plan
from ._syntax import parse_formula
from ._tally import awaits_tally, describe_empty_levels, tallying, with_batch
from ._targets import copies_of_targets, designed_rows
from ._tokens import advising_backticks, formula_error, nearest

__all__ = [
    "Block",
    "DesignedTable",
    "EquationPlan",
    "Grid",
    "LazyMatrix",
    "Outline",
    "Plan",
    "absorbed_in",
    "advising_backticks",
    "awaits_tally",
    "copies_of_targets",
    "describe_empty_levels",
    "designed_rows",
    "formula_error",
    "holds_numbers",
    "learn",
    "nearest",
    "parse_formula",
    "require_instruments",
    "required_columns",
    "tallying",
    "variable_name",
    "with_batch",
]
