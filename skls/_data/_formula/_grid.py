"""The design's mean over a grid of the factors' levels, for marginal means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..._runtime import Array, require_memory
from .._labels import object_array
from .._names import listing
from .._table import Table
from ._designed import DesignedTable
from ._factors import Factor
from ._plan import Plan
from ._tokens import nearest


class Grid:
    """Factors take all their levels, and numbers their mean, unless `at` gives other values."""

    def __init__(self, plan: Plan, equation: int, at: Mapping[str, Any] | None) -> None:
        self.plan, self.equation = plan, plan.equations[equation]
        self._number = equation
        self.values: dict[str, list[Any]] = {
            name: [total / count] for name, (total, count) in plan.totals.items() if count > 0
        }
        self._aliases: dict[str, str] = {}
        self._factors: dict[str, Factor] = {}
        for variable in (plan.variables[v] for term in self.equation.terms for v in term):
            if variable.factor and variable.expression.kind == "column":
                column = self._aliases[variable.name] = variable.expression.value
                self.values[column], self._factors[column] = (
                    list(variable.factor.levels),
                    variable.factor,
                )
        self._given: set[str] = set()
        if at is not None and not isinstance(at, Mapping):
            raise ValueError(f"at must be a dict from columns to their values, not {at!r}.")
        for name, value in (at or {}).items():
            self._set(self.column(name, "at"), list(value) if is_list_like(value) else [value])

    def column(self, name: Any, argument: str) -> str:
        """The column of X that a name stands for, such as cyl for factor(cyl)."""
        used = self.plan.sources(self.plan.features(self._number))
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
            if column not in self._factors and column not in self._given:
                raise ValueError(
                    f"{column!r} is no factor. Give its values, as in at={{{column!r}: [1, 2]}}."
                )
        index = pd.MultiIndex.from_product([self.values[c] for c in columns], names=columns)
        require_memory((len(index), len(self.plan.columns)), "Ask for fewer means.", copies=4)
        rows, offsets = np.zeros((len(index), len(self.plan.columns))), np.zeros(len(index))
        for block in (self.plan.blocks[b] for term in self.equation.blocks for b in term):
            read = [c for v in block.variables for c in self.plan.variables[v].expression.columns()]
            values = self._table(columns, read).numeric(range(block.start, block.stop))
            rows[:, block.start : block.stop] = values.reshape(
                len(index), -1, values.shape[1]
            ).mean(axis=1)
        for node in self.equation.offsets:
            values = self._table(columns, node.columns()).vector(node, self._number)
            offsets += values.reshape(len(index), -1).mean(axis=1)
        return index if len(columns) > 1 else index.get_level_values(0), rows, offsets

    def _set(self, column: str, values: list[Any]) -> None:
        if any(is_list_like(value) for value in values) and column not in self._factors:
            raise ValueError(f"at must give {column!r} one value or a flat list, not {values!r}.")
        if not values or pd.isna(object_array(values)).any():
            raise ValueError(f"at gives {column!r} no value, or a missing one.")
        if column in self._factors:
            factor = self._factors[column]
            positions = factor.positions(object_array(values))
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

    def _table(self, columns: list[str], read: list[str]) -> DesignedTable:
        names = list(dict.fromkeys(columns + read))
        for name in names:
            if name not in self.values:
                raise ValueError(f"The model keeps no mean of {name!r}. Give its value in at.")
        grid = pd.MultiIndex.from_product([self.values[name] for name in names], names=names)
        return DesignedTable(self.plan, Table(grid.to_frame(index=False)))
