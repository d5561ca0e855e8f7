"""The mixed model, as diagnostics and plots see it."""

from typing import Any

import numpy as np
import pandas as pd

from .._base import GroupView, Regression
from .._data import Column, Table, locate, warn_if_mismatched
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
        self, table: Table, y: Any, column: Column | None, groups: Any
    ) -> tuple[pd.DataFrame, str]:
        model, effects = self.model, self.model._effects_
        slopes = effects.basis.slopes
        warn_if_mismatched(X=table.data, groups=groups)
        labels, used = model._roles_.groups(table, groups), slopes + model._roles_.features
        if labels is None or not (used or column is not None):
            raise ValueError("Lines need the groups that fit was given, and a column to run along.")
        j = used[0] if column is None else locate(column, table.names, "column")
        held = np.zeros((table.n_rows, table.n_columns))
        held[:, used] = table.finite(used).mean(axis=0)
        held[:, j] = table.finite([j])[:, 0]
        Z, positions = model._locate(table, groups)
        errors = self.read_targets(table, y)[:, 0] - model._linear_part(table)[:, 0]
        errors -= effects.of_rows(Z, positions)
        population = held @ model.coef_ + model.intercept_
        fitted = population + effects.of_rows(effects.basis(held[:, slopes]), positions)
        named = np.where(
            positions < 0,
            np.asarray(labels, dtype=object),
            pd.Index(model.groups_).astype(object)[positions],
        )
        data = {
            "group": pd.Series(named).infer_objects(),
            "x": held[:, j],
            "y": fitted + errors,
            "fitted": fitted,
        }
        return pd.DataFrame(data | {"population": population}), table.names[j]
