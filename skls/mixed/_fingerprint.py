"""What a mixed model keeps to tell whether another fit is nested in it."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base import Fingerprint, RandomTerm, Sketcher
from .._runtime import Array, Later
from ._families import Normal
from ._problem import MixedProblem, MixedSolution


def fingerprint_of(problem: MixedProblem, solution: MixedSolution) -> Later[Fingerprint] | None:
    """None unless the rows are in memory. A few are copied, and sketched only on demand."""
    rows, codes = problem.source.example, solution.levels.codes
    if codes is None:
        return None
    table, weights = rows.table, rows.weights
    data = [
        table.numeric(problem.roles.features),
        table.numeric(problem.standardize.slopes),
        rows.Y,
    ]
    if problem.is_light:
        data, weights = [part.copy() for part in data], None if weights is None else weights.copy()
    return Later(partial(_sketch, problem, solution, codes, data, weights), problem.is_light)


def _sketch(
    problem: MixedProblem,
    solution: MixedSolution,
    codes: list[Array],
    data: list[Array],
    weights: Array | None,
) -> Fingerprint:
    sketcher, terms = Sketcher(data[2][:, 0]), []
    X, slopes = data[0][sketcher.rows], data[1][sketcher.rows]
    partitions = [sketcher.partition(own) for own in codes]
    for factor, groups in zip(problem.factors, partitions):
        own = [problem.standardize.slopes.index(j) for j in factor.basis.slopes]
        Z = sketcher.sketch(slopes[:, own], factor.basis.intercept)
        if len(factor.blocks) == factor.width > 0:
            terms.append(RandomTerm(groups, Z, True))
        elif factor.width:
            terms += [
                RandomTerm(groups, part, False)
                for part in np.split(Z, np.cumsum(factor.blocks)[:-1], axis=1)
            ]
    found = sketcher.structured(
        sketcher.sketch(X, problem.standardize.design.intercept), solution.errors, terms
    )
    if weights is not None:
        log_sd = -np.log(weights[sketcher.rows, None]) / 2
        found = replace(found, log_sd=found.log_sd + sketcher.sketch(log_sd)[:, 0])
    if isinstance(problem.family, Normal):
        return found
    return replace(found, scaled_groups=partitions[solution.levels.outermost or 0])
