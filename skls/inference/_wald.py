"""The result of a test, and Wald tests: of any restrictions, and of each term of a formula."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.special import fdtrc

from .._data import Block, EquationPlan, Plan
from .._runtime import Array, column_norms, nonzero
from ..linalg._internal import thin_svd, upper_triangle
from ._estimates import Equation, Estimates
from ._numbers import counts, p_values
from ._restrictions import Terms


class TestResult(NamedTuple):
    """The outcome of a hypothesis test."""

    #: The test statistic.
    statistic: float
    #: The probability, under the null hypothesis, of a statistic at least as extreme.
    p_value: float
    #: Degrees of freedom; of the numerator and the denominator for an F test.
    df: float | tuple[float, float]

    def __str__(self) -> str:
        """Rounded as in a summary; `repr` keeps every digit."""
        df = " and ".join(counts([value])[0] or "nan" for value in np.ravel(self.df))
        p_value = p_values([self.p_value])[0] or "nan"
        relation = f"< {p_value[1:]}" if p_value.startswith("<") else f"= {p_value}"
        return f"statistic = {self.statistic:.5g}, df = {df}, p {relation}"


TestResult.__test__ = False  # type: ignore[attr-defined]  # for pytest, which goes by the name


def wald_test(estimates: Estimates, weights: Array, values: Array) -> TestResult:
    """F test of `weights @ parameters = values`, for independent rows of weights."""
    parts = [(equation, part) for equation, part in estimates.split(weights) if part.any()]
    if not parts:
        raise ValueError("A test needs at least one term with a weight other than zero.")
    if not all(equation.estimable(part).all() for equation, part in parts):
        raise ValueError(
            "A restriction is not estimable: the design is rank deficient, and the data do not "
            "determine that combination of terms."
        )
    df = min(e.df[part.any(axis=0)].min(initial=np.inf) for e, part in parts)
    if len(parts) > 1 and estimates.system_df is not None:
        df = estimates.system_df
    gap = sum(part @ e.values for e, part in parts) - values
    root = estimates.root_of(weights)
    if not (df > 0 and np.isfinite(root).all()):
        raise ValueError("A test needs residual degrees of freedom, and this fit has none.")
    # Measured against the terms' own errors, what a restriction fixed is at rounding level.
    sizes = nonzero(np.sum([np.abs(part) @ e.std_errors() for e, part in parts], axis=0))
    root /= sizes[:, None]
    if root.shape[1] > len(root):  # a square root of the same covariance is quicker to decompose
        root = upper_triangle(root.T).T
    left, spread, _ = thin_svd(root)
    if len(spread) < len(gap) or spread[-1] < 1e-13:
        raise ValueError(
            "A tested combination of terms has no variance: the model's own restrictions, a "
            "singular covariance or an exact fit determine it. Leave it out of the test."
        )
    statistic = float(np.mean((left.T @ (gap / sizes) / spread) ** 2))
    equation, part = parts[0]
    if equation.freedom is not None and len(parts) == 1:
        factor, df = equation.freedom.of_test(part)
        statistic *= factor
    return TestResult(statistic, float(fdtrc(len(gap), df, statistic)), (len(gap), float(df)))


def tail(alternative: str, **one_sided: float) -> float:
    """The p-value of one of the named alternatives, or of the two-sided one."""
    choices = one_sided | {"two-sided": min(2 * min(one_sided.values()), 1.0)}
    if alternative not in choices:
        raise ValueError(f"alternative must be one of {list(choices)}, not {alternative!r}.")
    return float(choices[alternative])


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
