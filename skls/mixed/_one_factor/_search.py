"""Start a solver, and settle what solvers cannot see: cusps and the boundary of D."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime import EPS, OnStep
from .._families import Laplace, Parameters
from ._em import ecm_cycle, ecme_cycle, run_em
from ._likelihood import Likelihood, Point, information
from ._newton import Outcome, quasi_newton
from ._start import improve_by_scoring, lower_root

SOLVERS: dict[str, Callable[..., Outcome]] = {
    "auto": quasi_newton,
    "ecm": partial(run_em, ecm_cycle),
    "ecme": partial(run_em, ecme_cycle),
}
_BURST = 60  # iterations after which the Laplace family is checked for cusps


def search(
    likelihood: Likelihood,
    start: Parameters,
    solver: str,
    tol: float,
    max_iter: int,
    on_step: OnStep,
) -> Outcome:
    """Maximise the likelihood."""
    likelihood.profiled |= solver == "auto" and likelihood.is_normal
    if solver == "auto" and likelihood.entries.size and not start.theta.size:
        start = improve_by_scoring(likelihood, start)
    has_cusps = isinstance(likelihood.family, Laplace) and start.beta.size > 0
    likelihood.profiled |= has_cusps and likelihood.data(start.theta)[0].sizes.min() == 1
    point, n_iter, converged = likelihood.at(start), 0, False
    on_step(point.loglik)
    while n_iter < max_iter:
        watching = has_cusps and not likelihood.profiled
        allowed = min(_BURST if watching else max_iter, max_iter - n_iter)
        point, used, converged = SOLVERS[solver](likelihood, point, tol, allowed, on_step)
        n_iter += max(used, 1)
        if watching and point.marginal.nearest < (1e-8 if converged else 1e-3):
            likelihood.profiled = True
            point, converged = likelihood.at(point.parameters), False
        elif converged or used < allowed:
            if (inside := _leave_saddle(likelihood, point, tol)) is None:
                break
            point, converged = inside, False
    return Outcome(_onto_boundary(likelihood, point), n_iter, converged)


def _leave_saddle(likelihood: Likelihood, point: Point, tol: float) -> Point | None:
    """At a singular factor the gradient vanishes even if more variance would be better."""
    factor, entries = point.parameters.factor, likelihood.entries
    if not entries.size:
        return None
    values, vectors = np.linalg.eigh(point.by_covariance * (entries | entries.T))
    rise, direction = values[-1], vectors[:, -1]
    curvature = information(point.groups, point.geometry, np.outer(direction, direction)[None])[
        0, 0
    ]
    enough = max(10 * tol, 1e-7, 1e3 * EPS * abs(point.loglik))
    if rise > 0 and rise**2 / (2 * curvature) > enough:
        for share in (1.0, 0.1):
            wider = lower_root(
                np.column_stack([factor, direction * np.sqrt(share * rise / curvature)])
            )
            trial = likelihood.at(point.parameters._replace(factor=wider * entries))
            if trial.loglik > point.loglik + enough / 10:
                return trial
    return None


def _onto_boundary(likelihood: Likelihood, point: Point) -> Point:
    """Solvers only approach a variance of zero. Set it to zero if that costs nothing."""
    factor = point.parameters.factor
    left, values = np.eye(len(factor)), np.abs(factor.diagonal())
    if np.tril(likelihood.entries, -1).any():
        left, values, _ = np.linalg.svd(factor)
    for j in np.argsort(values):
        if values[j] > 0.1:
            break
        values[j] = 0
        trial = likelihood.at(
            point.parameters._replace(factor=lower_root(left * values) * likelihood.entries)
        )
        if trial.loglik < point.loglik - 64 * EPS * abs(point.loglik):
            break
        point = trial
    return point
