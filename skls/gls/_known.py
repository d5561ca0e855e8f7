"""Fits with a covariance that the user supplies."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import LinAlgWarning

from .._base import Component, Moments, known_correlation
from .._data import Rows, as_vector, require_rows, to_numbers
from .._runtime import Array, Later, as_real, column_norms, may_wait, norm, serial_blas, warn
from ..covariance import Covariance
from ..covariance._internal import in_order_of_rows
from ..inference._internal import INTERCEPT
from ..linalg._internal import (
    BlockFit,
    Evidence,
    NoiseFactor,
    Solver,
    check_variances,
    factor_covariance,
    factor_root,
    factor_sparse,
)
from ._problem import GeneralizedOptions, GeneralizedProblem, Nesting, Solution

_FORMS = (
    "Cross-validation slices a plain matrix by rows only. Pass skls.covariance.Covariance(sigma), "
    "a DataFrame whose index equals its columns, or a factor as sigma_factor."
)


class KnownCovariance:
    """`sigma` or `sigma_factor` in any of their forms, divided by the weights."""

    def __init__(self, sigma: Any, sigma_factor: Any, weights: Array | None, n_rows: int) -> None:
        if sigma is not None and sigma_factor is not None:
            raise ValueError("Give sigma or sigma_factor, not both.")
        self._root: Array | None = None
        if sparse.issparse(sigma_factor):
            sigma = sigma_factor @ sigma_factor.T
        elif sigma_factor is not None:
            self._root = as_real(sigma_factor, "sigma_factor", 2)
        self._sigma = _read_sigma(sigma, n_rows)
        given = self._sigma if self._root is None else self._root
        if given.shape[0] != n_rows:
            name = "sigma" if sigma_factor is None else "sigma_factor"
            raise ValueError(f"{name} has shape {given.shape}, but X has {n_rows} rows.")
        self._weights = np.ones(n_rows) if weights is None else weights
        self._is_weighted = weights is not None
        self._kept = self._weights.nonzero()[0]

    @classmethod
    def of(cls, rows: Rows) -> "KnownCovariance":
        """As it was passed to `fit` with these rows."""
        given = rows.per_row["sigma"], rows.per_row["sigma_factor"]
        return cls(*given, rows.weights, rows.table.n_rows)

    @property
    def is_diagonal(self) -> bool:
        return self._root is None and self._sigma.ndim == 1

    def total_sd(self) -> float:
        """Root of the sum of the observed rows' variances, at weight one."""
        return norm(self._sd[self._kept])

    def precisions(self) -> Array:
        """Of the rows, relative to the largest; zero for an exact or a weightless row."""
        roots = self._inverse_sd() * np.sqrt(self._weights)
        return (roots / (roots.max() or 1.0)) ** 2

    def components(self) -> list[Component]:
        """The correlations of the noisy rows, for the test of nesting."""
        scales = self._inverse_sd()
        if self._root is None:
            total = scales @ (self._sigma @ scales)
        else:
            total = norm(scales @ self._root) ** 2
        return known_correlation(total / np.count_nonzero(scales)) if scales.any() else []

    @cached_property
    def _sd(self) -> Array:
        if self._root is not None:
            return column_norms(self._root.T)
        variances = self._sigma if self.is_diagonal else self._sigma.diagonal()
        return np.sqrt(np.abs(variances), dtype=np.float64)

    def _inverse_sd(self) -> Array:
        is_noisy = (self._sd > 0) & (self._weights > 0)
        return np.divide(1.0, self._sd, out=np.zeros(len(is_noisy)), where=is_noisy)

    def evidence(self, X: Array, y: Array, solver: Solver) -> Evidence:
        """For independent rows: reduce them without a copy."""
        sd = np.full(len(X), np.inf)
        sd[self._kept] = check_variances(self._sigma)[self._kept] / np.sqrt(
            self._weights[self._kept]
        )
        return solver.independent(X, y, sd)

    def fit(self, X: Array, y: Array, solver: Solver) -> BlockFit:
        """For correlated rows: solve each independent piece, and merge them in sequence."""
        fits = (solver.block(X[rows], y[rows], factor) for rows, factor in self.pieces())
        fit = next(fits)
        for piece in fits:
            merged = replace(solver, method="paige").combine(fit.evidence().join(piece.evidence()))
            rotated = "paige" in (fit.method, piece.method)
            fit = replace(merged, method="paige" if rotated else "cholesky")
        return fit

    def pieces(self) -> Iterator[tuple[Array, NoiseFactor]]:
        """Independent sets of the observed rows, each with its factor."""
        for rows, factor in self._unweighted_pieces():
            if factor.blurred:
                warn(
                    "sigma is singular to working precision, with no clear rank, and is treated "
                    "as positive definite. The fit may depend on its rounding errors; pass a "
                    "factor as sigma_factor, or add a small variance to the diagonal.",
                    LinAlgWarning,
                )
            if self._is_weighted:
                factor = replace(factor, sd=factor.sd / np.sqrt(self._weights[rows]))
            yield rows, factor

    def _unweighted_pieces(self) -> Iterator[tuple[Array, NoiseFactor]]:
        kept, sigma = self._kept, self._sigma
        if self._root is not None:
            yield kept, factor_root(self._root[kept])
        elif self.is_diagonal:
            yield kept, NoiseFactor.diagonal(check_variances(sigma)[kept])
        else:
            sigma = sigma if len(kept) == sigma.shape[0] else Covariance(sigma)[kept].matrix
            if sparse.issparse(sigma):
                yield from ((kept[rows], factor) for rows, factor in factor_sparse(sigma))
            else:
                yield kept, factor_covariance(sigma)


def solve_known(problem: GeneralizedProblem, options: GeneralizedOptions) -> Solution:
    """Correlated rows are solved in memory; independent ones are reduced wherever they are."""
    solver = Solver(problem.batch.intercept, options.solver, options.consistency_tol)
    if isinstance(problem.batch.source, Rows):
        require_rows(problem.rows.n_observations)
        known = KnownCovariance.of(problem.rows)
        solve = _solve_independent if known.is_diagonal else _solve_correlated
        solution = solve(problem, known, solver)
    else:
        solution = _solve_partitions(problem, solver)
    if problem.earlier is None:
        return solution
    evidence = problem.earlier.evidence.join(solution.fit.evidence())
    total_sd = float(np.hypot(solution.total_sd, problem.earlier.total_sd))
    return Solution(replace(solver, method="paige").combine(evidence), total_sd, Later(_in_parts))


def _solve_correlated(
    problem: GeneralizedProblem, known: KnownCovariance, solver: Solver
) -> Solution:
    rows, names = problem.rows, problem.names
    X, y = rows.table.finite(problem.roles.features), rows.targets.finite()[:, 0]
    with serial_blas(len(X) < 500):  # waking threads would cost more than the factor
        fit = known.fit(X, y, solver)
        weights, components = known.precisions(), known.components()
    if waits := may_wait(X.size + y.size):
        X, y = X.copy(), y.copy()

    def nesting() -> Nesting:
        return [Moments.of_rows(X, y, weights, solver.intercept, names)], components

    return Solution(fit, known.total_sd(), Later(nesting, waits))


def _solve_independent(
    problem: GeneralizedProblem, known: KnownCovariance, solver: Solver
) -> Solution:
    evidence = _evidence(problem.rows, problem.roles.features, known, solver)
    weights, names = known.precisions(), [INTERCEPT] * solver.intercept + problem.names

    def nesting() -> Nesting:
        """The evidence has the weighted rows' cross-products, which spares a pass over them."""
        noisy, positive = evidence.sd > 0, weights[weights > 0]
        if not positive.size:
            return _in_parts()
        rows, sd = evidence.shifted_to(0 * evidence.shift)[noisy], evidence.sd[noisy]
        sums = len(positive), positive.sum(), np.log(positive).sum()
        return [Moments.of_triangle(rows * (sd.min() / sd)[:, None], names, *sums)], []

    fit = solver.combine(evidence)
    return Solution(fit, known.total_sd(), Later(nesting, may_wait(len(weights))))


def _solve_partitions(problem: GeneralizedProblem, solver: Solver) -> Solution:
    features = problem.roles.features

    def reduce(rows: Rows) -> tuple[Evidence, float]:
        known = KnownCovariance.of(rows)
        return _evidence(rows, features, known, solver), known.total_sd()

    evidence, total_sd = problem.batch.source.reduce(
        reduce, lambda a, b: (solver.merge(a[0], b[0]), float(np.hypot(a[1], b[1])))
    )
    require_rows(evidence.tally.n_rows)
    return Solution(solver.combine(evidence), total_sd, Later(_in_parts))


def _evidence(rows: Rows, features: list[int], known: KnownCovariance, solver: Solver) -> Evidence:
    with rows.naming_bad_values(features):
        return known.evidence(rows.table.matrix(features), rows.Y[:, 0], solver)


def _in_parts() -> Nesting:
    """Merged evidence keeps too little to judge nesting by."""
    return [], None


def _read_sigma(sigma: Any, n_rows: int) -> Any:
    if sigma is None:
        return np.ones(n_rows)
    if isinstance(sigma, Covariance):
        sigma = sigma.matrix
    elif isinstance(sigma, pd.DataFrame):
        sigma = in_order_of_rows(sigma)
    if not sparse.issparse(sigma):
        sigma = to_numbers(as_vector(sigma), "sigma")
    if sigma.ndim not in (1, 2):
        raise ValueError(f"sigma must hold variances or a matrix, but has shape {sigma.shape}.")
    if sigma.ndim == 2 and sigma.shape[0] != sigma.shape[1]:
        raise ValueError(f"sigma must be square, but has shape {sigma.shape}. {_FORMS}")
    return sigma
