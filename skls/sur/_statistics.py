"""The likelihood and the fit statistics of a system."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._runtime import Array, column_norms, nonzero, norm
from ..inference import TestResult
from ..linalg._internal import NoiseFactor
from ._errors import filtered
from ._system import System


def loglik(
    system: System, innovations: list[Array], sigma_root: Array, factors: list[NoiseFactor]
) -> float:
    """The normal log-likelihood; with a singular sigma, of the density on its range."""
    total = 0.0
    for piece, errors, scaled in zip(system.pieces, innovations, factors):
        units = system.units[piece.equations]
        factor = replace(scaled, sd=scaled.sd * units)
        rank = len(factor.noisy)
        total += (
            piece.n_rows * (rank * np.log(2 * np.pi) + factor.log_det) - rank * piece.log_weights
        )
        total += norm(factor.whiten((errors * units).T)) ** 2
    return -0.5 * float(total) if sigma_root.any() else np.inf


def mcelroy_r2(
    system: System, innovations: list[Array], filters: Array, factors: list[NoiseFactor]
) -> float:
    """One less the ratio of the whitened sums of squares of the residuals and of the targets."""
    left = total = 0.0
    for piece, errors, factor in zip(system.pieces, innovations, factors):
        whitener = factor.whitener()
        left += norm(errors @ whitener.T) ** 2
        total += norm(filtered(piece.totals, filters, piece.equations) @ whitener.T) ** 2
    return 1 - left / total if total else 1.0


def correlations(system: System, innovations: list[Array]) -> tuple[Array, Array]:
    """Each pair of equations' correlation over the rows that they share, and how many those are."""
    products, squares, counts = np.zeros((3, len(system.counts), len(system.counts)))
    for piece, errors in zip(system.pieces, innovations):
        at, gram = np.ix_(piece.equations, piece.equations), errors.T @ errors
        products[at] += gram
        squares[at] += gram.diagonal()
        counts[at] += piece.n_rows
    result = products / nonzero(np.sqrt(squares * squares.T))
    np.fill_diagonal(result, 1)
    return result, counts


def breusch_pagan(correlation: Array, counts: Array) -> TestResult:
    """The Lagrange multiplier test that sigma is diagonal."""
    statistic, df = np.triu(counts * correlation**2, 1).sum(), np.count_nonzero(np.triu(counts, 1))
    return TestResult(float(statistic), float(chdtrc(df, statistic)), int(df))


def equation_fits(system: System, theta: Array, df: Array) -> dict[str, Array]:
    """Statistics of each equation, from its own residuals."""
    lengths = (
        column_norms(np.vstack([by_lag[0] for by_lag in system.residuals(theta)])) * system.units
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rmse, r2 = lengths / np.sqrt(df), 1 - (lengths / system.variation) ** 2
    return {"n_obs": system.counts, "df_resid": df, "rmse": rmse, "r2": r2}
