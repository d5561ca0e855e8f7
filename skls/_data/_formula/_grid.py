"""The design's mean over a grid of the factors' levels, for marginal means."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..._runtime import Array, require_memory
from .._labels import look_up, object_array
from .._names import listing
from .._table import Table
from ._designed import DesignedTable
from ._factors import Factor, Seen
from ._plan import Block, Plan
from ._tokens import nearest


class Grid:
    """Columns take the values that emmeans gives them, unless `at` gives others.

    Those are all levels of a factor, all values in `Plan.distinct`, or else a number's mean. A
    factor of an expression follows from its columns, unless it is named or their values were too
    many to keep. Then it is an axis of the grid itself.
    """

    def __init__(self, plan: Plan, equation: int, at: Mapping[str, Any] | None) -> None:
        self.plan, self.equation = plan, plan.equations[equation]
        self._number = equation
        self.values: dict[str, list[Any]] = {
            name: [total / count] for name, (total, count) in plan.totals.items() if count > 0
        }
        self._discrete: set[str] = set()
        self._factors: dict[str, Factor] = {}
        for name, fields in plan.distinct.items():
            if len((seen := Seen(*fields)).labels):
                self.values[name] = list(seen.levels(keep_unused=False))
                self._discrete.add(name)
                if name not in plan.totals:
                    self._factors[name] = Factor(seen.levels(keep_unused=True), 0, None, [])
        self._aliases: dict[str, str] = {}
        self._made: dict[str, int] = {}
        for v in (v for term in self.equation.terms for v in term):
            variable = plan.variables[v]
            if variable.factor is None:
                continue
            if variable.expression.kind == "column":
                name = self._aliases[variable.name] = variable.expression.value
            else:
                name, self._made[variable.name] = variable.name, v
            self.values[name], self._factors[name] = list(variable.factor.levels), variable.factor
            self._discrete.add(name)
        self._given: set[str] = set()
        if at is not None and not isinstance(at, Mapping):
            raise ValueError(f"at must be a dict from columns to their values, not {at!r}.")
        for name, value in (at or {}).items():
            self._set(self.column(name, "at"), list(value) if is_list_like(value) else [value])

    def column(self, name: Any, argument: str) -> str:
        """The column of X that a name stands for, such as cyl for factor(cyl); or a made factor."""
        used = [*self.plan.sources(self.plan.features(self._number)), *self._made]
        if isinstance(name, str) and name not in used:
            name = next((made for made in self._made if _is_typed_as(made, name)), name)
        if isinstance(name, str) and name not in used and name[:1] == name[-1:] == "`":
            name = name[1:-1]
        column = self._aliases.get(name, name) if isinstance(name, str) else None
        if column is None or column not in used:
            hint = nearest(str(name), used) or f" They read {listing(used)}."
            raise ValueError(
                f"{argument} names {name!r}, which the formula's fixed terms lack.{hint}"
            )
        return column

    def means(self, columns: list[str]) -> tuple[pd.Index, Array, Array]:
        """For each combination of these columns' values: the design's mean row, and the
        mean offset.
        """
        for column in columns:
            if column not in self._discrete and column not in self._given:
                raise ValueError(
                    f"{column!r} is no factor. Give its values, as in at={{{column!r}: [1, 2]}}."
                )
        index = self._product(columns)
        require_memory((len(index), len(self.plan.columns)), "Ask for fewer means.", copies=4)
        rows, offsets = np.zeros((len(index), len(self.plan.columns))), np.zeros(len(index))
        for block in (self.plan.blocks[b] for term in self.equation.blocks for b in term):
            rows[:, block.start : block.stop] = self._block_means(block, columns, len(index))
        for node in self.equation.offsets:
            table = DesignedTable(self.plan, Table(self._frame(columns + node.columns())))
            offsets += table.vector(node, self._number).reshape(len(index), -1).mean(axis=1)
        for position, column in enumerate(columns):
            if column in self._made and (factor := self._factors[column]).labels:
                places = factor.positions(object_array(list(index.levels[position])))
                index = index.set_levels([factor.labels[i] for i in places], level=position)
        return index if len(columns) > 1 else index.get_level_values(0), rows, offsets

    def _set(self, column: str, values: list[Any]) -> None:
        if any(is_list_like(value) for value in values) and column not in self._factors:
            raise ValueError(f"at must give {column!r} one value or a flat list, not {values!r}.")
        if not values or pd.isna(object_array(values)).any():
            raise ValueError(f"at gives {column!r} no value, or a missing one.")
        if column in self._factors:
            factor = self._factors[column]
            positions = factor.positions(object_array(values))
            if factor.labels and (positions < 0).any():
                positions = look_up(object_array(values), object_array(factor.labels))
            if (positions < 0).any():
                unknown, known = values[positions.argmin()], listing(factor.names(False))
                raise ValueError(f"at gives {column!r} the level {unknown!r}, but it has {known}.")
            values = list(factor.levels[positions])
        elif any(value in (np.inf, -np.inf) for value in values):
            raise ValueError(f"at gives {column!r} an infinite value. Give finite ones.")
        if len(set(values)) < len(values):
            raise ValueError(f"at gives {column!r} a value twice. Give each once.")
        self.values[column] = values
        self._given.add(column)

    def _block_means(self, block: Block, columns: list[str], count: int) -> Array:
        """Of some columns of the design, in each of the `count` combinations of `columns`."""
        variables = {v: self.plan.variables[v] for v in block.variables}
        axes = {v: own.name for v, own in variables.items() if self._is_axis(v, columns)}
        read = [
            c for v, own in variables.items() if v not in axes for c in own.expression.columns()
        ]
        frame = self._frame([*columns, *axes.values(), *read])
        table, weights = DesignedTable(self.plan, Table(frame)), np.ones(len(frame))
        for v, variable in variables.items():
            if v in axes:
                codes = self._factors[variable.name].positions(frame[variable.name].to_numpy())
                table.set_levels(v, codes)
                if variable.name not in (*columns, *self._given) and v in self.plan.level_counts:
                    weights *= self.plan.level_counts[v][codes]  # each row is a value of its own
            elif variable.name in self._made and table.has_new_level(v):
                raise ValueError(
                    f"The means would need a level of {variable.name} that had no rows. Choose "
                    f"other values with at, or ask for the means of {variable.name!r} itself."
                )
        values = table.numeric(range(block.start, block.stop))
        cells = weights.reshape(count, -1)
        shares = cells / cells.sum(axis=1, keepdims=True)
        return np.einsum("ij,ijk->ik", shares, values.reshape(*shares.shape, -1))

    def _is_axis(self, v: int, columns: list[str]) -> bool:
        """Whether a factor of an expression takes its levels apart from its columns."""
        variable = self.plan.variables[v]
        if variable.name not in self._made:
            return False
        read, chosen = variable.expression.columns(), {*columns, *self._given}
        if variable.name in chosen:
            if both := chosen.intersection(read):
                raise ValueError(f"Name {variable.name!r} or its column {both.pop()!r}, not both.")
            return True
        known = self._discrete if variable.is_made_factor else self.values
        lacking = [name for name in read if name not in known and name not in chosen]
        if lacking and not chosen.isdisjoint(read):
            raise ValueError(f"The model keeps no values of {lacking[0]!r}. Give them in at.")
        return bool(lacking)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        """All combinations of these columns' values, the last varying fastest."""
        names = list(dict.fromkeys(names))
        for name in names:
            if name not in self.values:
                raise ValueError(f"The model keeps no mean of {name!r}. Give its value in at.")
        size = math.prod(len(self.values[name]) for name in names)
        require_memory((size, len(names)), "Give the columns fewer values, with at.", copies=4)
        return self._product(names).to_frame(index=False)

    def _product(self, names: list[str]) -> pd.MultiIndex:
        values = [pd.Index(self.values[name], tupleize_cols=False) for name in names]
        return pd.MultiIndex.from_product(values, names=names)


def _is_typed_as(name: str, typed: str) -> bool:
    """Whether a text is a variable's name but for spaces and the kind of quotes."""
    first, second = ("".join(text.replace('"', "'").split()) for text in (name, typed))
    return first == second
