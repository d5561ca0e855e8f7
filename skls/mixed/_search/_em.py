"""EM for variance components: the random effects are the missing data."""

import numpy as np

from ..._runtime import Array, natural_axes
from .._several_factors import Derivatives, FactorLikelihood, FactorPoint
from ._boundary import without_small
from ._steps import Step, climb, moved, vector_of


def em_covariance(derivatives: Derivatives) -> Array:
    """G after one EM step: the mean over the levels of E[uu' | y], over E[e'e | y] / n.

    By Fisher's identity these are G + 2 G (dl/dG) G / levels, and 1 - 2 tr(G dl/dG) / n for the
    errors, as sigma is at its best.
    """
    covariance, slope = derivatives.point.covariance, derivatives.slope
    errors = 1 - 2 * np.vdot(covariance, slope) / derivatives.likelihood.n_rows
    effects = covariance + 2 * covariance @ slope @ covariance / derivatives.layout.levels
    return effects / max(errors, 1e-3)


def ecm_step(derivatives: Derivatives) -> FactorPoint:
    """Two cycles, and Varadhan and Roland's squared extrapolation of them if it is better."""
    likelihood, start = derivatives.likelihood, derivatives.point
    second = _cycle(derivatives)
    third = _cycle(Derivatives(likelihood, second))
    first, middle, last = (vector_of(likelihood, point) for point in (start, second, third))
    speed, change = middle - first, last - 2 * middle + first
    stride = min(float(np.linalg.norm(speed) / (np.linalg.norm(change) or np.inf)), 1e4)
    while stride > 1.2:
        target = first + 2 * stride * speed + stride**2 * change
        # EM cannot leave a variance of zero, so stop short of it.
        covariance = likelihood.layout.matrix(target[: len(likelihood.layout.lower[0])])
        covariance = without_small(likelihood.layout, covariance) * 0.99 + third.covariance * 0.01
        target[: len(likelihood.layout.lower[0])] = covariance[likelihood.layout.lower]
        trial = moved(likelihood, start, target - first)
        if (
            trial is not None
            and (trial := _cycle(Derivatives(likelihood, trial))).loglik >= third.loglik
        ):
            return trial
        stride = stride**0.5
    return third


def _cycle(derivatives: Derivatives) -> FactorPoint:
    """The EM step, a regression on the standardised effects, and a step in the structures."""
    likelihood, point, layout = derivatives.likelihood, derivatives.point, derivatives.layout
    point = _better(likelihood, point, [em_covariance(derivatives)])
    change = _regression_step(Derivatives(likelihood, point))
    roots = [point.root + stride * change for stride in (1.0, 0.25, 0.05)]
    point = _better(likelihood, point, [root @ root.T for root in roots])
    if not point.theta.size:
        return point
    derivatives, own = Derivatives(likelihood, point), slice(len(layout.lower[0]), None)
    move = np.zeros(len(derivatives.gradient))
    move[own] = np.linalg.solve(derivatives.curvature()[own, own], derivatives.gradient[own])
    return climb(derivatives, Step(move, 0.0, derivatives.gradient))


def _better(
    likelihood: FactorLikelihood, point: FactorPoint, covariances: list[Array]
) -> FactorPoint:
    for covariance in covariances:
        move = np.r_[(covariance - point.covariance)[likelihood.layout.lower], 0 * point.theta]
        trial = moved(likelihood, point, move)
        if trial is not None and trial.loglik >= point.loglik:
            return trial
    return point


def _regression_step(derivatives: Derivatives) -> Array:
    """With b missing, y is a regression on z b' for the root of G. This step can approach zero
    fast.
    """
    point, layout = derivatives.point, derivatives.layout
    change, gradient = np.zeros(layout.mask.shape), 2 * derivatives.slope @ point.root
    for block in layout.blocks:
        z, q = point.white.z[:, block], block.stop - block.start
        effects = derivatives.effects[layout.pattern.slots[:, block]]
        moments = (
            point.cholesky.inverse_blocks(np.arange(len(z)), block)
            + effects[:, :, None] * effects[:, None]
        )
        squares = (z[:, :, None] * z[:, None]).reshape(len(z), q * q)
        normal = (squares.T @ moments.reshape(len(z), q * q)).reshape(q, q, q, q)
        axes = natural_axes(normal.transpose(0, 2, 1, 3).reshape(q * q, q * q))
        change[block, block] = (axes @ (gradient[block, block].ravel() @ axes)).reshape(q, q)
    return change
