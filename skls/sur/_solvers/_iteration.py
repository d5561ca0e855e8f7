"""Feasible generalized least squares: alternate between sigma and the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array, OnStep, column_norms, norm
from ...linalg import InconsistentModelError
from ...linalg._internal import Estimate, NoiseFactor
from .._errors import estimate_filters, estimate_tied_filters, filtered, piece_factors
from .._system import Restricted, System
from ._gqr import solve_gqr
from ._problem import StepProblem
from ._whitening import solve_cholesky, solve_qr

SOLVERS: dict[str, Callable[[StepProblem], Estimate]] = {
    "cholesky": solve_cholesky,
    "qr": solve_qr,
    "gqr": solve_gqr,
}
#: Condition of the residual correlation's factor up to which Zellner's equations keep ten digits.
SAFE_CONDITION = 1e3
_CONSISTENCY_TOL = 1e-8


@dataclass(frozen=True)
class Iterate:
    """The state after one solve, with what that solve used."""

    theta: Array
    root: Array  # of theta's covariance; without columns if the system is multivariate
    sigma_root: Array
    filters: Array
    factors: list[NoiseFactor]
    solver: str
    change: float
    settled: Array  # the unrestricted equations without any error

    @property
    def is_singular(self) -> bool:
        """Whether sigma is."""
        return any(factor.exact.size for factor in self.factors)

    @property
    def sigma_rank(self) -> int:
        """The largest of any piece's part of sigma."""
        return max(len(factor.noisy) for factor in self.factors)

    @property
    def is_nearly_singular(self) -> bool:
        """Whether sigma is singular, or iterating has all but made it so."""
        return any(factor.exact.size or factor.condition >= 1e5 for factor in self.factors)


@dataclass(frozen=True)
class Iteration:
    """`sigma` maps each piece's innovations to a root of sigma."""

    system: System
    restricted: Restricted
    sigma: Callable[[list[Array]], Array]
    sigma_is_known: bool
    solver: str
    ar_structure: str
    ties: Array | None  # a column for each set of equations with one autoregression

    def run(self, max_iter: int, tol: float, on_step: OnStep) -> tuple[Iterate, int]:
        """Step until theta, in units of the residuals' length, changes by `tol` or less."""
        step, n_iter = self._step(None), 1
        on_step(step.change)
        while n_iter < max_iter and step.change > tol:
            step, n_iter = self._step(step), n_iter + 1
            on_step(step.change)
        return step, n_iter

    def innovations(self, residuals: list[Array], filters: Array) -> list[Array]:
        """Of each piece, for its own equations."""
        return [
            filtered(r, filters, piece.equations) for r, piece in zip(residuals, self.system.pieces)
        ]

    def _step(self, last: Iterate | None) -> Iterate:
        system, free = self.system, self.restricted.free
        theta = self.restricted.start if last is None else last.theta
        residuals = system.residuals(theta)
        filters = self._filters(residuals[0], last)
        innovations = self.innovations(residuals, filters)
        sigma_root = self.sigma(innovations)

        # An unrestricted equation without any error is settled, whatever variance it is given.
        settled = system.exact & ~sigma_root.any(axis=1) & (free is None)
        stand_in = np.hstack([sigma_root, np.eye(len(settled))[:, settled]])
        factors = piece_factors(system, stand_in)
        solver = self._choose(factors)
        solve = _solve_multivariate if system.is_multivariate else SOLVERS[solver]
        found = solve(
            StepProblem(system, filters, system.to_explain(innovations, theta), factors, free)
        )
        self._check_consistent(found.violation)
        change = np.abs(
            found.values
            / np.maximum(1, column_norms(sigma_root.T) * system.counts**0.5)[system.owner]
        ).max(initial=0)
        if len(filters) > 1:
            change = np.inf if last is None else max(change, np.abs(filters - last.filters).max())
        # A step of rounding size would give a settled equation errors in the next one.
        moves = ~settled[system.owner]
        theta, root = theta + found.values * moves, found.root * moves[:, None]
        return Iterate(theta, root, sigma_root, filters, factors, solver, float(change), settled)

    def _filters(self, residuals: Array, last: Iterate | None) -> Array:
        """The autoregression, weighted by the last step's sigma."""
        factor = last.factors[0] if last is not None and len(last.filters) > 1 else None
        if self.ties is not None:
            whitener = None if factor is None else factor.whitener()
            return estimate_tied_filters(residuals, self.ties, whitener)
        whitener = None if factor is None or factor.exact.size else factor.whitener()
        return estimate_filters(residuals, self.ar_structure, whitener)

    def _choose(self, factors: list[NoiseFactor]) -> str:
        singular = any(factor.exact.size for factor in factors)
        if self.solver == "auto":
            safe = not singular and max(factor.condition for factor in factors) <= SAFE_CONDITION
            return "cholesky" if safe else "gqr"
        if singular and self.solver != "gqr":
            raise ValueError(
                f"sigma is singular, as when shares add up to one, and solver={self.solver!r} "
                "needs its inverse. Use solver='auto' or solver='gqr'."
            )
        return self.solver

    def _check_consistent(self, violation: float) -> None:
        """An estimated sigma is consistent with the residuals that it came from."""
        system = self.system
        allowed = norm((_CONSISTENCY_TOL * system.variation + 4 * system.noise) / system.units)
        if self.sigma_is_known and violation > allowed:
            raise InconsistentModelError(
                "The model is inconsistent: sigma is singular, which makes a combination of the "
                "equations exact, and no coefficients satisfy it. Check sigma and the restrictions."
            )


def _solve_multivariate(problem: StepProblem) -> Estimate:
    """What each solver comes to when the regressors are `I kron Q`, with orthonormal Q.

    The system's factor is then `C kron I` for sigma's factor C, which is at hand. It cancels from
    the step, so that is zero; and as the root of the step's covariance it is left unformed. With a
    singular sigma, the residuals must satisfy its exact relations.
    """
    size = len(problem.system.owner)
    violation = norm(problem.factors[0].constraints(problem.innovations[0].T))
    return Estimate(np.zeros(size), np.zeros((size, 0)), np.nan, float(violation))
