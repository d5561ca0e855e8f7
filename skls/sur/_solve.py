"""The second step of a system's fit: from the summaries to all that the estimator reports."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from .._base import Likelihood, LinearFit
from .._runtime import Array, Later, OnStep, norm, serial_blas
from ..exceptions import InferenceWarning
from ..inference._internal import Equation, Estimates, SandwichOptions, SummarySample, Terms
from ..linalg._internal import upper_triangle
from . import _statistics
from ._errors import (
    DEPENDENT,
    RoundedShares,
    SigmaEstimator,
    find_rounded_shares,
    known_root,
    marginal_variances,
    piece_factors,
    ties_of_sigma,
    ties_of_targets,
)
from ._fingerprint import refusal, system_fingerprint
from ._instruments import InstrumentedSystem, InstrumentReport
from ._problem import SystemProblem
from ._sandwich import system_sandwich
from ._solvers import SAFE_CONDITION, Iterate, Iteration
from ._support import (
    adding_up_doubt,
    check_equations,
    check_full_sigma,
    check_singular_sigma,
    collapse_doubt,
    dropped_share_doubt,
    same_target_note,
    shortfall_doubt,
)
from ._system import Restricted, System, restrict


@dataclass(frozen=True, kw_only=True)
class SystemOptions:
    """The parameters of `SURRegressor` that the solve reads."""

    method: str
    solver: str
    sigma: Any
    sigma_structure: str
    shrinkage: float
    dof_correction: str | None
    restrictions: Any
    ar_order: int
    ar_structure: str
    max_iter: int
    tol: float
    sandwich: SandwichOptions
    allow_nan: bool
    lists_equations: bool  # if not, every equation has all columns

    @property
    def estimates_full_sigma(self) -> bool:
        """Whether nothing keeps the estimate of sigma from being singular."""
        return self.sigma is None and self.sigma_structure == "full" and not self.shrinkage


@dataclass(frozen=True, kw_only=True)
class SystemFit(LinearFit):
    """A solved system, in the units of the data."""

    sigma: Array
    ar_coef: Array
    noise_sd: Array  # each equation's marginal deviation
    residual_corr: Array
    first_correlations: tuple[Array, Array]  # those of the first step, and their counts of rows
    equation_fits: dict[str, Array]
    mcelroy_r2: float
    instrumented: InstrumentReport | None
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class _Iterated:
    """Where the iteration ended, in the coordinates of the reduced system."""

    iteration: Iteration
    step: Iterate
    n_iter: int
    converged: bool
    estimator: SigmaEstimator
    restrictions: Array | None  # [L c] of L b = c

    def innovations(self, theta: Array) -> list[Array]:
        """Of each piece, under the final autoregression."""
        residuals = self.iteration.system.residuals(theta)
        return self.iteration.innovations(residuals, self.step.filters)


def solve(
    problem: SystemProblem, options: SystemOptions, on_step: OnStep = lambda _: None
) -> SystemFit:
    """Feasible generalized least squares, or with instruments three-stage least squares."""
    with serial_blas(sum(map(len, problem.layout.columns)) < 1000):
        exact, shares = _with_exact_shares(problem, options)
        end = _iterate(_reduced_system(exact, options), problem.terms, options, on_step)
        return _result(problem, options, end, shares, _doubts(exact, options, end, shares))


def _with_exact_shares(
    problem: SystemProblem, options: SystemOptions
) -> tuple[SystemProblem, RoundedShares | None]:
    """Shares that add up only to their rounding are made to add up exactly."""
    shape = len(problem.layout.used), len(problem.terms.targets)
    shares = (
        find_rounded_shares(problem.summaries, *shape) if options.estimates_full_sigma else None
    )
    if shares is None:
        return problem, None
    return replace(problem, summaries=shares.exact_summaries(problem.summaries, *shape)), shares


def _reduced_system(problem: SystemProblem, options: SystemOptions) -> System:
    """Refuses rows that are too few for it."""
    summaries, layout, terms = problem.summaries, problem.layout, problem.terms
    system: System
    if problem.instruments:
        system = InstrumentedSystem(summaries, layout, terms, problem.instruments)
    else:
        is_robust = options.sandwich.cov_type != "classical"
        plain = not (options.restrictions or options.ar_order or is_robust)
        system = System(summaries, layout, terms.targets, terms.intercepts, options.ar_order, plain)
    if options.estimates_full_sigma:
        check_full_sigma(system)
    # With all columns in every equation the fit is least squares, which has a shortest answer.
    if options.lists_equations or options.restrictions or len(system.pieces) > 1:
        check_equations(system, terms.targets)
    return system


def _iterate(system: System, terms: Terms, options: SystemOptions, on_step: OnStep) -> _Iterated:
    restricted, restrictions = Restricted(np.zeros(len(system.owner))), None
    if options.restrictions:
        weights, values = terms.matrix(options.restrictions)
        restricted, restrictions = restrict(system, weights, values), np.c_[weights, values]
    df = np.maximum(system.counts - system.ranks + restricted.within, 0)
    estimator = SigmaEstimator(
        system, df, options.sigma_structure, options.shrinkage, options.tol, options.max_iter
    )
    known = None
    if options.sigma is not None:
        known = known_root(options.sigma, terms.targets) / system.units[:, None]

    def sigma(innovations: list[Array]) -> Array:
        return estimator(innovations, options.dof_correction) if known is None else known

    ties, iterated = _ties(system, known, options), options.method == "iterated"
    iteration = Iteration(
        system, restricted, sigma, known is not None, options.solver, options.ar_structure, ties
    )
    limits = options.max_iter if iterated else 1, options.tol
    step, n_iter = iteration.run(*limits, on_step)
    if ties is not None and step.change <= options.tol and not step.is_nearly_singular:
        # The restrictions or the regressors keep the errors from the targets' relation.
        iteration = replace(iteration, ties=None)
        step, n_iter = iteration.run(*limits, on_step)
    if options.estimates_full_sigma:
        check_singular_sigma(system, step, bool(options.restrictions))
    converged = bool(estimator.converged and not (iterated and step.change > options.tol))
    return _Iterated(iteration, step, n_iter, converged, estimator, restrictions)


def _ties(system: System, known: Array | None, options: SystemOptions) -> Array | None:
    """The equations that share one autoregression, because sigma is singular or may become so."""
    if not options.ar_order or options.ar_structure != "diagonal":
        return None
    if known is not None:
        return ties_of_sigma(piece_factors(system, known)[0])
    if options.estimates_full_sigma and options.method == "iterated":
        return ties_of_targets(system)
    return None


def _result(
    problem: SystemProblem,
    options: SystemOptions,
    end: _Iterated,
    shares: RoundedShares | None,
    doubts: list[str],
) -> SystemFit:
    system, restricted, step = end.iteration.system, end.iteration.restricted, end.step
    terms, cov_type = problem.terms, options.sandwich.cov_type
    n_obs, rank = _counts(end, options)
    estimates = Estimates(_equations(problem, end, n_obs - rank), system_df=n_obs - rank)
    doubts, notes, clusters = list(doubts), _notes(problem, options, end), {}
    if cov_type != "classical":
        robust = system_sandwich(
            estimates,
            options.sandwich,
            problem.source,
            system,
            step,
            problem.layout,
            shares,
            allow_nan=options.allow_nan,
            n_obs=n_obs,
            rank=rank,
        )
        estimates = robust.estimates
        notes += robust.notes(terms)
        doubts += robust.warnings(terms)
        clusters = robust.stats(options.sandwich.cluster_names(problem.source.example.table))

    first, final = end.innovations(restricted.start), end.innovations(step.theta)
    loglik, mcelroy_r2 = _goodness(end, final, options.dof_correction)
    stats = {"mcelroy_r2": mcelroy_r2, "method": options.method, "cov_type": cov_type} | clusters
    instrumented, has_sigma = None, options.sigma is not None
    if isinstance(system, InstrumentedSystem):
        sample = SummarySample(
            system.summary, options.sandwich, problem.source, problem.layout.used
        )
        instrumented = system.report(terms, restricted, step.sigma_root, has_sigma, sample)
        loglik = np.nan
        stats["estimator"] = "2SLS" if instrumented.is_diagonal else "3SLS"
        doubts += instrumented.doubts
    likelihood = Likelihood(loglik, rank + _n_error_parameters(end, options), n_obs)
    fingerprint = partial(
        system_fingerprint,
        problem.summaries,
        problem.layout,
        terms,
        likelihood,
        rank=rank,
        refusal=refusal(instrumented is not None, has_sigma, options.shrinkage),
        robust=cov_type != "classical",
        sigma_structure=options.sigma_structure,
        autoregression=(int(options.ar_order), options.ar_structure),
        restrictions=end.restrictions,
    )

    units, scaled = system.units, step.sigma_root @ step.sigma_root.T
    with np.errstate(over="ignore"):
        sigma = scaled * units * units[:, None]
    variances = marginal_variances(step.filters, scaled)
    if variances is None:
        doubts.append(
            "The fitted autoregression is not stationary; consider differencing the data."
        )
    return SystemFit(
        estimates=estimates,
        rank=rank,
        df_resid=n_obs - rank,
        solver=step.solver,
        likelihood=likelihood,
        fingerprint=Later(fingerprint),
        stats=stats,
        notes=notes,
        warnings=[*_unsafe_solver(step), *((doubt, InferenceWarning) for doubt in doubts if doubt)],
        sigma=sigma,
        ar_coef=-step.filters[1:] * (units[:, None] / units),
        noise_sd=units * (np.inf if variances is None else np.sqrt(np.maximum(variances, 0))),
        residual_corr=_statistics.correlations(system, final)[0],
        first_correlations=_statistics.correlations(system, first),
        equation_fits=_statistics.equation_fits(system, step.theta, end.estimator.df),
        mcelroy_r2=mcelroy_r2,
        instrumented=instrumented,
        n_iter=end.n_iter,
        converged=end.converged,
    )


def _equations(problem: SystemProblem, end: _Iterated, system_df: int) -> list[Equation]:
    """The coefficients with their classical covariance."""
    system, fixed, step = end.iteration.system, end.iteration.restricted.fixed, end.step
    if system.is_multivariate:
        return _multivariate_equations(problem, end)
    equations, first = [], 0
    for g, (design, columns) in enumerate(zip(system.designs, problem.layout.columns)):
        values = system.parameters(g, step.theta)
        root = design.parameters(step.root[system.block(g)])
        if fixed is not None:
            root[fixed[first : first + len(values)]] = 0
        first += len(values)
        # As in systemfit, restrictions pool the equations' degrees of freedom.
        df = end.estimator.df[g] if fixed is None else system_df
        loading = np.array([system.units[g] if df > 0 else np.nan])
        equations.append(Equation.of(design, columns, values, root, loading, df))
    return equations


def _multivariate_equations(problem: SystemProblem, end: _Iterated) -> list[Equation]:
    """The covariance is `sigma kron inv(X'X)`, kept as the roots of its two factors."""
    system, df = end.iteration.system, end.estimator.df[0]
    loadings = upper_triangle(end.step.sigma_root.T).T * system.units[:, None]
    if df == 0:
        loadings = np.full((len(loadings), 1), np.nan)
    distinct = {id(design): design for design in system.designs}
    roots = {key: design.parameters(np.eye(design.rank)) for key, design in distinct.items()}
    equations = []
    for g, (design, columns) in enumerate(zip(system.designs, problem.layout.columns)):
        values, root = system.parameters(g, end.step.theta), roots[id(design)]
        equations.append(Equation.of(design, columns, values, root, loadings[g], df))
    return equations


def _counts(end: _Iterated, options: SystemOptions) -> tuple[int, int]:
    """SummarySample and free coefficients, without those that a singular sigma makes redundant.

    For shares, these are the counts of the system with one equation dropped.
    """
    system, step, free = end.iteration.system, end.step, end.iteration.restricted.free
    for_lack_of_rows = options.sigma is None and end.estimator.df.max() <= step.sigma_rank
    if not step.is_singular or for_lack_of_rows:
        return int(system.counts.sum()), len(system.owner) if free is None else free.shape[1]
    n_obs = sum(p.n_rows * len(f.noisy) for p, f in zip(system.pieces, step.factors))
    if system.is_multivariate:
        return int(n_obs), int(step.sigma_rank * system.ranks[0])
    spread = np.linalg.svd(step.root, compute_uv=False)
    uncertain = np.count_nonzero(spread > 1e-10 * spread.max(initial=0))
    return int(n_obs), int(uncertain + system.ranks[step.settled].sum())


def _n_error_parameters(end: _Iterated, options: SystemOptions) -> int:
    """In sigma and in the autoregression."""
    size, ties = len(end.iteration.system.counts), end.iteration.ties
    rank = end.step.sigma_rank if end.step.is_singular else size
    in_sigma = rank * (rank + 1) // 2 if options.sigma_structure == "full" else size
    per_lag = size if ties is None else ties.shape[1]
    if options.ar_structure == "full":
        per_lag = rank**2
    return in_sigma + options.ar_order * per_lag


def _goodness(end: _Iterated, final: list[Array], correction: str | None) -> tuple[float, float]:
    """The log-likelihood and McElroy's R2, with sigma taken from the final innovations."""
    system, likely = end.iteration.system, end.estimator(final, None)
    factors = piece_factors(system, likely)
    loglik = _statistics.loglik(system, final, likely, factors)
    try:
        if correction:
            factors = piece_factors(system, end.estimator(final, correction))
    except ValueError:  # "max" can make it indefinite, though the fit's own sigma was not
        return loglik, np.nan
    return loglik, _statistics.mcelroy_r2(system, final, end.step.filters, factors)


def _doubts(
    problem: SystemProblem, options: SystemOptions, end: _Iterated, shares: RoundedShares | None
) -> list[str]:
    """About targets that add up, or nearly do. Some may be empty."""
    system, step, terms = end.iteration.system, end.step, problem.terms
    restricted = end.iteration.restricted
    if not options.estimates_full_sigma:
        return []
    doubts = [] if shares is None else [shares.message(terms.targets)]
    if options.method == "iterated" and not system.is_multivariate:
        doubts.append(collapse_doubt(system, step, restricted.fixed, terms))
        cause = _hindrance(end, options)
        if cause and not (step.is_singular or problem.instruments):
            doubts.append(shortfall_doubt(system, problem.summaries, problem.layout, cause))
    elif not step.is_singular:
        doubts.append(adding_up_doubt(system, problem.summaries, problem.layout))
    elif restricted.across and norm(restricted.start) > DEPENDENT:  # unless they hold anyway
        doubts.append(dropped_share_doubt(system, problem.summaries, problem.layout))
    return doubts


def _notes(problem: SystemProblem, options: SystemOptions, end: _Iterated) -> list[str]:
    """On fits that are sound only under an assumption which is easily overlooked."""
    system, notes = end.iteration.system, []
    is_classical = options.sandwich.cov_type == "classical"
    if options.sigma_structure == "diagonal" and end.iteration.restricted.across and is_classical:
        notes.append(
            "Restrictions join the equations, and sigma_structure='diagonal' takes their errors to "
            "be uncorrelated. If they are not, the standard errors are wrong however many the "
            "rows. Use sigma_structure='full', or cov_type='HC0'."
        )
    if options.estimates_full_sigma and options.method == "iterated" and not problem.instruments:
        notes.append(
            same_target_note(system, problem.summaries, problem.layout, problem.terms.targets)
        )
    return [note for note in notes if note]


def _hindrance(end: _Iterated, options: SystemOptions) -> str:
    """The option that can keep iterating from a singular sigma, or an empty string."""
    inflation = end.iteration.system.counts / np.maximum(end.estimator.df, 1)
    if options.dof_correction and np.ptp(inflation):
        return f"dof_correction={options.dof_correction!r}"
    return f"tol={options.tol:g}" if options.tol > 1e-8 else ""


def _unsafe_solver(step: Iterate) -> list[tuple[str, type[Warning]]]:
    if step.solver != "cholesky" or max(f.condition for f in step.factors) <= 10 * SAFE_CONDITION:
        return []
    message = "solver='cholesky' is not safe here: sigma is nearly singular. Use solver='auto'."
    return [(message, LinAlgWarning)]
