"""The mixed model, as diagnostics and plots see it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import GroupView, Regression
from .._data import Column, DesignedTable, Table, encode, holds_numbers, read_weights, shown_labels
from .._runtime import Array
from ._influence import RowEffects
from ._random_design import scaled_effects
from ._tables import factor_position, level_index


class MixedView(GroupView):
    """Whitened by the structures, and then by the random effects."""

    def regression(
        self, table: Table, target: int, groups: Any = None, sample_weight: Any = None
    ) -> Regression:
        model, random = self.model, self.model._random_
        errors = model._structured_regression(
            table, groups, read_weights(sample_weight, table.n_rows)
        )
        errors = errors._replace(is_least_squares=model._family_ == "normal")
        if not model.effects_covs_:
            return errors
        if errors.groups is None:
            raise ValueError("The model was fitted with groups=, so pass them here too.")
        Zs, positions = model._locate(table, groups)
        labels = [replace(model._roles_, group=j).groups(table, groups) for j in random.columns]
        codes = [encode(own[errors.rows])[0] for own in labels]
        unit = np.exp(np.log(random.effects[0].sd) - model._log_sd_)
        factors, roots = scaled_effects(random, Zs, errors.whiten, unit)
        effects = RowEffects(
            random,
            factors,
            codes,
            roots,
            positions=[own[errors.rows] for own in positions],
            blocks=None if model.correlation_ is None else errors.groups,
            sigma=model.sigma2_**0.5,
        )
        return errors._replace(
            whiten=lambda columns: effects.whiten(errors.whiten(columns)),
            random=random.of_rows(Zs, positions),
            effects=effects,
        )

    def factor(self, name: str | None) -> str:
        return self.model._random_.names[factor_position(self.model._random_, name)]

    def lines(
        self, table: Table, Y: Array, column: Column | None, groups: Any, factor: str
    ) -> tuple[pd.DataFrame, str]:
        model, random = self.model, self.model._random_
        k = factor_position(random, factor)
        effects, features = random.effects[k], model._roles_.features
        labels = replace(model._roles_, group=random.columns[k]).groups(table, groups)
        used = effects.basis.slopes + features
        if labels is None or not (used or column is not None):
            raise ValueError("Lines need the groups that fit was given, and a column to run along.")
        name, held = _along(table, used, column)
        Zs, positions = model._locate(table, groups)
        errors = Y[:, 0] - model._linear_part(table)[:, 0] - random.of_rows(Zs, positions)
        population = held.numeric(features) @ model.coef_[features] + model.intercept_
        fitted = population + effects.of_rows(
            effects.basis(held.numeric(effects.basis.slopes)), positions[k]
        )
        named, unseen = (
            np.asarray(level_index(random, k), dtype=object)[positions[k]],
            positions[k] < 0,
        )
        named[unseen] = shown_labels(np.asarray(labels, dtype=object)[unseen])
        data = {
            "group": pd.Series(named).infer_objects(),
            "x": table.finite([table.names.index(name)])[:, 0],
            "y": fitted + errors,
            "fitted": fitted,
            "population": population,
        }
        return pd.DataFrame(data), name


def _along(table: Table, used: list[int], column: Column | None) -> tuple[str, Table]:
    """The name of the column to run along, and the table with all else at its mean."""
    if isinstance(table, DesignedTable):
        if column is None:
            offsets = table.plan.sources([])
            read = [name for j in used for name in table.plan.sources([j]) if name not in offsets]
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
