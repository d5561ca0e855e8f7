"""A mixed model's clustered covariances, by the groups of the outermost factor."""

import numpy as np

from .._data import Rows
from .._runtime import Array, nonzero
from ..inference._internal import (
    Equation,
    Estimates,
    Sandwich,
    WhitenedRows,
    cluster_sandwich,
    whitened_sandwich,
)
from ._problem import MixedProblem, MixedSolution
from ._random_design import whitening_effects


def clustered(
    classical: Estimates, problem: MixedProblem, solution: MixedSolution, corrected: bool
) -> Sandwich:
    """For the `cov_type` "cluster" or "CR2". See `cluster_sandwich` for `corrected`."""
    standardize, design = problem.standardize, problem.standardize.design
    if problem.cov_type == "CR2":
        return whitened_sandwich(classical, "CR2", design, _whitened_rows(problem, solution))
    assert solution.clusters is not None
    (bread, scores, variances), (equation,) = solution.clusters, classical.equations
    bread = design.parameters(bread * standardize.root_n) * equation.loading
    n_rows = standardize.summary.n_rows
    return cluster_sandwich(classical, bread, scores, n_rows, corrected, variances)


def root_change(classical: Equation, robust: Equation) -> list[Array] | None:
    """The classical root, which the effects' errors refer to, and what turns it into the robust.

    None if the fit has no residuals.
    """
    fitted = classical.root * classical.loading
    if not np.isfinite(fitted).all():
        return None
    sizes = nonzero(classical.std_errors())[:, None]
    return [fitted, np.linalg.pinv(fitted / sizes) @ (robust.root * robust.loading / sizes)]


def _whitened_rows(problem: MixedProblem, solution: MixedSolution) -> WhitenedRows:
    rows, levels, errors, random = problem.source, solution.levels, solution.errors, solution.random
    assert isinstance(rows, Rows)
    if levels.outermost is None or levels.codes is None:
        raise ValueError(
            "cov_type='CR2' needs a factor that all others are nested in, and "
            f"{random.names} are crossed. Use cov_type='classical'."
        )
    table, weights = rows.table, rows.weights
    order = np.arange(table.n_rows) if errors is None else np.arange(table.n_rows)[errors.order]
    Zs = [effects.basis(table.finite(effects.basis.slopes)) for effects in random.effects]
    codes = [own[order] for own in levels.codes]

    def by_errors(columns: Array) -> Array:
        scaled = (columns if weights is None else columns * np.sqrt(weights)[:, None])[order]
        return scaled if errors is None else errors.whiten(solution.theta, scaled)[0]

    has_effects, is_plain = problem.factors[0].width > 0, errors is None and weights is None
    return WhitenedRows(
        table.numeric(problem.roles.features),
        rows.Y[:, 0],
        order,
        codes[levels.outermost],
        whitening_effects(random, Zs, codes, by_errors) if has_effects else by_errors,
        list(zip(Zs, codes)) if is_plain else None,
    )
