"""From the summaries to everything that the estimator reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import Source
from .._runtime import Array, OnStep
from ..inference._internal import Equation, Terms, sandwich_root
from . import _statistics
from ._iteration import Iteration
from ._reduce import Layout, Summaries
from ._restricted import Restricted, restrict
from ._sigma import SigmaEstimator, known_root
from ._support import (
    adding_up_doubt,
    check_equations,
    check_full_sigma,
    check_singular_sigma,
    collapse_doubt,
)
from ._system import System


@dataclass(frozen=True)
class Options:
    """The estimator's parameters."""

    equations: Any
    fit_intercept: bool
    method: str
    solver: str
    sigma: Any
    sigma_structure: str
    shrinkage: float
    dof_correction: str | None
    restrictions: Any
    missing: str
    ar_order: int
    ar_structure: str
    cov_type: str
    max_iter: int
    tol: float
    verbose: bool


class SystemFit:
    """Solves the system on construction, and then answers questions about the result."""

    def __init__(
        self, summaries: Summaries, layout: Layout, terms: Terms, options: Options, on_step: OnStep
    ) -> None:
        self.layout, self.options = layout, options
        self.system = system = System(
            summaries, layout, terms.targets, terms.intercept, options.ar_order
        )
        full = options.sigma is None and options.sigma_structure == "full" and not options.shrinkage
        if full:
            check_full_sigma(system, terms.intercept)
        # With all columns in every equation the fit is least squares, which has a shortest answer.
        if options.equations is not None or options.restrictions or len(system.pieces) > 1:
            check_equations(system, terms.targets)
        self.restricted = Restricted(np.zeros(len(system.owner)))
        if options.restrictions:
            self.restricted = restrict(system, *terms.matrix(options.restrictions))
        self.estimator = SigmaEstimator(
            system, options.sigma_structure, options.shrinkage, options.tol, options.max_iter
        )
        self.iteration = self._iteration(terms.targets)
        iterated = options.method == "iterated"
        self.step, self.n_iter = self.iteration.run(
            options.max_iter if iterated else 1, options.tol, on_step
        )
        if full:
            check_singular_sigma(system, layout, self.step, bool(options.restrictions))
        self.doubt = ""
        if full and iterated:
            self.doubt = collapse_doubt(system, self.step, self.restricted.fixed, terms)
        elif full and not self.is_singular:
            self.doubt = adding_up_doubt(system, summaries, layout)
        self.converged = bool(
            self.estimator.converged and not (iterated and self.step.change > options.tol)
        )
        free = self.restricted.free
        self.rank = len(system.owner) if free is None else free.shape[1]
        self.df = int(system.counts.sum() - self.rank)

    def equations(self, source: Source) -> list[Equation]:
        """The coefficients with their covariance, which for HC0 takes a pass over `source`."""
        system, fixed, root = self.system, self.restricted.fixed, self.step.root
        if self.options.cov_type == "HC0":
            scores = _statistics.Meat(system, self.step, self.layout, self.options.missing == "use")
            meat: Array = source.reduce(scores, lambda first, second: first + second)
            root = sandwich_root(root @ root.T, meat)
        equations, first = [], 0
        for g, design in enumerate(system.designs):
            values, own = (
                system.parameters(g, self.step.theta),
                design.parameters(root[system.block(g)]),
            )
            if fixed is not None:
                own[fixed[first : first + len(values)]] = 0
            first += len(values)
            # As in systemfit, restrictions pool the equations' degrees of freedom.
            df = system.counts[g] - system.ranks[g] if fixed is None else self.df
            loading = np.array([system.units[g] if df > 0 else np.nan])
            equations.append(Equation.of(design, self.layout.columns[g], values, own, loading, df))
        return equations

    def innovations(self, theta: Array) -> list[Array]:
        """Of each piece, under the final autoregression."""
        return self.iteration.innovations(self.system.residuals(theta), self.step.filters)

    def goodness(self, final: list[Array]) -> tuple[float, float]:
        """The log-likelihood and McElroy's R2, with sigma taken from the final innovations."""
        likely, correction = self.estimator(final, None), self.options.dof_correction
        loglik = _statistics.loglik(self.system, final, likely)
        try:
            corrected = self.estimator(final, correction) if correction else likely
        except ValueError:  # "max" can make it indefinite, though the fit's own sigma was not
            return loglik, np.nan
        return loglik, _statistics.mcelroy_r2(self.system, final, self.step.filters, corrected)

    @property
    def n_parameters(self) -> int:
        """In the coefficients, in sigma and in the autoregression."""
        options, size = self.options, len(self.system.counts)
        rank = max(len(factor.noisy) for factor in self.step.factors) if self.is_singular else size
        in_sigma = rank * (rank + 1) // 2 if options.sigma_structure == "full" else size
        per_lag = size**2 if options.ar_structure == "full" else size
        return self.rank + in_sigma + options.ar_order * per_lag

    @property
    def is_singular(self) -> bool:
        """Whether the last solve had a singular sigma."""
        return any(factor.exact.size for factor in self.step.factors)

    def _iteration(self, targets: list[str]) -> Iteration:
        options, known = self.options, None
        if options.sigma is not None:
            known = known_root(options.sigma, targets) / self.system.units[:, None]

        def sigma(innovations: list[Array]) -> Array:
            return self.estimator(innovations, options.dof_correction) if known is None else known

        return Iteration(
            self.system,
            self.restricted,
            sigma,
            known is not None,
            options.solver,
            options.ar_structure,
        )
