"""Fits with a covariance that the user supplies."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import LinAlgWarning

from .._base import CorrelationTerm, Fingerprint, Sketcher, with_positions
from .._data import Roles, Rows, Source, as_vector, require_rows, to_numbers
from .._runtime import SMALL, Array, Later, as_real, column_norms, nonzero, norm, serial_blas, warn
from ..covariance import Covariance
from ..covariance._internal import in_order_of_rows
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
from ._solved import Solved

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

    @property
    def is_diagonal(self) -> bool:
        return self._root is None and self._sigma.ndim == 1

    def total_sd(self) -> float:
        """Root of the sum of the observed rows' variances, at weight one."""
        return norm(self._sd(self._kept))

    def fingerprint(self, X: Array, y: Array, intercept: bool) -> Later[Fingerprint]:
        """Small data are copied, and sketched only if that is needed."""
        is_small = isinstance(X, np.ndarray) and X.size + self._sigma.size <= SMALL
        if not is_small or self._root is not None:
            return Later(partial(self._fingerprint, X, y, intercept), wait=False)
        sigma, weights, X, y = self._sigma.copy(), self._weights.copy(), X.copy(), y.copy()
        return Later(
            lambda: KnownCovariance(sigma, None, weights, len(y))._fingerprint(X, y, intercept)
        )

    def _fingerprint(self, X: Array, y: Array, intercept: bool) -> Fingerprint:
        return with_positions(lambda y: self._sketch(X, y, intercept), y)

    def _sketch(self, X: Array, y: Array, intercept: bool) -> Fingerprint:
        """Correlations C show in v'Cv / v'v, for a vector v of noise."""
        sketcher, correlation = Sketcher(y, self._weights), None
        if not self.is_diagonal:
            sd = self._sd(slice(None))
            noise = np.where(sd > 0, sketcher.noise(), 0.0)
            scaled = noise / nonzero(sd)
            if self._root is None:
                form = scaled @ (self._sigma @ scaled)
            else:
                form = norm(scaled @ self._root) ** 2
            excess = float(form - noise @ noise) / (float(noise @ noise) or 1.0)
            if abs(excess) > 1e-12:
                correlation = CorrelationTerm("sigma", None, excess, np.zeros(0))
        sd = self._sd(sketcher.rows) / np.sqrt(self._weights[sketcher.rows])
        log_sd = np.log(nonzero(sd))
        if sd.any():  # exact rows lie a fixed way below the others, whatever the scale
            log_sd[sd == 0] = log_sd[sd > 0].mean() - 1000
        return sketcher.known(sketcher.sketch(X[sketcher.rows], intercept), log_sd, correlation)

    def _sd(self, rows: Array | slice) -> Array:
        if self._root is not None:
            return column_norms(self._root.T)[rows]
        variances = self._sigma if self.is_diagonal else self._sigma.diagonal()
        return np.sqrt(np.abs(variances[rows]), dtype=np.float64)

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


def solve_known(source: Source, roles: Roles, solver: Solver) -> Solved:
    """Correlated rows are solved in memory; independent ones are reduced wherever they are."""

    def covariance_of(rows: Rows) -> KnownCovariance:
        given = rows.per_row["sigma"], rows.per_row["sigma_factor"]
        return KnownCovariance(*given, rows.weights, rows.table.n_rows)

    if isinstance(source, Rows):
        require_rows(source.n_observations)
        known = covariance_of(source)
        if not known.is_diagonal:
            X, y = source.table.finite(roles.features), source.targets.finite()[:, 0]
            with serial_blas(len(X) < 500):  # waking threads would cost more than the factor
                solved = Solved(known.fit(X, y, solver), known.total_sd(), norm(y))
            return solved._replace(fingerprint=known.fingerprint(X, y, solver.intercept))

    def reduce(rows: Rows) -> tuple[Evidence, float]:
        known = covariance_of(rows)
        with rows.naming_bad_values(roles.features):
            evidence = known.evidence(rows.table.matrix(roles.features), rows.Y[:, 0], solver)
        return evidence, known.total_sd()

    evidence, total_sd = source.reduce(
        reduce, lambda a, b: (solver.merge(a[0], b[0]), float(np.hypot(a[1], b[1])))
    )
    require_rows(evidence.tally.n_rows)
    solved = Solved(solver.combine(evidence), total_sd)
    if not isinstance(source, Rows):
        return solved
    X, y = source.table.matrix(roles.features), source.Y[:, 0]
    return solved._replace(y_norm=norm(y), fingerprint=known.fingerprint(X, y, solver.intercept))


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
