"""Training rows seen through a plan, with their targets from the left sides or from y."""

import copy

import numpy as np

from ..._runtime import Array, warn
from ...exceptions import InputWarning
from .._rows import Y_IS_NONE, Rows
from .._table import Table
from ._designed import DesignedTable
from ._evaluate import holds_numbers
from ._expressions import Expression
from ._outline import variable_name
from ._plan import Plan


def designed_rows(
    rows: Rows, plan: Plan, average_unseen: bool = False, less_offsets: bool = True
) -> Rows:
    """A row of weight zero is no observation, so it may have any level."""
    if not rows.table.named:
        rows.table.names = plan.inputs
    excused = average_unseen or (rows.weights is not None and rows.weights == 0)
    table = DesignedTable(plan, rows.table, excused)
    designed = copy.copy(rows)
    designed.table, designed.targets = table, _targets(table, rows.targets)
    designed.single_target = rows.single_target or (
        not rows.targets.n_columns and designed.targets.n_columns == 1
    )
    offsets = table.offsets() if less_offsets else None
    if offsets is not None:
        if np.isinf(offsets).any() or (plan.targets is None and np.isnan(offsets).any()):
            table.check_finite([])
        designed.targets = _named(designed.Y - offsets, designed.targets.names, rows.table)
    return designed


def _targets(table: DesignedTable, given: Table) -> Table:
    plan = table.plan
    responses = [
        (node, e) for e, equation in enumerate(plan.equations) for node in equation.responses
    ]
    names = plan.targets or [variable_name(node) for node, _ in responses]
    if not given.n_columns:
        if not all(equation.responses for equation in plan.equations):
            raise ValueError(Y_IS_NONE + " Give y, or a left side in the formula.")
        columns = [table.vector(node, e) for node, e in responses]
        return _named(
            columns[0][:, None] if len(columns) == 1 else np.column_stack(columns), names, table.raw
        )
    if not names:
        return given
    if given.n_columns != len(names):
        raise ValueError(f"y has {given.n_columns} column(s), but the formula has {names}.")
    values = given.numeric()
    if sorted(given.names) == sorted(names):
        values = given.numeric([given.names.index(name) for name in names])
    for position, (node, e) in enumerate(responses):
        target = position if plan.targets is None else e
        _check_agreement(table, node, e, values[:, target], given.names[target])
    return _named(values, names, table.raw)


def _check_agreement(
    table: DesignedTable, node: Expression, formula: int, y: Array, name: str
) -> None:
    if not set(node.columns()) <= set(table.raw.names):
        if node.kind == "call" and name in node.columns() and name != "y":
            warn(
                f"y is named {name!r}, and is taken to be {node.text} already. Put {name!r} in X "
                "to have it transformed, or leave out the left side.",
                InputWarning,
            )
        return
    own = table.vector(node, formula)
    differs = _differ(own, y)
    if differs.any():
        row = int(differs.argmax())
        raise ValueError(
            f"y differs from the formula's left side, {node.text}, in row {table.row_number(row)}: "
            f"{y[row]:g} against {own[row]:g}. Leave out y, or give it on the left side's scale."
        )


def copies_of_targets(rows: Rows) -> list[str]:
    """The columns of X that have a target's name and values, which a dot must leave out."""
    table, found = rows.table, []
    for target, name in enumerate(rows.targets.names):
        if table.names.count(name) == 1:
            j = table.names.index(name)
            if (
                holds_numbers(table.column(j))
                and not _differ(table.numeric([j])[:, 0], rows.Y[:, target]).any()
            ):
                found.append(name)
    return found


def _differ(first: Array, second: Array) -> Array:
    return ~np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True)


def _named(values: Array, names: list[str], like: Table) -> Table:
    targets = Table(values, "y", "y")
    targets.names, targets.named, targets.kept = names, True, like.kept
    return targets
