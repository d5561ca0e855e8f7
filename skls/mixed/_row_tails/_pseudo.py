"""Standard errors under heavy tails for each row. The weighted fit's own are too small."""

import copy

import numpy as np
from scipy.special import ndtri

from ..._runtime import Array, remember_last
from ...inference._internal import Sensitivity
from .._search import Parameters, SearchSettings, iterate
from .._several_factors import SparseDerivatives, SparseLikelihood, SparsePoint, White
from ._bound import RowState


def pseudo_fit(
    plain: SparseLikelihood,
    state: RowState,
    solver: str,
    near: SparsePoint | None = None,
    reml: bool = True,
) -> SparseDerivatives:
    """The normal fit of Huber's pseudo-observations, whose covariance is the robust fit's sandwich.

    With the score psi(e) = w e, they are the fitted values plus psi(e) over psi's mean slope. To
    first order they follow the linear model, with the error variance that the estimates feel.
    """
    point, errors = state.derivatives.point, plain.errors
    shift = point.sigma * (_score(state, state.residuals) / _mean_slope(state) - state.residuals)
    log_sd = None if errors is None else errors.log_sd(point.theta)
    if log_sd is not None:  # in the rows' own units, to follow the variance function if that moves
        shift *= np.exp(log_sd)

    @remember_last
    def data(theta: Array) -> White:
        white = plain.data(theta)
        xy = white.xy.copy()
        xy[:, -1] += shift if errors is None else errors.whiten(theta, shift[:, None])[0][:, 0]
        return white._replace(xy=xy, gram=xy.T @ xy)

    pseudo = copy.copy(plain)
    pseudo.data, pseudo.reml = data, reml
    pseudo.count = plain.n_rows - len(point.beta) if reml else plain.n_rows
    start = pseudo.at(point if near is None else near)
    return iterate(pseudo, start, SearchSettings(solver, tol=1e-3, max_iter=20))[0]


def _score(state: RowState, errors: Array) -> Array:
    sizes = np.ones(len(errors), dtype=np.intp)
    return errors * state.family.density(errors**2 + state.spreads, sizes)[1]


def _mean_slope(state: RowState) -> float:
    """The one slope s at which the rows have the information of their own slopes psi'.

    A row whose fitted value has the variance c without it has the information
    psi' / (1 + c psi'): the effects follow it by the rest. This is Huber's correction for many
    parameters.
    """
    residuals, n = state.residuals, len(state.residuals)
    # Residuals gather at Laplace's kink, so psi' is taken over Hall and Sheather's bandwidth.
    spread = max(np.median(np.abs(residuals)) / ndtri(0.75), 1e-8)
    width = spread * ndtri(min(0.5 + 0.9716 / np.cbrt(n), 0.9))
    slopes = (_score(state, residuals + width) - _score(state, residuals - width)) / (2 * width)
    variances = state.spreads / np.maximum(1 - state.spreads * np.exp(state.log_weights), 1e-9)
    information = np.sum(slopes / (1 + variances * np.maximum(slopes, 0)))
    slope = 0.05 * float(np.median(state.weights))  # the least that is believed
    for _ in range(20):  # Newton's steps rise to the root of a concave function
        shrinkage = 1 / (1 + variances * slope)
        step = (information - slope * shrinkage.sum()) / (shrinkage @ shrinkage)
        if step < 1e-6 * slope:
            break
        slope += step
    return slope


def classical_root(plain: SparseLikelihood, state: RowState) -> Array:
    """A covariance root that trusts the family: each row has its Fisher information."""
    point, one = state.derivatives.point, np.ones(1, dtype=np.intp)
    information = state.family.moments(np.ones(1), one)[1][0]
    return plain.at(Parameters(point.covariance * information, point.theta)).axes / np.sqrt(
        information
    )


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
