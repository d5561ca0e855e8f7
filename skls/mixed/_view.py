"""The mixed model, as diagnostics and plots see it."""

from typing import Any

import numpy as np
import pandas as pd

from .._base import GroupView, Regression
from .._data import Column, DesignedTable, Table, holds_numbers, shown_labels
from .._runtime import Array


class MixedView(GroupView):
    """Whitened by the structures, and then by the random effects."""

    def regression(self, table: Table, target: int, groups: Any = None) -> Regression:
        model = self.model
        errors = model._structured_regression(table, groups, None)
        errors = errors._replace(is_least_squares=model._stats_["family"] == "normal")
        if not model.effect_names_:
            return errors
        if errors.groups is None:
            raise ValueError("The model was fitted with groups=, so pass them here too.")
        effects, codes = model._effects_, errors.groups
        values, vectors = np.linalg.eigh(effects.spreads[-1])
        unit = np.exp(np.log(effects.sd) - model._log_sd_)
        Z = errors.whiten(effects.basis(table.finite(effects.basis.slopes)))
        A = Z @ (vectors * np.sqrt(np.maximum(values, 0)) * unit)

        starts = np.flatnonzero(np.diff(codes, prepend=-1))

        def by_group(right: Array) -> Array:
            return np.add.reduceat(A[:, :, None] * right[:, None], starts)

        # The symmetric root keeps each residual with its row: (I + AA')^-1/2 = I - A f(A'A) A'.
        values, vectors = np.linalg.eigh(by_group(A))
        roots = np.sqrt(1 + np.maximum(values, 0))
        middle = vectors / (roots * (1 + roots))[:, None] @ vectors.transpose(0, 2, 1)

        def whiten(columns: Array) -> Array:
            white = errors.whiten(columns)
            return white - np.einsum("ia,iak->ik", A, (middle @ by_group(white))[codes])

        return errors._replace(whiten=whiten, random=effects.of_rows(*model._locate(table, groups)))

    def lines(
        self, table: Table, Y: Array, column: Column | None, groups: Any
    ) -> tuple[pd.DataFrame, str]:
        model, effects = self.model, self.model._effects_
        slopes = effects.basis.slopes
        labels, used = model._roles_.groups(table, groups), slopes + model._roles_.features
        if labels is None or not (used or column is not None):
            raise ValueError("Lines need the groups that fit was given, and a column to run along.")
        name, held = _along(table, used, column)
        Z, positions = model._locate(table, groups)
        errors = Y[:, 0] - model._linear_part(table)[:, 0]
        errors -= effects.of_rows(Z, positions)
        population = held.numeric(model._roles_.features) @ model.coef_[model._roles_.features]
        population += model.intercept_
        fitted = population + effects.of_rows(effects.basis(held.numeric(slopes)), positions)
        named = np.asarray(model._group_index(), dtype=object)[positions]
        named[positions < 0] = shown_labels(np.asarray(labels, dtype=object)[positions < 0])
        x = table.finite([table.names.index(name)])[:, 0]
        data = {
            "group": pd.Series(named).infer_objects(),
            "x": x,
            "y": fitted + errors,
            "fitted": fitted,
        }
        return pd.DataFrame(data | {"population": population}), name


def _along(table: Table, used: list[int], column: Column | None) -> tuple[str, Table]:
    """The name of the column to run along, and the table with all else at its mean."""
    if isinstance(table, DesignedTable):
        if column is None:
            read = [name for j in used for name in table.plan.sources([j])]
            numbers = [n for n in read if holds_numbers(table.column(table.names.index(n)))]
            if not numbers:
                raise ValueError(
                    "Lines need a numeric column to run along, and the formula has none."
                )
            column = numbers[0]
        name = table.names[table.locate(column, "column")]
        return name, table.holding_all_but(name)
    j = used[0] if column is None else table.locate(column, "column")
    held = np.zeros((table.n_rows, table.n_columns))
    held[:, used] = table.finite(used).mean(axis=0)
    held[:, j] = table.finite([j])[:, 0]
    return table.names[j], Table(held)
