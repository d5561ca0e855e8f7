"""The two EM algorithms. No step lowers the likelihood.

By Fisher's identity the gradient of the likelihood equals that of the expected complete-data
likelihood, so each M-step is written as a move along the gradient that the E-step yields.
"""

from collections.abc import Callable

import numpy as np

from ..._runtime import Array, OnStep, is_flat, natural_axes
from .._families import Parameters
from .._groups import times, transposed
from ._likelihood import Likelihood, Point
from ._newton import Outcome, quasi_newton

Cycle = Callable[[Likelihood, Point], Point]
_INNER_STEPS = 5  # of a conditional maximisation without a closed form


def ecm_cycle(likelihood: Likelihood, point: Point) -> Point:
    """Effects and scales are missing. Closed forms give D, sigma and then beta.

    A second CM step takes the standardised effects as missing, and regresses on them for D's
    factor (Meng and van Dyk's alternating scheme). Without it a variance would never reach zero.
    A third takes only the scales as missing, for beta. Without it beta would crawl when the
    effects are large beside the errors, as nearly all its information is then missing.
    """
    point = _better(likelihood, point, _moment_step(likelihood, point))
    if likelihood.entries.size:
        factor, move = point.parameters.factor, _regression_step(likelihood, point)
        for stride in (1.0, 0.25, 0.05):
            trial = _better(
                likelihood, point, point.parameters._replace(factor=factor + stride * move)
            )
            if trial is not point:
                point = trial
                break
    point = _weighted_gls_step(likelihood, point)
    if size := point.parameters.theta.size:
        point = quasi_newton(likelihood, point, 0.0, _INNER_STEPS, moving=slice(-size, None)).point
    return point


def ecme_cycle(likelihood: Likelihood, point: Point) -> Point:
    """Only the scales are missing: beta by weighted GLS, the rest by the likelihood itself."""
    point = _weighted_gls_step(likelihood, point)
    others = slice(0 if likelihood.profiled else len(point.parameters.beta), None)
    return quasi_newton(likelihood, point, 0.0, _INNER_STEPS, moving=others).point


def run_em(
    cycle: Cycle, likelihood: Likelihood, point: Point, tol: float, max_iter: int, on_step: OnStep
) -> Outcome:
    """Cycle until the test of the default solver is met.

    After every two cycles, Varadhan and Roland's squared extrapolation is kept if it is better.
    """
    trail, longest = [point], 4.0
    for n_iter in range(1, max_iter + 1):
        before, point = point, cycle(likelihood, point)
        trail.append(point)
        if len(trail) == 3:
            point, longest = _extrapolate(cycle, likelihood, trail, longest)
            trail = [point]
        on_step(point.loglik)
        gain = point.loglik - before.loglik
        if gain <= 10 * max(tol, 1e-13 * abs(point.loglik)):
            gradient, curvature = likelihood.derivatives(point)
            slope = float(np.linalg.norm(gradient @ natural_axes(curvature())))
            stalled = gain <= 0
            if (converged := is_flat(slope, point.loglik, tol, stalled)) or stalled:
                return Outcome(point, n_iter, converged)
    return Outcome(point, max_iter, False)


def _better(likelihood: Likelihood, point: Point, parameters: Parameters) -> Point:
    trial = likelihood.at(parameters)
    return trial if trial.loglik >= point.loglik else point


def _weighted_gls_step(likelihood: Likelihood, point: Point) -> Point:
    """beta = (sum w X'V^-1 X)^-1 sum w X'V^-1 y, with each group's weight w = E[1/s | y]."""
    if likelihood.profiled:
        return point
    axes = natural_axes(likelihood.beta_curvature(point))
    beta = point.parameters.beta + axes @ (point.by_beta @ axes)
    return _better(likelihood, point, point.parameters._replace(beta=beta))


def _moment_step(likelihood: Likelihood, point: Point) -> Parameters:
    """D = mean E[uu'/s], sigma^2 = sum E[e'e/s] / n, and beta from the regression of y - Zu."""
    beta, factor, log_sigma, theta = point.parameters
    groups, weights = point.groups, point.marginal.weights
    inner = 2 * factor.T @ point.by_covariance @ factor
    by_log_sigma = point.by_log_sigma - inner.trace()  # with D held fixed
    growth = np.sqrt(max(1 + by_log_sigma / groups.sizes.sum(), 1e-16))
    moments = (np.eye(len(factor)) + inner / len(groups.sizes)) * (
        likelihood.entries | likelihood.entries.T
    )
    factor = factor @ np.linalg.cholesky(moments + 1e-15 * np.eye(len(factor))) / growth
    if not likelihood.profiled:
        axes = natural_axes(
            groups.cross_products(np.eye(len(factor))[:, :, None] * weights, weights)
        )
        beta = beta + point.parameters.sigma**2 * axes @ (point.by_beta @ axes)
    return Parameters(beta, factor, log_sigma + np.log(growth), theta)


def _regression_step(likelihood: Likelihood, point: Point) -> Array:
    factor, effects, (rows, columns) = (
        point.parameters.factor,
        point.groups.effects,
        np.nonzero(likelihood.entries),
    )
    moments = (
        2 * np.einsum("ca,cdg,db->abg", factor, point.by_group, factor)
        + np.eye(len(factor))[:, :, None]
    )
    gram = times(transposed(effects), effects)
    axes = natural_axes((gram[np.ix_(rows, rows)] * moments[np.ix_(columns, columns)]).sum(axis=2))
    move = np.zeros(factor.shape)
    move[rows, columns] = axes @ ((2 * point.by_covariance @ factor)[rows, columns] @ axes)
    return move


def _extrapolate(
    cycle: Cycle, likelihood: Likelihood, trail: list[Point], longest: float
) -> tuple[Point, float]:
    first, second, third = (likelihood.pack(point.parameters) for point in trail)
    speed, change = second - first, third - 2 * second + first
    stride = min(longest, float(np.linalg.norm(speed) / (np.linalg.norm(change) or np.inf)))
    if stride <= 1:
        return trail[-1], longest
    ahead = likelihood.unpack(first + 2 * stride * speed + stride**2 * change, trail[-1].parameters)
    try:
        with np.errstate(all="ignore"):
            trial = cycle(likelihood, likelihood.at(ahead))
    except np.linalg.LinAlgError:
        return trail[-1], 4.0
    if trial.loglik >= trail[-1].loglik:
        return trial, longest * (4 if stride == longest else 1)
    return trail[-1], max(4.0, stride / 4)
