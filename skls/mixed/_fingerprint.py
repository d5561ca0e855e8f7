"""What a mixed model keeps to tell whether another fit is nested in it."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from .._base import (
    LOWER_BOUND,
    Component,
    Fingerprint,
    FitFingerprint,
    Moments,
    RandomTerm,
    Sketcher,
    error_components,
    grouping,
    random_effects,
    with_positions,
)
from .._runtime import Array, Later
from ._families import FAMILIES, Normal
from ._problem import MixedProblem, MixedSolution
from ._terms import GroupingFactor

_WIDEST = 15  # effects in a term; the probes of more would span much of any sketch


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
    sketch = partial(_sketch, problem, solution, codes, data, weights)
    return Later(partial(with_positions, sketch, data[2][:, 0]), problem.is_light)


def _sketch(
    problem: MixedProblem,
    solution: MixedSolution,
    codes: list[Array],
    data: list[Array],
    weights: Array | None,
    y: Array,
) -> Fingerprint:
    sketcher, terms = Sketcher(y), []
    X, slopes = data[0][sketcher.rows], data[1][sketcher.rows]
    partitions = [sketcher.partition(own) for own in codes]
    for factor, groups, levels in zip(problem.factors, partitions, codes):
        own = [problem.standardize.slopes.index(j) for j in factor.basis.slopes]
        Z = sketcher.sketch(slopes[:, own], factor.basis.intercept)
        if not factor.width:
            continue
        columns = [None] * factor.basis.intercept + [data[1][:, j] for j in own]
        is_diagonal = len(factor.blocks) == factor.width
        blocks = [factor.width] if is_diagonal else factor.blocks
        for part in np.split(np.arange(factor.width), np.cumsum(blocks)[:-1]):
            probes = _probes(sketcher, levels, [columns[j] for j in part], is_diagonal)
            terms.append(RandomTerm(groups, Z[:, part], is_diagonal, probes))
    found = sketcher.structured(
        sketcher.sketch(X, problem.standardize.design.intercept), solution.errors, terms
    )
    if weights is not None:
        log_sd = -np.log(weights[sketcher.rows, None]) / 2
        found = replace(found, log_sd=found.log_sd + sketcher.sketch(log_sd)[:, 0])
    if isinstance(problem.family, Normal):
        return found
    return replace(found, scaled_groups=partitions[solution.levels.outermost or 0])


def _probes(
    sketcher: Sketcher, codes: Array, columns: list[Array | None], is_diagonal: bool
) -> Array | None:
    """`RandomTerm.probes`, if the columns can code a factor. None stands for the intercept."""
    rows, width = sketcher.rows, len(columns)
    drawn = [np.ones(len(rows)) if column is None else column[rows] for column in columns]
    if width > _WIDEST or any(len(np.unique(column)) > width + 1 for column in drawn):
        return None
    noise = sketcher.noise()
    sums = [np.bincount(codes, noise if z is None else noise * z)[codes[rows]] for z in columns]
    pairs = zip(range(width), range(width)) if is_diagonal else zip(*np.tril_indices(width))
    products = [drawn[a] * sums[b] + drawn[b] * sums[a] for a, b in pairs]
    return sketcher.sketch(np.column_stack(products))
