"""The orders of the categorical columns that a formula compares by size, as in `o >= "b"`."""

from collections.abc import Iterable

from ..._runtime import Array
from .._table import Table
from .._visits import ordered_categories
from ._expressions import Expression

INEQUALITIES = ("<", "<=", ">", ">=")


def order_key(column: str) -> str:
    """Under which a plan's states keep a column's categories."""
    return f"order of {column}"


def learn_orders(expressions: Iterable[Expression], table: Table) -> dict[str, Array]:
    """New rows are ranked by these, so they may come as text or with other categories."""
    orders = {}
    for node in (node for expression in expressions for node in expression.walk()):
        if node.kind != "call" or node.value not in INEQUALITIES:
            continue
        for part in node.arguments:
            if part.kind == "column" and part.value in table.names:
                categories = ordered_categories(table.column(table.names.index(part.value)))
                if categories is not None:
                    orders[order_key(part.value)] = categories
    return orders
