"""From the summaries to everything that the estimator reports."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runtime import Array, OnStep
from ..inference._internal import Equation, Meat, Terms
from ..linalg._internal import upper_triangle
from . import _statistics
from ._instrument_report import InstrumentReport
from ._instrumented import InstrumentedSystem
from ._instruments import Instruments
from ._iteration import Iteration
from ._reduce import Layout, Summaries
from ._restricted import Restricted, restrict
from ._shares import find_rounded_shares
from ._sigma import SigmaEstimator, known_root, piece_factors
from ._support import (
    adding_up_doubt,
    check_equations,
    check_full_sigma,
    check_singular_sigma,
    collapse_doubt,
    shortfall_doubt,
)
from ._system import System
from ._ties import ties_of_sigma, ties_of_targets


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
        self,
        summaries: Summaries,
        layout: Layout,
        terms: Terms,
        options: Options,
        instruments: list[Instruments],
        on_step: OnStep,
    ) -> None:
        self.layout, self.options = layout, options
        full = options.sigma is None and options.sigma_structure == "full" and not options.shrinkage
        shape = len(layout.used), len(terms.targets)
        self.shares = find_rounded_shares(summaries, *shape) if full else None
        if self.shares is not None:
            summaries = self.shares.exact_summaries(summaries, *shape)
        plain = not (options.restrictions or options.ar_order) and options.cov_type == "classical"
        system: System
        if instruments:
            system = InstrumentedSystem(summaries, layout, terms, instruments)
        else:
            system = System(
                summaries, layout, terms.targets, terms.intercepts, options.ar_order, plain
            )
        self.system = system
        if full:
            check_full_sigma(system)
        # With all columns in every equation the fit is least squares, which has a shortest answer.
        if options.equations is not None or options.restrictions or len(system.pieces) > 1:
            check_equations(system, terms.targets)
        self.restricted = Restricted(np.zeros(len(system.owner)))
        self.restrictions = None
        if options.restrictions:
            weights, values = terms.matrix(options.restrictions)
            self.restricted = restrict(system, weights, values)
            self.restrictions = np.column_stack([weights, values])
        self.equation_df = np.maximum(system.counts - system.ranks + self.restricted.within, 0)
        self.estimator = SigmaEstimator(
            system,
            self.equation_df,
            options.sigma_structure,
            options.shrinkage,
            options.tol,
            options.max_iter,
        )
        iterated = options.method == "iterated"
        self._iterate(self._iteration(terms.targets, full and iterated), on_step)
        if full:
            check_singular_sigma(system, self.step, bool(options.restrictions))
        self.doubts = [] if self.shares is None else [self.shares.message(terms.targets)]
        if full and iterated and not system.is_multivariate:
            self.doubts.append(collapse_doubt(system, self.step, self.restricted.fixed, terms))
            cause = self._hindrance()
            if cause and not (self.is_singular or instruments):
                self.doubts.append(shortfall_doubt(system, summaries, layout, cause))
        elif full and not self.is_singular:
            self.doubts.append(adding_up_doubt(system, summaries, layout))
        self.instrumented = None
        if isinstance(system, InstrumentedSystem):
            self.instrumented = InstrumentReport.of(
                system, terms, self.restricted, self.step.sigma_root, options.sigma is not None
            )
            self.doubts += self.instrumented.doubts
        self.converged = bool(
            self.estimator.converged and not (iterated and self.step.change > options.tol)
        )
        self.n_obs, self.rank = self._counts()
        self.df = self.n_obs - self.rank

    def equations(self, meat: Meat | None) -> list[Equation]:
        """The coefficients with their covariance, which is a sandwich if there is a `meat`."""
        system, fixed, root = self.system, self.restricted.fixed, self.step.root
        if system.is_multivariate:
            return self._multivariate_equations()
        if meat is not None:
            root = root @ root.T @ meat.root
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
            df = self.equation_df[g] if fixed is None else self.df
            if meat is not None and self.options.cov_type == "cluster" and df > 0:
                df = meat.df
            loading = np.array([system.units[g] if df > 0 else np.nan])
            equations.append(Equation.of(design, self.layout.columns[g], values, own, loading, df))
        return equations

    def innovations(self, theta: Array) -> list[Array]:
        """Of each piece, under the final autoregression."""
        return self.iteration.innovations(self.system.residuals(theta), self.step.filters)

    def goodness(self, final: list[Array]) -> tuple[float, float]:
        """The log-likelihood and McElroy's R2, with sigma taken from the final innovations."""
        likely, correction = self.estimator(final, None), self.options.dof_correction
        factors = piece_factors(self.system, likely)
        loglik = _statistics.loglik(self.system, final, likely, factors)
        try:
            if correction:
                factors = piece_factors(self.system, self.estimator(final, correction))
        except ValueError:  # "max" can make it indefinite, though the fit's own sigma was not
            return loglik, np.nan
        return loglik, _statistics.mcelroy_r2(self.system, final, self.step.filters, factors)

    @property
    def n_parameters(self) -> int:
        """In the coefficients, in sigma and in the autoregression."""
        options, size = self.options, len(self.system.counts)
        rank = max(len(factor.noisy) for factor in self.step.factors) if self.is_singular else size
        in_sigma = rank * (rank + 1) // 2 if options.sigma_structure == "full" else size
        ties = self.iteration.ties
        per_lag = size if ties is None else ties.shape[1]
        if options.ar_structure == "full":
            per_lag = rank**2
        return self.rank + in_sigma + options.ar_order * per_lag

    @property
    def is_singular(self) -> bool:
        """Whether the last solve had a singular sigma."""
        return any(factor.exact.size for factor in self.step.factors)

    def _hindrance(self) -> str:
        """The option that can keep iterating from a singular sigma, or an empty string."""
        if self.options.dof_correction and np.ptp(
            self.system.counts / np.maximum(self.equation_df, 1)
        ):
            return f"dof_correction={self.options.dof_correction!r}"
        return f"tol={self.options.tol:g}" if self.options.tol > 1e-8 else ""

    def _counts(self) -> tuple[int, int]:
        """Observations and free coefficients, without those that a singular sigma makes redundant.

        For shares, these are the counts of the system with one equation dropped.
        """
        system, step, free = self.system, self.step, self.restricted.free
        sigma_rank = max(len(factor.noisy) for factor in step.factors)
        for_lack_of_rows = self.options.sigma is None and self.equation_df.max() <= sigma_rank
        if not self.is_singular or for_lack_of_rows:
            return int(system.counts.sum()), len(system.owner) if free is None else free.shape[1]
        n_obs = sum(p.n_rows * len(f.noisy) for p, f in zip(system.pieces, step.factors))
        if system.is_multivariate:
            return int(n_obs), int(sigma_rank * system.ranks[0])
        spread = np.linalg.svd(step.root, compute_uv=False)
        uncertain = np.count_nonzero(spread > 1e-10 * spread.max(initial=0))
        return int(n_obs), int(uncertain + system.ranks[step.settled].sum())

    def _multivariate_equations(self) -> list[Equation]:
        """The covariance is `sigma kron inv(X'X)`, kept as the roots of its two factors."""
        system, df = self.system, self.equation_df[0]
        loadings = upper_triangle(self.step.sigma_root.T).T * system.units[:, None]
        if df == 0:
            loadings = np.full((len(loadings), 1), np.nan)
        distinct = {id(design): design for design in system.designs}
        roots = {key: design.parameters(np.eye(design.rank)) for key, design in distinct.items()}
        equations = []
        for g, (design, columns) in enumerate(zip(system.designs, self.layout.columns)):
            values, root = system.parameters(g, self.step.theta), roots[id(design)]
            equations.append(Equation.of(design, columns, values, root, loadings[g], df))
        return equations

    def _iterate(self, iteration: Iteration, on_step: OnStep) -> None:
        options = self.options
        max_iter = options.max_iter if options.method == "iterated" else 1
        self.iteration = iteration
        self.step, self.n_iter = iteration.run(max_iter, options.tol, on_step)
        converged = self.step.change <= options.tol
        if iteration.ties is not None and converged and not self.step.is_nearly_singular:
            # The restrictions or the regressors keep the errors from the targets' relation.
            self._iterate(replace(iteration, ties=None), on_step)

    def _iteration(self, targets: list[str], may_turn_singular: bool) -> Iteration:
        options, known = self.options, None
        if options.sigma is not None:
            known = known_root(options.sigma, targets) / self.system.units[:, None]

        def sigma(innovations: list[Array]) -> Array:
            return self.estimator(innovations, options.dof_correction) if known is None else known

        ties = None
        if options.ar_order and options.ar_structure == "diagonal":
            if known is not None:
                ties = ties_of_sigma(piece_factors(self.system, known)[0])
            elif may_turn_singular:
                ties = ties_of_targets(self.system)
        return Iteration(
            self.system,
            self.restricted,
            sigma,
            known is not None,
            options.solver,
            options.ar_structure,
            ties,
        )
