"""Marginal means and their differences, as in R's emmeans, with adjustments for many pairs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import gammaln, log_ndtr

from .._data import Grid, Plan
from .._runtime import Array, require_memory, row_blocks, split_range
from ._estimates import Equation, Estimates, at_each_df, t_quantile

_WIDEST = 50.0  # a range of normal values exceeds it with a probability under 1e-260
_NODES = 800
_MOST_DF = 1e7
_T_NODES = 4097
_PAIR_SIZE = 60  # numbers' worth of memory, with the label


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
    require_memory((n_pairs, _PAIR_SIZE), "Compare fewer levels, with at.")
    starts = np.arange(0, len(keys), count)[:, None]
    first, second = ((starts + side).ravel() for side in np.triu_indices(count, 1))
    names = [" ".join(map(str, key[means.n_by :])) for key in keys]
    labels = [(*keys[i][: means.n_by], f"{names[i]} - {names[j]}") for i, j in zip(first, second)]
    index = pd.MultiIndex.from_tuples(labels, names=[*means.index.names[: means.n_by], "contrast"])
    index = index if means.n_by else index.get_level_values(0)
    table = pd.concat(
        Estimates([equation]).combinations(
            means.weights[first[at]] - means.weights[second[at]],
            means.constants[first[at]] - means.constants[second[at]],
            level,
            index[at],
        )
        for at in row_blocks(n_pairs, means.weights.shape[1], at_least=2048)
    )
    if adjust is None or count == 2:
        return table
    p_values, quantiles = _adjusted(table, count * (count - 1) // 2, adjust, level)
    half = quantiles * table["std_error"]
    return table.assign(
        p_value=p_values, ci_low=table["estimate"] - half, ci_high=table["estimate"] + half
    )


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _adjusted(table: pd.DataFrame, size: int, adjust: str, level: float) -> tuple[Array, Array]:
    """The p-values and the intervals' quantiles. Only estimable pairs count in a family."""
    p_values, df = table["p_value"].to_numpy(copy=True), table["df"].to_numpy()
    t, quantiles = np.abs(table["statistic"].to_numpy()), t_quantile(level, df)
    n_pairs = np.repeat(table["estimate"].notna().to_numpy().reshape(-1, size).sum(axis=1), size)
    for n in np.unique(n_pairs[n_pairs > 1]):
        rows = n_pairs == n
        if adjust == "holm":  # its steps give no intervals, so these are Bonferroni's
            p_values[rows] = np.concatenate([_holm(p) for p in p_values[rows].reshape(-1, size)])
            quantiles[rows] = t_quantile(1 - (1 - level) / n, df[rows])
            continue
        largest = StudentizedRange(math.ceil((1 + math.sqrt(1 + 8 * n)) / 2))
        quantiles[rows] = largest.quantile(level, df[rows])
        rows &= p_values > 0
        plain = p_values[rows]
        p_values[rows] = np.clip(largest.tail(t[rows], df[rows]), plain, n * plain)
    return p_values, quantiles


def _holm(p_values: Array) -> Array:
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = p_values.copy()
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


class StudentizedRange:
    """Of `count` normal means, in standard errors of a difference: the largest |t| of all pairs.

    scipy integrates each value adaptively, which takes half a minute for the pairs of 50 levels.
    Both integrands are smooth and vanish at their ends, so the trapezoid rule converges
    geometrically.
    """

    def __init__(self, count: int) -> None:
        """The range exceeds w with probability k int f(z) (F(z)^(k-1) - (F(z) - F(z-w))^(k-1)) dz.

        Here k is the count, and f and F are the normal density and distribution function.
        """
        self.count = count
        widths = np.r_[np.arange(0, 12, 0.02), np.linspace(12, _WIDEST, 191)]
        z, step = np.linspace(-9, 34, 431, retstep=True)
        below = log_ndtr(z)
        largest = count * np.exp((count - 1) * below - z**2 / 2) / np.sqrt(2 * np.pi)
        share = np.minimum(np.exp(log_ndtr(z - widths[:, None]) - below), 1 - 1e-16)
        tails = -np.expm1((count - 1) * np.log1p(-share)) @ largest * step
        self._log_tail = CubicSpline(widths, np.log(tails))

    def tail(self, t: Array, df: Array) -> Array:
        """The probability that the largest |t| exceeds each of these."""
        if len(t) > 2 * _T_NODES and np.ptp(df) == 0:  # one smooth curve serves all pairs
            nodes = np.linspace(0, np.arcsinh(t.max()) + 1e-3, _T_NODES)
            at_nodes = np.maximum(self.tail(np.sinh(nodes), df[:_T_NODES]), 1e-300)
            return np.minimum(np.exp(CubicSpline(nodes, np.log(at_nodes))(np.arcsinh(t))), 1.0)
        tails = np.empty(len(t))
        for part in split_range(0, len(t), 1024):
            tails[part] = self._tail(t[part, None], np.minimum(df[part, None], _MOST_DF))
        return np.minimum(tails, 1.0)

    def quantile(self, level: float, df: Array) -> Array:
        """It lies between the quantile of one t and Bonferroni's."""

        def solve(df: float) -> float:
            def excess(t: float) -> float:
                return float(self.tail(np.array([t]), np.array([df]))[0] - (1 - level))

            bound = t_quantile(1 - (1 - level) / self.count**2, df)
            return float(brentq(excess, 0.0, 2 * float(bound)))

        return at_each_df(np.vectorize(solve, otypes=[float]), df, 65)

    def _tail(self, t: Array, df: Array) -> Array:
        """Average the range's tail at t s sqrt(2) over u = log s, for s^2 = chi^2(df) / df."""
        peak, spread = -np.log1p(t**2 / df) / 2, 9 / np.sqrt(2 * df)
        low, high = peak - spread - 20 / df, np.minimum(peak + 2.5, 0) + spread
        step = (high - low) / _NODES
        u = low + step * np.arange(_NODES)
        constant = np.log(2) + df / 2 * (np.log(df / 2) - 1) - gammaln(df / 2)
        log_density = constant + df * (u - np.expm1(2 * u) / 2)
        widths = np.minimum(np.sqrt(2) * t * np.exp(u), _WIDEST)
        return (np.exp(log_density + self._log_tail(widths)) * step).sum(axis=1)
