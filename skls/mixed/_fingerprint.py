"""What a mixed model keeps to tell whether another fit is nested in it."""

from functools import partial
from itertools import pairwise

import numpy as np

from .._base import (
    LOWER_BOUND,
    Component,
    FitFingerprint,
    Moments,
    error_components,
    grouping,
    random_effects,
)
from .._runtime import Array, Later
from ._families import FAMILIES, Normal
from ._problem import MixedProblem, MixedSolution
from ._terms import GroupingFactor


def fit_fingerprint(
    problem: MixedProblem, solution: MixedSolution, loglik: float, n_parameters: float, robust: bool
) -> Later[FitFingerprint]:
    """A light fit copies its slopes and its target, and reads them only on demand."""
    if solution.rows is not None:
        return Later(partial(FitFingerprint.refused, LOWER_BOUND))
    rows, standardize, family = problem.source.example, problem.standardize, problem.family
    summary, rank = standardize.summary, standardize.design.rank
    names = [rows.table.names[j] for j in standardize.features]
    factors, codes, errors = problem.factors, solution.levels.codes, solution.errors
    outermost, reml = solution.levels.outermost or 0, problem.reml
    if codes is not None:
        slopes = [rows.table.numeric(factor.basis.slopes) for factor in factors]
        y = rows.Y[:, 0]
        if problem.is_light:
            slopes, y = [own.copy() for own in slopes], y.copy()

    def fingerprint() -> FitFingerprint:
        components, scaled_groups = None, None
        if codes is not None:
            groups = [grouping(own, y) for own in codes]
            components = error_components(errors, y)
            for factor, own, columns in zip(factors, groups, slopes):
                components += _blocks(factor, own, columns, y)
            scaled_groups = None if isinstance(family, Normal) else groups[outermost]
        return FitFingerprint(
            loglik,
            n_parameters,
            summary.n_rows,
            rank,
            [Moments.of_summary(summary, names)],
            components,
            reml=reml,
            robust=robust,
            family=next(name for name, kind in FAMILIES.items() if type(family) is kind),
            df=None if family.n_parameters else getattr(family, "df", None),
            scaled_groups=scaled_groups,
        )

    return Later(fingerprint, problem.is_light)


def _blocks(
    factor: GroupingFactor, groups: tuple[int, float], slopes: Array, y: Array
) -> list[Component]:
    """One for each set of a factor's effects that may be correlated."""
    edges = np.cumsum([0, *factor.blocks]) - int(factor.basis.intercept)
    return [
        random_effects(groups, slopes[:, max(start, 0) : stop], bool(start < 0), y)
        for start, stop in pairwise(edges)
        if start < stop
    ]
