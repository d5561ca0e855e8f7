"""From bread and meat to the reported covariance: its correction, degrees of freedom and doubts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import Array, column_norms, nonzero
from .._estimates import Equation, Estimates
from .._restrictions import INTERCEPT, Terms, list_terms
from ._meat import Meat

_FEW_CLUSTERS = 15
#: The shares of a variance above which it rests on one cluster, or on two. With k of G equal
#: clusters treated, those k hold 1 - k / G: so these find one of 5 or more, and two of 14 or more.
_NEARLY_ALL_OF_ONE, _NEARLY_ALL_OF_TWO = 0.78, 0.85
#: A large treated cluster holds less: one less its share of the rows. So a share above this also
#: counts, if the cluster, or each of the two, holds `_STANDS_OUT` times as much as any other.
MOST_OF_ONE, _STANDS_OUT = 0.45, 7.0


@dataclass(frozen=True)
class Bread:
    """The inverse Hessian, which takes the scores' total to the parameters' errors."""

    blocks: list[Array]  # each equation's rows
    n_obs: float
    n_parameters: float  # all that the residuals were fitted with
    diagonal: bool = False  # whether each block acts only on its own equation's scores

    def times(self, root: Array) -> list[Array]:
        """Each equation's rows of the product."""
        count = len(self.blocks)
        parts = np.split(root, count) if self.diagonal else [root] * count
        return [block @ part for block, part in zip(self.blocks, parts)]


@dataclass(frozen=True)
class Doubt:
    """Why some parameters' standard errors cannot be trusted."""

    message: str  # with a place for their names
    parameters: Array  # a mask
    #: Whether it holds for any model with a dummy for each cluster, and is then worth no warning.
    is_usual: bool = False


@dataclass(frozen=True)
class Sandwich:
    """Estimates with a robust covariance, and what their reader should be told."""

    estimates: Estimates
    counts: tuple[int, ...]  # of the clusters in each column
    n_times: int | None  # of a panel
    max_lag: int | None
    advice: tuple[str, ...]  # about the choice of covariance
    cautions: tuple[str, ...]  # about all standard errors
    doubts: tuple[Doubt, ...]

    def stats(self, names: Sequence[str]) -> dict[str, Any]:
        """For the summary, given the names of the cluster columns."""
        if self.n_times is not None:
            return {"n_times": self.n_times, "max_lag": self.max_lag}
        return {"n_clusters": dict(zip(names, self.counts))} if self.counts else {}

    def notes(self, terms: Terms) -> list[str]:
        """For the summary: what in its table cannot be trusted."""
        return [*self.cautions, *(self._worded(doubt, terms) for doubt in self.doubts)]

    def warnings(self, terms: Terms) -> list[str]:
        """For the fit to raise."""
        news = [
            self._worded(doubt, terms)
            for doubt in self.doubts
            if not doubt.is_usual or (doubt.parameters & ~self._are_effects(terms)).any()
        ]
        return [*self.advice, *self.cautions, *news]

    def _worded(self, doubt: Doubt, terms: Terms) -> str:
        """The clusters' dummies come last, lest they crowd the other terms out of the list."""
        at = np.flatnonzero(doubt.parameters)
        at = at[np.argsort(self._are_effects(terms)[at], kind="stable")]
        message = doubt.message.format(terms=list_terms(terms.index()[at]))
        if self.n_times is not None and self.counts:
            return f"For cov_type='driscoll-kraay' each time is a cluster. {message}"
        return message

    def _are_effects(self, terms: Terms) -> Array:
        """Which belong to a term with a column for each cluster, or are the intercept beside it."""
        index = terms.index()
        if not self.counts:
            return np.zeros(len(index), dtype=bool)
        stems = pd.Series([re.sub(r"\[.*\]", "", str(key)) for key in index])
        is_wide = stems.map(stems.value_counts()).to_numpy() >= max(min(self.counts) - 1, 2)
        return is_wide | ((index.get_level_values("term") == INTERCEPT) & is_wide.any())


def assemble(
    classical: Estimates, cov_type: str, bread: Bread, meat: Meat, corrected: bool = True
) -> Sandwich:
    """`classical`, with the covariance `bread @ meat @ bread.T`.

    Unless `corrected`, the parameters count only as far as the classical degrees of freedom do.
    """
    if cov_type == "CR2" and not len(meat.root):  # no bias to reduce, and no contrast to match
        estimates = classical
    else:
        factor = _correction(cov_type, bread, meat) if corrected else 1.0
        root = meat.root if meat.root.shape[1] else np.zeros((len(meat.root), 1))
        roots = bread.times(root * np.sqrt(factor))
        equations = [_with_root(*pair) for pair in zip(classical.equations, roots)]
        estimates = _with_df(replace(classical, equations=equations), meat, corrected)
    doubts = []
    if meat.n_clusters is not None:
        vanishing = _vanishing_errors(classical, estimates)
        doubts += [vanishing, _resting_on_few(estimates, meat, vanishing.parameters)]
    if meat.exact_rows is not None and bread.n_obs > bread.n_parameters:
        doubts.append(_leverage_one(cov_type, bread, meat.exact_rows))
    return Sandwich(
        estimates,
        meat.counts,
        meat.n_times,
        meat.max_lag,
        tuple(_few_clusters(cov_type, meat.n_clusters)),
        meat.warnings,
        tuple(doubt for doubt in doubts if doubt.parameters.any()),
    )


def _correction(cov_type: str, bread: Bread, meat: Meat) -> float:
    """The factor for residuals being smaller than errors. HC2, HC3 and CR2 adjust each score."""
    if cov_type not in ("HC1", "HAC", "cluster", "driscoll-kraay"):
        return 1.0
    n_obs, n_parameters = bread.n_obs, bread.n_parameters
    if n_obs <= n_parameters:
        return np.nan
    return (n_obs if meat.n_draws is None else n_obs - 1) / (n_obs - n_parameters)


def _with_root(classical: Equation, root: Array) -> Equation:
    """An equation without residuals has no classical errors, and gets no robust ones."""
    loading = np.nan if np.isnan(classical.loading).any() else 1.0
    return replace(classical, root=root, loading=np.array([loading]), freedom=None)


def _with_df(estimates: Estimates, meat: Meat, corrected: bool) -> Estimates:
    """CR2 brings its own. G clusters or times leave G - 1; otherwise the classical ones hold."""
    if meat.freedom is not None:  # the equations share their design, and so their df
        df = estimates.equations[0].with_freedom(meat.freedom).df
        equations = [replace(e, freedom=meat.freedom, df=df) for e in estimates.equations]
        return replace(estimates, equations=equations)
    if meat.n_draws is None:
        return estimates
    left, equations = meat.n_draws - 1.0, []
    for equation in estimates.equations:
        df = np.minimum(equation.df, left)
        if corrected and np.isfinite(equation.loading).all():
            df = np.full(len(df), left)
        equations.append(replace(equation, df=df))
    return Estimates(equations, None if estimates.system_df is None else left)


def _few_clusters(cov_type: str, count: int | None) -> list[str]:
    if cov_type not in ("cluster", "driscoll-kraay") or count is None or count >= _FEW_CLUSTERS:
        return []
    if cov_type == "driscoll-kraay":
        return [
            f"For cov_type='driscoll-kraay' {count} times are few: its standard errors tend to be "
            "too small, however many units there are. For a short panel, absorb the times and "
            "cluster by unit."
        ]
    return [
        f"With only {count} clusters, cov_type='cluster' tends to give standard errors that "
        "are too small. cov_type='CR2' corrects that, for one cluster column and a single "
        "equation with normal errors."
    ]


def _vanishing_errors(classical: Estimates, robust: Estimates) -> Doubt:
    vanishing = []
    for plain, clustered in zip(classical.equations, robust.equations):
        errors = plain.std_errors()
        is_exact_fit = (np.abs(plain.values) * 1e-10 > errors)[errors > 0].any()
        vanishing.append((clustered.std_errors() < 1e-6 * errors) & (not is_exact_fit))
    return Doubt(
        "The clustered standard errors of {terms} are zero but for rounding, so their tests and "
        "intervals mean nothing. That happens where single clusters determine a coefficient, as "
        "with a dummy for each. To test these terms, use cov_type='classical'.",
        np.concatenate(vanishing) & classical.estimable(),
    )


def _resting_on_few(robust: Estimates, meat: Meat, vanishing: Array) -> Doubt:
    """Judged by the design: the scores cannot show it, as the fit takes up those errors."""
    found = np.zeros(len(vanishing), dtype=bool)
    for parts in meat.variance_parts:
        found |= np.resize(_held_by_few(parts), len(found))  # repeated for a shared design
    has_error = np.concatenate([equation.std_errors() > 0 for equation in robust.equations])
    return Doubt(
        "The clustered standard errors of {terms} rest on one or two clusters, as when only those "
        "are treated. The fit takes up those clusters' errors, so the standard errors can be far "
        "too small. To test these terms, use more such clusters, or a model of the dependence "
        "with cov_type='classical'.",
        found & has_error & ~vanishing & robust.estimable(),
        is_usual=True,
    )


def _held_by_few(parts: Array) -> Array:
    """Which columns of the clusters' parts have much of their total in one row or two."""
    largest = np.sort(parts, axis=0)[::-1][:3] / nonzero(parts.sum(axis=0))
    first, second = largest[:2]
    is_held = (first > _NEARLY_ALL_OF_ONE) | (first > np.maximum(MOST_OF_ONE, _STANDS_OUT * second))
    if len(parts) >= 10:  # among fewer, chance alone often gives two clusters such shares
        is_held |= first + second > _NEARLY_ALL_OF_TWO
        is_held |= (first + second > MOST_OF_ONE) & (second > _STANDS_OUT * largest[2])
    return is_held


def _leverage_one(cov_type: str, bread: Bread, exact_rows: Array) -> Doubt:
    moved = [
        column_norms(exact_rows @ block.T) > 1e-5 * column_norms(block.T) for block in bread.blocks
    ]
    return Doubt(
        f"A row has leverage one, so it has no residual from which {cov_type} could learn its "
        "variance. The standard errors of {terms} are too small. Drop the row and the column that "
        "singles it out, or use cov_type='classical'.",
        np.concatenate(moved),
    )
