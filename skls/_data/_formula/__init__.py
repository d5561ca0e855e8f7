"""Formulas: from text and a raw frame to the columns of a design. None is run as code."""

from ._designed import DesignedTable
from ._evaluate import holds_numbers
from ._learn import add_totals, learn, totals_of
from ._outline import Outline, variable_name
from ._plan import Plan
from ._syntax import parse_formula
from ._targets import copies_of_targets, designed_rows
from ._tokens import nearest

__all__ = [
    "DesignedTable",
    "Outline",
    "Plan",
    "add_totals",
    "copies_of_targets",
    "designed_rows",
    "holds_numbers",
    "learn",
    "nearest",
    "parse_formula",
    "totals_of",
    "variable_name",
]
