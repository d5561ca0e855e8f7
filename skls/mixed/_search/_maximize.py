"""From the starts to the maximum: which points to climb from, and when a climb has ended."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import Array, OnStep, Optimum, is_flat
from .._problem import Search
from ._boundary import nullity
from ._em import CYCLES, em_step
from ._interface import Derivatives, MixedLikelihood, Own, Parameters, Point
from ._newton import NewtonStep, Secants, line_search, newton_step, rounding_of, try_point

SOLVERS = ("auto", *CYCLES)
_OFF_ZERO = 0.01  # added to the variances of a start, as EM cannot leave zero
_MOST_ERROR = 1e-4  # of a log-likelihood that is still called converged
_TRIAL = 50  # iterations, after which a climb that trails an earlier one is given up
_AT_KINKS = 25  # Newton steps, which would zigzag across a kink for as long as they may


class SearchSettings(NamedTuple):
    """How to climb. `on_step` is told each log-likelihood."""

    solver: str
    tol: float
    max_iter: int
    on_step: OnStep = lambda loglik: None

    def at_most(self, max_iter: int) -> "SearchSettings":
        """With no more iterations than these."""
        return self._replace(max_iter=min(self.max_iter, max_iter))


def maximize(
    likelihood: MixedLikelihood[Own], settings: SearchSettings, start: Parameters | None = None
) -> tuple[Own, Search]:
    """The highest maximum that is found, or the one next to `start`."""
    errors = likelihood.errors
    if start is None and errors is not None and errors.has_several_maxima:
        return _with_restarts(likelihood, settings)
    if start is not None and settings.solver != "auto":
        start = _off_zero(start)
    return iterate(likelihood, first_point(likelihood, start), settings)


def iterate(
    likelihood: MixedLikelihood[Own], point: Point, settings: SearchSettings
) -> tuple[Own, Search]:
    """Climb until a Newton step promises less than `tol`, whichever solver makes the steps."""
    solver, tol, max_iter, on_step = settings
    secants = Secants(likelihood.short_step)
    derivatives, path, stalled = likelihood.derivatives(point), [point.loglik], False
    on_step(point.loglik)
    while True:
        step = newton_step(derivatives, secants)
        converged = is_flat(np.sqrt(2 * max(step.promise, 0)), point.loglik, tol, stalled)
        converged |= stalled and step.promise < min(point.error, _MOST_ERROR)
        if converged or stalled or len(path) > max_iter:
            break
        point = line_search(derivatives, step) if solver == "auto" else em_step(solver, derivatives)
        del derivatives  # its dense arrays need not outlive the step
        derivatives, stalled = likelihood.derivatives(point), not point.loglik > path[-1]
        if stalled and secants.pairs and solver == "auto":  # they may have misled it
            secants, stalled = Secants(likelihood.short_step), False
        path.append(point.loglik)
        on_step(point.loglik)
    if (end := _on_boundary(derivatives, step)) is not None:
        derivatives, path[-1] = likelihood.derivatives(end), end.loglik
    name = likelihood.method if solver == "auto" else solver
    return derivatives, Search(name, path, max(len(path) - 1, 1), converged)


def first_point(likelihood: MixedLikelihood[Any], start: Parameters | None = None) -> Point:
    """At the G and theta of `start`, or else at the likeliest of the structures' starts."""
    pilot, thetas = likelihood.pilot, likelihood.starts()
    if start is not None:
        return _handed_over(likelihood, pilot.at(start))
    points = (pilot.at(Parameters(pilot.guess(theta), theta)) for theta in thetas)
    if len(thetas) == 1 and pilot is likelihood:
        return next(points)
    # A serial correlation and the effects can mimic each other, so rival starts take two steps.
    ends = (_after_steps(pilot, point, min(len(thetas), 2)) for point in points)
    return likelihood.at(_off_zero(max(ends, key=lambda point: point.loglik)))


def _with_restarts(
    likelihood: MixedLikelihood[Own], settings: SearchSettings
) -> tuple[Own, Search]:
    """For structures whose likelihood has several maxima. They choose where to climb from.

    A long range and the random effects can mimic each other. So each start is judged with small
    effects, with moderate ones, and with those that suit the first start, of the shortest range.
    """
    pilot, errors = likelihood.pilot, likelihood.errors
    assert errors is not None
    first = errors.starts()[0]
    moderate = pilot.guess(first)
    covariances = [moderate]
    if moderate.size:
        suited = _after_steps(pilot, pilot.at(Parameters(moderate, first)), 3).covariance
        covariances = [moderate / 100, moderate, suited + moderate / 100]
    if errors.has_kinks and settings.solver == "auto":
        settings = settings.at_most(_AT_KINKS)
    ends: dict[bytes, tuple[Point, Search]] = {}

    def start_at(theta: Array) -> Point:
        points = (pilot.at(Parameters(covariance, theta)) for covariance in covariances)
        return max(points, key=lambda point: point.loglik)

    def loglik(theta: Array) -> float:
        try:
            return start_at(theta).loglik
        except np.linalg.LinAlgError:
            return -np.inf

    def climb_with(theta: Array, allowed: SearchSettings) -> tuple[Point, Search]:
        end, search = iterate(likelihood, _handed_over(likelihood, start_at(theta)), allowed)
        return end.point, search

    def climb(theta: Array) -> Optimum:
        point, search = climb_with(theta, settings.at_most(_TRIAL))
        is_cut_short = not search.converged and _TRIAL <= search.n_iter < settings.max_iter
        if is_cut_short and all(point.loglik > end.loglik for end, _ in ends.values()):
            point, search = climb_with(theta, settings)
        ends[point.theta.tobytes()] = point, search
        return Optimum(point.theta, point.loglik, search.n_iter, search.converged)

    best = errors.search(loglik, climb)
    point, search = ends[best.x.tobytes()]
    return likelihood.derivatives(point), search._replace(converged=best.converged)


def _after_steps(likelihood: MixedLikelihood[Any], point: Point, count: int) -> Point:
    """After a few Newton steps, which give a guessed G its right size."""
    for _ in range(count if likelihood.layout.width else 0):
        derivatives = likelihood.derivatives(point)
        point = line_search(derivatives, newton_step(derivatives))
    return point


def _handed_over(likelihood: MixedLikelihood[Any], point: Point) -> Point:
    """A point of the pilot, as one of the likelihood itself."""
    return point if likelihood.pilot is likelihood else likelihood.at(point)


def _off_zero(start: Parameters) -> Parameters:
    return start.changed(covariance=start.covariance + _OFF_ZERO * np.eye(len(start.covariance)))


def _on_boundary(derivatives: Derivatives, step: NewtonStep) -> Point | None:
    """A solver may only approach a variance of zero. Take the last step to it, if that is free."""
    likelihood, point = derivatives.likelihood, derivatives.point
    layout = likelihood.layout
    zeros = nullity(point.covariance + layout.matrix(step.move[: layout.n_entries]))
    if not zeros or zeros <= nullity(point.covariance):
        return None
    trial = try_point(likelihood, layout.moved(point, step.move))
    return None if trial is None or trial.loglik < point.loglik - rounding_of(point) else trial
