"""Standard errors under heavy tails for each row. The weighted fit's own are too small."""

import copy
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..._runtime import Array, remember_last
from .._families import Normal
from .._problem import MixedProblem
from .._sensitivity import Sensitivity
from ._derivatives import Derivatives
from ._likelihood import FactorLikelihood, White
from ._row_bound import RowTails
from ._solvers import maximize_factors


def pseudo_fit(
    plain: FactorLikelihood, state: RowTails, problem: MixedProblem, reml: bool = True
) -> Derivatives:
    """The normal fit of Huber's pseudo-observations, whose covariance is the robust fit's sandwich.

    With the score psi(e) = w e, they are the fitted values plus psi(e) / mean psi'. To first order
    these follow the linear model, with errors whose variance is that which the estimates feel.
    """
    point, residuals, n = state.derivatives.point, state.residuals, len(state.residuals)
    single = np.ones(n, dtype=np.intp)

    def score(errors: Array) -> Array:
        return errors * state.family.density(errors**2 + state.spreads, single)[1]

    # Residuals gather at Laplace's cusp, so psi' is taken over Hall and Sheather's bandwidth.
    width = np.median(np.abs(residuals)) / ndtri(0.75) * ndtri(min(0.5 + 0.9716 / np.cbrt(n), 0.9))
    slopes = (score(residuals + width) - score(residuals - width)) / (2 * max(width, 1e-8))
    slope = max(slopes.mean(), 0.05 * np.median(state.weights))
    shift = point.sigma * (score(residuals) / slope - residuals)
    # In the rows' own units, so that it follows the variance function if that moves.
    log_sd = None if plain.errors is None else plain.errors.log_sd(point.theta)
    shift *= 1.0 if log_sd is None else np.exp(log_sd)

    @remember_last
    def data(theta: Array) -> White:
        white = plain.data(theta)
        xy = white.xy.copy()
        xy[:, -1] += (
            shift if plain.errors is None else plain.errors.whiten(theta, shift[:, None])[0][:, 0]
        )
        return white._replace(xy=xy, gram=xy.T @ xy)

    pseudo = copy.copy(plain)
    pseudo.data, pseudo.reml, pseudo.count = data, reml, n - len(point.beta) if reml else n
    settings = replace(as_pseudo(problem), reml=reml, tol=1e-4, max_iter=20)
    return maximize_factors(
        pseudo, pseudo.at(point.covariance, point.theta), settings, lambda loglik: None
    )[0]


def as_pseudo(problem: MixedProblem) -> MixedProblem:
    """The problem that the pseudo-observations pose."""
    return replace(problem, family=Normal(), reml=True)


def classical_root(plain: FactorLikelihood, state: RowTails) -> Array:
    """A covariance root that trusts the family: a row tells as much as its Fisher information."""
    point, one = state.derivatives.point, np.ones(1, dtype=np.intp)
    information = state.family.moments(np.ones(1), one)[1][0]
    return plain.at(point.covariance * information, point.theta).axes / np.sqrt(information)


def in_units_of(sensitivity: Sensitivity, ratio: float, scale_variance: float) -> Sensitivity:
    """For a sigma that is `ratio` times smaller, and whose log has that many times the variance."""
    units = np.ones(len(sensitivity.covariance))
    units[1 : 1 + len(sensitivity.entries)] = ratio**2
    covariance = sensitivity.covariance * np.outer(units, units)
    covariance[0, 0] *= scale_variance
    return sensitivity._replace(
        axes=sensitivity.axes * ratio,
        slopes=sensitivity.slopes / units[: len(sensitivity.slopes), None, None],
        covariance=covariance,
    )
