"""How the factors' levels lie within each other, and the degrees of freedom that follow."""

from typing import NamedTuple

import numpy as np

from .._base import Schema
from .._runtime import Array
from ._standardize import StandardColumns


class Levels(NamedTuple):
    """For each factor: its levels' sizes, and which regressors vary within some level."""

    sizes: list[Array]
    varying: list[Array]
    within: Array  # within[a, b]: whether every level of a lies in one level of b
    codes: list[Array] | None  # each row's levels, if the rows are in memory

    @property
    def outermost(self) -> int | None:
        """The factor that all others are nested in."""
        return next(iter(np.flatnonzero(self.within.all(axis=0)).tolist()), None)

    @property
    def innermost(self) -> int | None:
        """The factor that is nested in all others."""
        return next(iter(np.flatnonzero(self.within.all(axis=1)).tolist()), None)


def parents_of(inner: Array, outer: Array) -> Array:
    """For each level of `inner`, the level of `outer` in one of its rows."""
    parents = np.zeros(inner.max() + 1, dtype=np.intp)
    parents[inner] = outer
    return parents


def varies_within(X: Array, firsts: Array, codes: Array) -> Array:
    """Which columns differ from their group's first row. Most show it in the first few rows."""
    varying = (X[:1000] != firsts[codes[:1000]]).any(axis=0)
    for j in np.flatnonzero(~varying):
        varying[j] = (X[:, j] != firsts[codes, j]).any()
    return varying


def nesting_of(codes: list[Array]) -> Array:
    """`Levels.within`, from the data."""

    def lies_in(inner: Array, outer: Array) -> bool:
        if inner.max() < outer.max():
            return False
        return inner is outer or np.array_equal(parents_of(inner, outer)[inner], outer)

    return np.array([[lies_in(inner, outer) for outer in codes] for inner in codes])


def between_within(
    levels: Levels, standardize: StandardColumns, schema: Schema
) -> tuple[Array, int]:
    """Degrees of freedom of each parameter by nlme's rule, and those of the residuals.

    A term is tested against the coarsest factor in whose levels it is constant. That factor
    has as many degrees of freedom as levels, less what the factors around it and its regressors
    take.
    """
    n_rows, design = standardize.summary.n_rows, standardize.design
    counts = np.array([len(sizes) for sizes in levels.sizes])
    if counts.max() == n_rows and len(counts) == 1:
        return np.full(len(design.basis), n_rows - design.rank), n_rows - design.rank
    none = standardize.outer_terms(np.ones(len(standardize.features), dtype=bool))[1]
    df, own, taken = (
        np.full(len(design.basis), -1),
        np.zeros(len(counts), dtype=int),
        np.zeros(len(counts), dtype=int),
    )
    for k in np.argsort(counts, kind="stable"):
        varying = schema.whole_terms(levels.varying[k], standardize.features)
        is_between, rank = standardize.outer_terms(varying)
        around = levels.within[k] & (np.arange(len(counts)) != k)
        own[k] = counts[k] - none - own[around].sum()
        taken[k] = rank - none - taken[around].sum()
        df[is_between & (df < 0)] = max(own[k] - taken[k], 0)
    residual = max(int(n_rows - design.rank - (own - taken).sum()), 0)
    return np.where(df < 0, residual, df), residual
