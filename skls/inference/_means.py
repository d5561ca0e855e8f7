"""Marginal means and their differences, as in R's emmeans."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import IntegrationWarning

from .._data import Grid, Plan
from .._runtime import Array, require_memory
from ._estimates import Equation, Estimates, t_quantile

_MOST_QUANTILES = (
    6  # of the studentized range, which scipy integrates slowly; others are interpolated
)


class Means(NamedTuple):
    """Rows of weights on one equation's parameters. The compared levels vary fastest."""

    index: pd.Index
    weights: Array
    constants: Array
    n_by: int  # how many of the index's first levels set the families of comparisons


def equations_means(
    estimates: Estimates, plan: Plan, factor: Any, by: Any, at: Any
) -> dict[int, Means]:
    """By equation.

    In a system, those without the factor are left out, and `at` may name others' columns.
    """
    if len(plan.equations) == 1:
        return {
            e: _means_of(own, plan, 0, factor, by, at) for e, own in enumerate(estimates.equations)
        }
    known = [
        {
            *plan.sources(plan.features(e)),
            *(plan.variables[v].name for term in own.terms for v in term),
        }
        for e, own in enumerate(plan.equations)
    ]
    chosen = [
        e for e, names in enumerate(known) if names.issuperset(_listed(factor) + _listed(by))
    ] or [0]
    found = {}
    for e in chosen:
        foreign = set().union(*known) - known[e]
        own = {k: v for k, v in at.items() if k not in foreign} if isinstance(at, Mapping) else at
        found[e] = _means_of(estimates.equations[e], plan, e, factor, by, own)
    return found


def _means_of(equation: Equation, plan: Plan, number: int, factor: Any, by: Any, at: Any) -> Means:
    """For the levels of `factor`, within each combination of those of `by`."""
    grid = Grid(plan, number, at)
    outer = [grid.column(name, "by") for name in _listed(by)]
    inner = [grid.column(name, "factor") for name in _listed(factor)]
    if not inner or len({*outer, *inner}) < len(outer + inner):
        raise ValueError("factor must name at least one column, and by must name others.")
    index, rows, offsets = grid.means(outer + inner)
    return Means(index, equation.with_ones(rows[:, equation.columns]), offsets, len(outer))


def means_table(equation: Equation, means: Means, level: float) -> pd.DataFrame:
    """A row for each mean."""
    return Estimates([equation]).combinations(means.weights, means.constants, level, means.index)


def pairs_table(equation: Equation, means: Means, adjust: str | None, level: float) -> pd.DataFrame:
    """A row for each pair within each family, the earlier level minus the later."""
    if adjust not in ("tukey", "holm", None):
        raise ValueError(f"adjust must be 'tukey', 'holm' or None, not {adjust!r}.")
    keys = [key if isinstance(key, tuple) else (key,) for key in means.index]
    count = sum(key[: means.n_by] == keys[0][: means.n_by] for key in keys)
    if count < 2:
        raise ValueError("pairwise needs at least two levels to compare.")
    n_pairs = len(keys) * (count - 1) // 2
    require_memory((n_pairs, means.weights.shape[1]), "Compare fewer levels, with at.", copies=6)
    starts = np.arange(0, len(keys), count)[:, None]
    first, second = ((starts + side).ravel() for side in np.triu_indices(count, 1))
    names = [" ".join(map(str, key[means.n_by :])) for key in keys]
    labels = [(*keys[i][: means.n_by], f"{names[i]} - {names[j]}") for i, j in zip(first, second)]
    index = pd.MultiIndex.from_tuples(labels, names=[*means.index.names[: means.n_by], "contrast"])
    table = Estimates([equation]).combinations(
        means.weights[first] - means.weights[second],
        means.constants[first] - means.constants[second],
        level,
        index if means.n_by else index.get_level_values(0),
    )
    if adjust is None or count == 2:
        return table
    p_values, quantiles = (_tukey if adjust == "tukey" else _holm)(table, count, level)
    half = quantiles * table["std_error"]
    return table.assign(
        p_value=p_values, ci_low=table["estimate"] - half, ci_high=table["estimate"] + half
    )


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _tukey(table: pd.DataFrame, count: int, level: float) -> tuple[Array, Array]:
    """By the studentized range. Far in the tail, Bonferroni's bound is the more exact."""
    df, plain = np.minimum(table["df"].to_numpy(), 1e7), table["p_value"].to_numpy()
    p_values = np.minimum(plain * count * (count - 1) / 2, 1.0)
    body = p_values > 1e-9
    sizes = np.abs(table["statistic"].to_numpy()[body]) * 2**0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)  # the two bounds hold it in place
        p_values[body] = np.clip(
            stats.studentized_range.sf(sizes, count, df[body]), plain[body], p_values[body]
        )
    nodes = np.unique(np.round(1 / df[df > 0], 9))
    if not nodes.size:
        return p_values, np.full(len(df), np.nan)
    if len(nodes) > _MOST_QUANTILES:
        nodes = nodes[0] + np.ptp(nodes) * (1 - np.cos(np.linspace(0, np.pi, _MOST_QUANTILES))) / 2
    ratios = (
        stats.studentized_range.ppf(level, count, 1 / nodes) / 2**0.5 / t_quantile(level, 1 / nodes)
    )
    curve = np.polynomial.Polynomial.fit(
        nodes, ratios, len(nodes) - 1, domain=[nodes[0], nodes[-1] + 1e-9]
    )
    return p_values, curve(1 / df) * t_quantile(level, df)


def _holm(table: pd.DataFrame, count: int, level: float) -> tuple[Array, Array]:
    """Holm's steps give no intervals, so these are Bonferroni's."""
    size = count * (count - 1) // 2
    adjusted = table["p_value"].to_numpy().reshape(-1, size).copy()
    for family in adjusted:
        order = np.argsort(family)[: np.isfinite(family).sum()]
        family[order] = np.minimum(
            np.maximum.accumulate(family[order] * np.arange(len(order), 0, -1)), 1
        )
    return adjusted.ravel(), t_quantile(1 - (1 - level) / size, table["df"].to_numpy())
