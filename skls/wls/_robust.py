"""Heteroscedasticity-consistent covariances, HC0 to HC3."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._data import Rows, Source
from .._runtime import Array, column_norms, nonzero
from ..inference._internal import Estimates, Freedom, score_products, wald_test
from ..linalg import LeastSquaresSolution, RowSummary
from ..linalg._internal import semidefinite_root, solved_design

_LEVERAGE_POWER = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}


class Sandwich(NamedTuple):
    """A robust covariance."""

    roots: list[Array]  # each target's rows of a root of the joint covariance
    unsupported: Array  # which parameters depend on a row of leverage one
    df: float | None = None  # None for the residual degrees of freedom
    freedom: Freedom | None = None


def robust_roots(
    source: Source,
    columns: list[int] | None,
    summary: RowSummary,
    solution: LeastSquaresSolution,
    cov_type: str,
    frequency: bool,
    n_obs: float,
) -> Sandwich:
    """The sandwich, from one more pass."""
    design, units = solved_design(solution), nonzero(solution.residual_norm)
    slopes = solution.params[int(design.intercept) :]
    means, p = summary.means, summary.n_features

    def meat_of(part: Rows) -> tuple[Array, Array]:
        X, Y = part.table.matrix(columns), part.Y
        exact_rows = [np.zeros((0, design.rank))]

        def scores(rows: slice) -> Array:
            block = X[rows]
            weights = np.ones(len(block)) if part.weights is None else part.weights[rows]
            roots = np.sqrt(weights)[:, None]
            frame = design.coordinates(block) * roots
            residuals = ((Y[rows] - means[p:]) - (block - means[:p]) @ slopes) / units
            leverage = np.einsum("ij,ij->i", frame, frame)
            if frequency:  # a row of weight w stands for w rows that share its leverage
                leverage /= nonzero(weights)
            else:
                residuals *= roots
            # A row of leverage one is fitted exactly, and says nothing about the variance.
            exact = leverage >= 1 - 1e-10
            exact_rows.append(frame[exact])
            slack = np.where(exact, 1.0, 1 - leverage)
            residuals /= (slack ** _LEVERAGE_POWER[cov_type])[:, None]
            return (residuals[:, :, None] * frame[:, None, :]).reshape(len(frame), n_scores)

        n_scores = len(units) * design.rank
        return score_products(scores, len(X), n_scores), np.vstack(exact_rows)

    meat, exact = source.reduce(meat_of, lambda a, b: (a[0] + b[0], np.vstack([a[1], b[1]])))
    root = semidefinite_root(meat)
    from_exact = column_norms(design.parameters(exact.T).T)
    unsupported = from_exact > 1e-5 * column_norms(solution.cov_root.T)
    if n_obs <= design.rank:
        root, unsupported = np.full((len(root), 1), np.nan), np.zeros_like(unsupported)
    elif cov_type == "HC1":
        root *= np.sqrt(n_obs / (n_obs - design.rank))
    parts = zip(np.split(root, len(units)), units)
    return Sandwich([design.parameters(part) * unit for part, unit in parts], unsupported)


def robust_f(estimates: Estimates, slopes: Array | None) -> Array:
    """Each target's Wald statistic for `slopes @ parameters = 0`, above its p-value; NaN without a
    test.

    By default all coefficients but the intercept are tested.
    """
    if slopes is None:
        first = estimates.equations[0]
        slopes = np.eye(len(first.values))[int(first.intercept) :]
    found = np.full((2, len(estimates.equations)), np.nan)
    for t, equation in enumerate(estimates.equations):
        with suppress(ValueError):
            found[:, t] = wald_test(Estimates([equation]), slopes, np.zeros(len(slopes)))[:2]
    return found
