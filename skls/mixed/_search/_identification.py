"""Whether the data can tell the variance components apart."""

from itertools import combinations
from typing import Any

import numpy as np

from ..._runtime import natural_axes, nonzero, warn
from ...covariance._internal import ErrorModel
from ...exceptions import InferenceWarning
from .._levels import Levels
from .._problem import MixedProblem
from .._terms import GroupingFactor
from ._interface import MixedLikelihood


def check_levels(problem: MixedProblem, levels: Levels, errors: ErrorModel | None) -> None:
    """Refuse what the levels alone show not to be identified."""
    factors = problem.factors
    for k, factor in enumerate(factors):
        if factor.width:
            _check_sizes(factor, len(levels.sizes[k]), levels.sizes[k].max())
        if errors is not None and errors.n_correlation_parameters and k == levels.innermost:
            _check_correlation(factor, errors)
    for a, b in combinations(range(len(factors)), 2):
        shared = set(problem.effect_names(factors[a])) & set(problem.effect_names(factors[b]))
        if levels.within[a, b] and levels.within[b, a] and shared:
            raise ValueError(
                f"The model is not identified: {factors[a].name!r} and {factors[b].name!r} are the "
                "same partition of the rows, under other labels. Leave out one of them."
            )


def check_variances(problem: MixedProblem, likelihood: MixedLikelihood[Any]) -> None:
    """Refuse variances whose derivatives of V are dependent, and warn of effects that X spans."""
    layout = likelihood.layout
    if not layout.width:
        return
    gram, total, explained = likelihood.overlaps(likelihood.starts()[0])
    scale = nonzero(np.sqrt(gram.diagonal()))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    if values[0] < 1e-11:
        entangled = np.unique(layout.factor_of[layout.lower[0][np.abs(vectors[:-1, 0]) > 1e-3]])
        factors = [problem.factors[k] for k in entangled]
        effects = list(dict.fromkeys(name for f in factors for name in problem.effect_names(f)))
        raise ValueError(
            "The model is not identified: the variances of the random effects of "
            f"{[factor.name for factor in factors]}, among {effects}, cannot be told from each "
            "other or from the errors. Their groups have too few rows, or a slope's column varies "
            "too little within them. Drop a random slope or a term."
        )
    spanned = set()
    for block in layout.blocks:
        axes = natural_axes(total[block, block])
        if np.linalg.eigvalsh(axes.T @ explained[block, block] @ axes)[-1] > 1 - 1e-8:
            spanned.add(layout.factor_of[block.start])
    for factor in (problem.factors[k] for k in sorted(spanned)):
        warn(
            f"The variance of a random effect of {factor.name!r}, among "
            f"{problem.effect_names(factor)}, is not identified: the regressors can fit that "
            "effect in every group, as dummies of the groups do. Its variance and the standard "
            "errors are arbitrary. Drop those regressors, or the random effect.",
            InferenceWarning,
        )


def _check_sizes(factor: GroupingFactor, n_levels: int, largest: int) -> None:
    labels = f"Check the labels of {factor.name!r}, or leave that factor out."
    if largest == 1:
        raise ValueError(
            "The model is not identified: every group has only one row, so random effects cannot "
            f"be told from the errors. {labels}"
        )
    if n_levels == 1:
        raise ValueError(
            "The model is not identified: there is only one group, so its random effects cannot "
            f"be told from the fixed ones. {labels}"
        )


def _check_correlation(factor: GroupingFactor, errors: ErrorModel) -> None:
    """For the factor within whose levels a correlation is estimated."""
    correlation = errors.correlation
    if factor.basis.intercept and correlation is not None and correlation.contains_constant:
        raise ValueError(
            f"The model is not identified: a random intercept and {type(correlation).__name__} "
            "describe the same correlation. Leave out one; random_intercept=False does, or 0 + "
            "in a term."
        )
