"""The two EM algorithms. No step lowers the likelihood.

By Fisher's identity the score equals that of the expected complete-data likelihood, so each M-step
is written in terms of the score, which is the E-step.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..._runtime import Array, natural_axes
from ._boundary import semidefinite
from ._interface import Derivatives, Parameters, Point
from ._newton import NewtonStep, line_search, newton_step, try_point

Cycle = Callable[[Derivatives], Point]


def ecm_cycle(derivatives: Derivatives) -> Point:
    """Effects and scales are missing. Closed forms give G and sigma.

    A second CM step takes the standardised effects as missing, and regresses on them for the root
    of G (Meng and van Dyk's alternating scheme). Without it a variance would never reach zero.
    A third takes only the scales as missing, for beta, which would crawl if large effects were
    missing too. The structures have no closed form, and take a Newton step.
    """
    likelihood = derivatives.likelihood
    own = slice(likelihood.layout.n_entries, _n_variances(derivatives) - 1)
    moves_beta = len(derivatives.score) > _n_variances(derivatives)
    point = _first_better(derivatives, [moment_step(derivatives)])
    if likelihood.layout.width:
        derivatives = likelihood.derivatives(point)
        change = regression_step(derivatives)
        roots = (point.root + stride * change for stride in (1.0, 0.25, 0.05))
        point = _first_better(derivatives, (point.changed(covariance=L @ L.T) for L in roots))
    if moves_beta:
        derivatives = likelihood.derivatives(point)
        if (beta := derivatives.weighted_beta()) is not None:
            point = _first_better(derivatives, [point.changed(beta=beta)])
    if point.theta.size:
        derivatives = likelihood.derivatives(point)
        axes, move = natural_axes(derivatives.information()[own, own]), np.zeros(own.stop)
        move[own] = axes @ (derivatives.score[own] @ axes)
        point = line_search(derivatives, NewtonStep(move, 0.0))
    return point


def ecme_cycle(derivatives: Derivatives) -> Point:
    """Only the scales are missing: beta by weighted GLS, the rest by the likelihood itself."""
    likelihood, beta = derivatives.likelihood, derivatives.weighted_beta()
    if beta is not None:
        point = _first_better(derivatives, [derivatives.point.changed(beta=beta)], hold_beta=True)
        derivatives = likelihood.derivatives(point)
    step = newton_step(derivatives, size=_n_variances(derivatives))
    return line_search(derivatives, step, hold_beta=beta is not None)


CYCLES: dict[str, Cycle] = {"ecm": ecm_cycle, "ecme": ecme_cycle}


def em_step(solver: str, derivatives: Derivatives) -> Point:
    """One iteration of either algorithm."""
    point = _extrapolated(CYCLES[solver], derivatives)
    moves_beta = len(derivatives.score) > _n_variances(derivatives)
    if solver == "ecm" or moves_beta or derivatives.weighted_beta() is None:
        return point
    # The test of convergence sees only the score, so a beta outside it must not lag behind.
    return max(point, derivatives.likelihood.at(point), key=lambda each: each.loglik)


def _extrapolated(cycle: Cycle, derivatives: Derivatives) -> Point:
    """Two cycles, and Varadhan and Roland's squared extrapolation of them if it is better."""
    likelihood, layout, start = (
        derivatives.likelihood,
        derivatives.likelihood.layout,
        derivatives.point,
    )
    second = cycle(derivatives)
    third = cycle(likelihood.derivatives(second))
    first, middle, last = (layout.vector(point) for point in (start, second, third))
    speed, change, size = middle - first, last - 2 * middle + first, len(derivatives.score)
    stride = float(np.linalg.norm(speed[:size]) / (np.linalg.norm(change[:size]) or np.inf))
    stride = min(stride, 1e4)
    while stride > 1.2:
        ahead = layout.moved(start, (2 * stride * speed + stride**2 * change)[:size])
        # EM cannot leave a variance of zero, so stop short of it.
        covariance = semidefinite(layout, ahead.covariance) * 0.99 + third.covariance * 0.01
        trial = try_point(likelihood, ahead.changed(covariance=covariance))
        if trial is not None:
            try:
                with np.errstate(all="ignore"):
                    trial = cycle(likelihood.derivatives(trial))
            except np.linalg.LinAlgError:  # so far ahead that the derivatives overflow
                return third
            if trial.loglik >= third.loglik:
                return trial
        stride = stride**0.5
    return third


def moment_step(derivatives: Derivatives) -> Parameters:
    """sigma^2 G is the mean of E[uu'/s | y] over the levels, and sigma^2 that of E[e^2/s | y].

    In units of the present sigma^2, these are G + 2 G (dl/dG) G / levels, and 1 + (dl/dlog sigma
    - 2 tr(G dl/dG)) / n.
    """
    likelihood, point, slope = derivatives.likelihood, derivatives.point, derivatives.slope
    covariance, place = point.covariance, _n_variances(derivatives) - 1
    by_log_sigma = derivatives.score[place] if place < len(derivatives.score) else 0.0
    growth = max(1 + (by_log_sigma - 2 * np.vdot(covariance, slope)) / likelihood.n_rows, 1e-3)
    effects = covariance + 2 * covariance @ slope @ covariance / likelihood.layout.levels
    return point.changed(covariance=effects / growth, sigma=point.sigma * growth**0.5)


def regression_step(derivatives: Derivatives) -> Array:
    """The change of L, when y is regressed on z v' for the missing effects Lv."""
    root = derivatives.point.root
    change, score = np.zeros(root.shape), 2 * derivatives.slope @ root
    for block in derivatives.likelihood.layout.blocks:
        q = block.stop - block.start
        gram = derivatives.effect_products(block).transpose(0, 2, 1, 3).reshape(q * q, q * q)
        axes = natural_axes(gram)
        change[block, block] = (axes @ (score[block, block].ravel() @ axes)).reshape(q, q)
    return change


def _n_variances(derivatives: Derivatives) -> int:
    """How many parameters come before beta."""
    return derivatives.likelihood.layout.n_entries + len(derivatives.point.theta) + 1


def _first_better(
    derivatives: Derivatives, candidates: Iterable[Parameters], hold_beta: bool = False
) -> Point:
    for parameters in candidates:
        trial = try_point(derivatives.likelihood, parameters, hold_beta)
        if trial is not None and trial.loglik >= derivatives.point.loglik:
            return trial
    return derivatives.point
