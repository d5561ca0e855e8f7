"""An F test for each term."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
from scipy.linalg import qr

from .._data import Block, EquationPlan, Plan
from .._runtime import Array, column_norms, nonzero
from ..linalg._internal import thin_svd
from ._estimates import Equation, Estimates
from ._restrictions import Terms
from ._wald import wald_test


def anova_table(estimates: Estimates, terms: Terms, plan: Plan | None, kind: int) -> pd.DataFrame:
    """Kind 2 tests a term after all that do not contain it.

    Kind 3 averages over the other factors.
    """
    if hasattr(kind, "fit"):
        raise ValueError(
            "anova tests the terms of one model. To compare two, call "
            "large.likelihood_ratio_test(small)."
        )
    if kind not in (2, 3) or isinstance(kind, bool):
        raise ValueError(f"kind must be 2 or 3, not {kind!r}.")
    keys, rows = [], []
    for e, (target, equation) in enumerate(zip(terms.targets, estimates.equations)):
        alone = Estimates([equation])
        for name, weights in _hypotheses(equation, terms.names, plan, e, kind):
            keys.append((target, name))
            rows.append(_test(alone, weights))
    index = pd.MultiIndex.from_tuples(keys, names=["target", "term"])
    index = index.droplevel("target") if len(terms.targets) == 1 else index
    return pd.DataFrame(rows, index, ["statistic", "df_num", "df_den", "p_value"])


def _hypotheses(
    equation: Equation, names: list[str], plan: Plan | None, number: int, kind: int
) -> Iterator[tuple[str, Array]]:
    size, first = len(equation.values), int(equation.intercept)
    if plan is None:
        for position, j in enumerate(equation.columns, first):
            yield names[j], np.eye(1, size, position)
        return
    number = min(number, len(plan.equations) - 1)  # the targets of cbind share one formula
    places = {j: position for position, j in enumerate(equation.columns.tolist(), first)}
    own, named = plan.equations[number], plan.terms(number)
    positions = [[places[j] for j in columns] for columns in named.values()]
    for t, name in enumerate(named):
        if kind == 2:
            above = [
                p
                for term, at in zip(own.terms, positions)
                if set(term) > set(own.terms[t])
                for p in at
            ]
            yield name, _after_the_others(equation, positions[t], above)
        else:
            weights = np.zeros((len(positions[t]), size))
            weights[:, first:] = _averaged(plan, own, t)[:, equation.columns]
            yield name, weights


def _test(estimates: Estimates, weights: Array) -> list[float]:
    """NaN where there is no test: the term is not estimable, or restrictions have fixed it."""
    try:
        statistic, p_value, df = wald_test(estimates, weights, np.zeros(len(weights)))
    except ValueError:
        return [np.nan, len(weights), np.nan, np.nan]
    return [statistic, *cast(tuple[float, float], df), p_value]


def _after_the_others(equation: Equation, own: list[int], above: list[int]) -> Array:
    """Of the estimable functions of a term and those above it, the ones uncorrelated
    with the latter's.
    """
    root = equation.root
    inner, outer = _estimable_within(equation, above), _estimable_within(equation, own + above)
    if not len(inner):
        return outer
    outer = outer / nonzero(column_norms((outer @ root).T))[:, None]
    inner = inner / nonzero(column_norms((inner @ root).T))[:, None]
    rest = outer - np.linalg.lstsq((inner @ root).T, (outer @ root).T, rcond=1e-11)[0].T @ inner
    order = qr((rest @ root).T, mode="r", pivoting=True)[1]
    return rest[np.sort(order[: len(outer) - len(inner)])]


def _estimable_within(equation: Equation, positions: list[int]) -> Array:
    """A basis of the estimable rows of weights that are zero outside these positions."""
    size, known = len(equation.values), equation.estimability
    if known is None or not positions:
        return np.eye(size)[positions]
    slopes, space = np.array(positions) - int(equation.intercept), known.space
    outside = np.delete(space.basis, slopes, axis=0)
    _, values, right = thin_svd(outside, full=True)
    kept = right[int((values > max(space.tolerance, 1e-9)).sum()) :]
    rows = np.zeros((len(kept), size))
    rows[:, positions] = kept @ space.basis[slopes].T * space.noise[slopes]
    return rows


def _averaged(plan: Plan, equation: EquationPlan, term: int) -> Array:
    """Weights on the design's columns: a term's contrasts of the cell means, averaged
    over other factors.
    """

    def numbers(block: Block) -> set[int]:
        return {v for v in block.variables if not plan.variables[v].factor}

    rows = []
    for own in (plan.blocks[b] for b in equation.blocks[term]):
        weights = np.zeros((own.stop - own.start, len(plan.columns)))
        for other in (plan.blocks[b] for blocks in equation.blocks for b in blocks):
            if numbers(other) == numbers(own):
                weights[:, other.start : other.stop] = _between(plan, own, other)
        rows.append(weights)
    return np.vstack(rows)


def _between(plan: Plan, own: Block, other: Block) -> Array:
    """One block's weights in another's hypothesis, as a product over their variables."""
    tested, coded = dict(zip(own.variables, own.reduced)), dict(zip(other.variables, other.reduced))
    shape = [
        plan.variables[v].size(r)
        for block in (own, other)
        for v, r in zip(block.variables[::-1], block.reduced[::-1])
    ]
    weights = np.ones(shape)
    for v in {*tested, *coded}:
        factor = plan.variables[v].factor
        if factor is None:
            part = np.eye(plan.variables[v].size(False))
        else:
            count = len(factor.levels)
            part = factor.coded(np.arange(count), coded[v]) if v in coded else np.ones((count, 1))
            if v not in tested:
                part = part.mean(axis=0, keepdims=True)
            elif tested[v]:
                part = part[1:] - part[0]
        axes = [1] * len(shape)
        if v in tested:
            axes[own.variables[::-1].index(v)] = part.shape[0]
        if v in coded:
            axes[len(tested) + other.variables[::-1].index(v)] = part.shape[1]
        weights = weights * part.reshape(axes)
    return weights.reshape(own.stop - own.start, other.stop - other.start)
