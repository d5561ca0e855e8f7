"""What a mixed model keeps to tell whether another fit is nested in it."""

from dataclasses import replace

import numpy as np

from .._base import Fingerprint, RandomTerm, Sketcher
from ._families import Normal
from ._problem import MixedProblem, MixedSolution


def fingerprint_of(problem: MixedProblem, solution: MixedSolution) -> Fingerprint | None:
    """None unless the rows are in memory."""
    rows, codes = problem.source.example, solution.levels.codes
    if codes is None:
        return None
    sketcher, terms = Sketcher(rows.Y[:, 0]), []
    partitions = [sketcher.partition(own) for own in codes]
    for factor, groups in zip(problem.factors, partitions):
        slopes = rows.table.numeric(problem.standardize.slopes)[sketcher.rows]
        own = [problem.standardize.slopes.index(j) for j in factor.basis.slopes]
        Z = sketcher.sketch(slopes[:, own], factor.basis.intercept)
        if len(factor.blocks) == factor.width > 0:
            terms.append(RandomTerm(groups, Z, True))
        elif factor.width:
            terms += [
                RandomTerm(groups, part, False)
                for part in np.split(Z, np.cumsum(factor.blocks)[:-1], axis=1)
            ]
    X = rows.table.numeric(problem.roles.features)[sketcher.rows]
    found = sketcher.structured(
        sketcher.sketch(X, problem.standardize.design.intercept), solution.errors, terms
    )
    if rows.weights is not None:
        log_sd = -np.log(rows.weights[sketcher.rows, None]) / 2
        found = replace(found, log_sd=found.log_sd + sketcher.sketch(log_sd)[:, 0])
    if isinstance(problem.family, Normal):
        return found
    return replace(found, scaled_groups=partitions[solution.levels.outermost or 0])
