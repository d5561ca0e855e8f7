"""The solvers: Newton steps with the average information, and two EM algorithms."""

from collections import deque

import numpy as np

from ..._runtime import EPS, Array, OnStep, is_flat
from .._problem import MixedProblem, Search
from .._several_factors import (
    Derivatives,
    EffectLayout,
    FactorLikelihood,
    FactorPoint,
    weighted_beta,
)
from ._em import ecm_step
from ._steps import Step, climb, moved, propose, vector_of

SOLVERS = ("auto", "ecm", "ecme")


def maximize_factors(
    likelihood: FactorLikelihood, point: FactorPoint, problem: MixedProblem, on_step: OnStep
) -> tuple[Derivatives, Search]:
    """Iterate until a Newton step promises less than `tol`, whichever solver makes the steps."""
    name = "average-information" if problem.solver == "auto" else problem.solver
    path, stalled, last = [point.loglik], False, None
    secants: deque[tuple[Array, Array]] = deque(maxlen=4)
    on_step(point.loglik)
    while True:
        derivatives = Derivatives(likelihood, point)
        if last is not None and last[1].promise < 1:
            secants.append(
                (vector_of(likelihood, point) - last[0], last[1].gradient - derivatives.gradient)
            )
        step = propose(derivatives, secants)
        converged = is_flat(np.sqrt(2 * max(step.promise, 0)), point.loglik, problem.tol, stalled)
        if converged or stalled or len(path) > problem.max_iter:
            derivatives = _onto_boundary(derivatives, step)
            path[-1] = derivatives.point.loglik
            return derivatives, Search(name, path, max(len(path) - 1, 1), converged)
        last = vector_of(likelihood, point), step
        if problem.solver == "ecm":
            point = ecm_step(derivatives)
        elif problem.solver == "ecme":
            point = _ecme_step(derivatives)
        else:
            point = climb(derivatives, step)
        stalled = not point.loglik > path[-1]
        if stalled and secants and problem.solver == "auto":
            secants.clear()
            stalled, last = False, None
        path.append(point.loglik)
        on_step(point.loglik)
        del derivatives  # its dense arrays need not outlive the step


def _ecme_step(derivatives: Derivatives) -> FactorPoint:
    """Only the scales are missing: beta by weighted GLS, the variances by the likelihood itself."""
    likelihood, point = derivatives.likelihood, derivatives.point
    beta = None if point.scales is None else weighted_beta(*point.scales)
    derivatives = Derivatives(likelihood, likelihood.at(point.covariance, point.theta, beta))
    return climb(derivatives, propose(derivatives), derivatives.point.beta)


def _onto_boundary(derivatives: Derivatives, step: Step) -> Derivatives:
    """A solver may only approach a variance of zero. Set it to zero if that costs nothing."""
    likelihood, point, layout = derivatives.likelihood, derivatives.point, derivatives.layout
    target = point.covariance + layout.matrix(step.move[: len(layout.lower[0])])
    if nullity(layout, target) <= nullity(layout, point.covariance):
        return derivatives
    trial = moved(likelihood, point, step.move)
    if trial is None or trial.loglik < point.loglik - 64 * EPS * abs(point.loglik):
        return derivatives
    return Derivatives(likelihood, trial)


def nullity(layout: EffectLayout, covariance: Array) -> int:
    """How many eigenvalues of G are zero to rounding."""
    spectra = [np.linalg.eigvalsh(covariance[block, block]) for block in layout.blocks]
    return sum(int((values < 1e-12 * max(values[-1], 1.0)).sum()) for values in spectra)
