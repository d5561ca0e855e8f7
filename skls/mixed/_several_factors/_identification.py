"""Whether the data can tell the variances of several factors apart."""

from itertools import combinations

import numpy as np

from ..._runtime import natural_axes, nonzero
from ...covariance._internal import ErrorModel
from .._levels import Levels
from .._one_factor import check_levels, warn_of_spanned
from .._problem import MixedProblem
from ._layout import EffectLayout
from ._likelihood import White


def check_factors(problem: MixedProblem, levels: Levels, errors: ErrorModel | None) -> None:
    """What the levels alone show."""
    factors = problem.factors
    for k, factor in enumerate(factors):
        check_levels(factor, levels.sizes[k], errors if k == levels.innermost else None)
    for a, b in combinations(range(len(factors)), 2):
        shared = set(problem.effect_names(factors[a])) & set(problem.effect_names(factors[b]))
        if levels.within[a, b] and levels.within[b, a] and shared:
            raise ValueError(
                f"The model is not identified: {factors[a].name!r} and {factors[b].name!r} are the "
                "same partition of the rows, under other labels. Leave out one of them."
            )


def check_variances_apart(problem: MixedProblem, layout: EffectLayout, white: White) -> None:
    """The variances are identified if I and the V_j are independent, as they then are on noise."""
    n, n_free = len(white.z), len(layout.lower[0])
    Z, X = layout.pattern.matrix(white.z), white.xy[:, :-1]
    axes, noise = natural_axes(white.gram[:-1, :-1]), np.random.default_rng(0)
    gram = np.zeros((n_free + 1, n_free + 1))
    for _ in range(4 if n < 5000 else 1):
        probe = noise.uniform(-1, 1, n)
        sums = (Z.T @ probe)[layout.pattern.slots]
        columns = [
            white.z[:, a] * sums[:, b] + white.z[:, b] * sums[:, a] for a, b in zip(*layout.lower)
        ]
        variates = np.array([*columns, probe])
        gram += variates @ variates.T
        gram[-1, -1] += (problem.standardize.summary.n_rows - n) / 3  # the rows that cells lost
    scale = nonzero(np.sqrt(gram.diagonal()))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    entangled = (
        layout.lower[0][np.abs(vectors[:-1, 0]) > 1e-3] if values[0] < 1e-12 else np.zeros(0)
    )
    names = [
        f.name
        for f, own in zip(problem.factors, layout.own)
        if np.isin(np.r_[own], entangled).any()
    ]
    if names:
        raise ValueError(
            f"The model is not identified: the variances of the random effects of {names} cannot "
            "be "
            "told from each other or from the errors. Their groups have too few rows, or a slope's "
            "column varies too little within them. Drop a random slope or a term."
        )
    for factor, own, codes in zip(problem.factors, layout.own, layout.codes):
        # If X spans Z c in every level, it spans any mixture of the levels too.
        mixture = white.z[:, own] * noise.uniform(-1, 1, codes.max() + 1)[codes, None]
        for block in np.split(mixture, np.cumsum(factor.blocks)[:-1], axis=1):
            explained = axes.T @ (X.T @ block) @ natural_axes(block.T @ block)
            if explained.size and np.linalg.norm(explained, 2) ** 2 > 1 - 1e-8:
                warn_of_spanned(factor, problem.effect_names(factor))
                break
