"""The random effects on some rows: their design, their levels, and whitening by them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Roles, Table
from .._runtime import Array, warn
from ..exceptions import InputWarning
from ._several_factors import inverse_root
from ._terms import GroupingFactor
from ._uncertainty import RandomPart


def locate(
    random: RandomPart, roles: Roles, table: Table, groups: Any, population: bool = False
) -> tuple[list[Array], list[Array]]:
    """For each factor the rows of Z, and each row's position among its levels; -1 if unseen."""
    positions = []
    if groups is not None and len(random.names) > 1:
        raise ValueError("groups cannot be used with several factors, whose labels are in X.")
    for column, index in zip(random.columns, random.indexes):
        labels = None if population else replace(roles, group=column).groups(table, groups)
        if labels is not None and index is None:
            raise ValueError("groups was given, but the model was fitted without groups.")
        if labels is None and index is not None and not population:
            warn(
                "The model was fitted with groups=, but none reached this call, so it predicts "
                "the population line. Keep the labels in X and name them with group_column, "
                "which reaches every scorer, or pass groups= or level='population'.",
                InputWarning,
            )
        positions.append(
            np.full(table.n_rows, -1)
            if labels is None or index is None
            else index.positions(labels)
        )
    return [e.basis(table.finite(e.basis.slopes)) for e in random.effects], positions


def whitening_effects(
    random: RandomPart,
    Zs: list[Array],
    codes: list[Array],
    by_errors: Callable[[Array], Array],
    unit: float = 1.0,
) -> Callable[[Array], Array]:
    """Whiten by the random effects, after `by_errors` has by the weights and structures.

    `codes` are those of the whitened rows, and `unit` is the effects' `sd` over these rows'.
    """
    factors, roots = scaled_effects(random, Zs, by_errors, unit)
    by_effects = inverse_root(factors, codes, roots)
    return lambda columns: by_effects(by_errors(columns))


def scaled_effects(
    random: RandomPart, Zs: list[Array], by_errors: Callable[[Array], Array], unit: float
) -> tuple[list[GroupingFactor], list[Array]]:
    """The factors, and each one's rows of the A for which the whitened rows have V = I + AA'."""
    factors, roots = [], []
    for name, column, effects, Z in zip(random.names, random.columns, random.effects, Zs):
        values, vectors = np.linalg.eigh(effects.spreads[-1])
        factors.append(GroupingFactor(name, column, effects.basis, [Z.shape[1]]))
        roots.append(by_errors(Z) @ (vectors * np.sqrt(np.maximum(values, 0)) * unit))
    return factors, roots
