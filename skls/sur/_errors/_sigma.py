"""The covariance between equations, kept as a root so that a singular one stays exactly so."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import Array, as_real, column_norms, nonzero
from ...linalg._internal import (
    NoiseFactor,
    factor_covariance,
    factor_root,
    semidefinite_root,
    upper_triangle,
)
from .._system import System

#: An equation whose errors the others determine to within this share counts as dependent.
DEPENDENT = 1e-7
#: Condition of sigma up to which its inverse gives the conditional moments to twelve digits.
_INVERTIBLE = 1e4


def piece_factors(system: System, root: Array) -> list[NoiseFactor]:
    """Each piece's part of sigma, factored."""
    return [factor_root(root[piece.equations], DEPENDENT) for piece in system.pieces]


def known_root(sigma: Any, targets: list[str]) -> Array:
    """A root of the `sigma` parameter. A DataFrame with the targets' names is matched by them."""
    if isinstance(sigma, pd.DataFrame) and set(sigma.index) == set(sigma.columns) == set(targets):
        sigma = sigma.loc[targets, targets]
    matrix = as_real(sigma, "sigma", 2)
    if matrix.shape != (len(targets),) * 2:
        raise ValueError(f"sigma has shape {matrix.shape}, but y has {len(targets)} targets.")
    return factor_covariance(matrix).root()


@dataclass
class SigmaEstimator:
    """Estimates sigma, in the system's units, from each piece's innovations."""

    system: System
    df: Array  # of each equation
    structure: str
    shrinkage: float
    tol: float
    max_iter: int
    converged: bool = True
    _last: Array | None = None

    def __call__(self, innovations: Sequence[Array], dof_correction: str | None) -> Array:
        """A root of the estimate."""
        pieces = self.system.pieces
        if len(pieces) == 1:
            root = innovations[0].T / pieces[0].n_rows ** 0.5
            return self._shaped(self._corrected(root, dof_correction))
        return self._corrected(self._by_em(innovations), dof_correction)

    def _corrected(self, root: Array, correction: str | None) -> Array:
        if correction is None:
            return root
        inflation = self.system.counts / np.maximum(self.df, 1)
        if correction == "geomean" or np.ptp(inflation) == 0:
            return root * np.sqrt(inflation)[:, None]
        sigma = root @ root.T * np.maximum.outer(inflation, inflation)
        try:
            return factor_covariance(sigma).root()
        except ValueError:
            raise ValueError(
                "dof_correction='max' makes sigma indefinite for these data. Use 'geomean'."
            ) from None

    def _shaped(self, root: Array) -> Array:
        """Impose the structure by maximum likelihood, then shrink."""
        if self.structure == "diagonal":
            return np.diag(column_norms(root.T))
        if self.structure == "cumulative":  # the differences of the errors are independent
            units = self.system.units[:, None]
            steps = column_norms(np.diff(root * units, axis=0, prepend=0).T)
            root = np.tri(len(root)) * steps / units
        if self.shrinkage:
            own = np.diag(column_norms(root.T)) * self.shrinkage**0.5
            root = np.hstack([root * (1 - self.shrinkage) ** 0.5, own])
        return root

    def _by_em(self, innovations: Sequence[Array]) -> Array:
        """Fill in the unobserved errors by their conditional moments, for all patterns at once."""
        errors = GappedErrors(self.system, innovations, DEPENDENT)
        scales = np.outer(errors.sd, errors.sd)
        root = np.diag(errors.sd) if self._last is None else self._last
        for _ in range(self.max_iter):
            sigma = root @ root.T / scales
            expected = errors.expected_products(sigma)
            root = self._last = self._shaped(semidefinite_root(expected * scales))
            self.converged = np.abs(root @ root.T / scales - sigma).max() <= max(self.tol, 1e-14)
            if self.converged:
                break
        return root


class GappedErrors:
    """The expectation step for sigma, when some equations' errors are not observed.

    It holds the errors of all patterns in units of their deviations `sd`, zero where unobserved.
    """

    def __init__(self, system: System, innovations: Sequence[Array], cutoff: float) -> None:
        pieces, size = system.pieces, len(system.counts)
        blocks = [upper_triangle(own) if len(own) > size else own for own in innovations]
        self.pattern = np.repeat(np.arange(len(pieces)), [len(block) for block in blocks])
        self.seen = np.zeros((len(pieces), size), dtype=bool)
        for seen, piece in zip(self.seen, pieces):
            seen[piece.equations] = True
        errors = np.zeros((len(self.pattern), size))
        errors[self.seen[self.pattern]] = np.concatenate([block.ravel() for block in blocks])
        self.sd = nonzero(column_norms(errors) / np.sqrt(system.counts))
        self.errors, self.cutoff = errors / self.sd, cutoff
        self.counts = np.array([piece.n_rows for piece in pieces])

    def expected_products(self, sigma: Array) -> Array:
        """The mean of ee' over the rows, given what was observed, if e has covariance sigma."""
        variances, axes = np.linalg.eigh(sigma)
        if variances[0] * _INVERTIBLE > variances[-1]:
            return self._from_precision(axes / variances @ axes.T) / self.counts.sum()
        return self._from_covariance(sigma) / self.counts.sum()

    def _from_precision(self, precision: Array) -> Array:
        """With K = inv(sigma), the missing errors have covariance C = inv(K_mm), mean -C K_mo e_o.

        So a pattern costs a matrix of the size of its gaps, and not of what it has.
        """
        filled, scores = self.errors.copy(), self.errors @ precision
        unexplained = np.zeros_like(precision)
        for patterns, gaps, rows, own in self._by_number_of_gaps:
            block = gaps[:, :, None], gaps[:, None, :]
            conditional = np.linalg.inv(precision[block])
            np.add.at(unexplained, block, conditional * self.counts[patterns, None, None])
            cells = rows[:, None], gaps[own]
            filled[cells] = -np.einsum("imk,ik->im", conditional[own], scores[cells])
        return filled.T @ filled + unexplained

    def _from_covariance(self, sigma: Array) -> Array:
        """For any rank: the mean is B e_o, B = sigma pinv(sigma_oo), and leaves sigma - B sigma."""
        both = self.seen[:, :, None] & self.seen[:, None, :]
        inverses = np.linalg.pinv(sigma * both, self.cutoff**2, hermitian=True)
        slopes = np.where(self.seen[:, :, None], np.eye(len(sigma)), sigma @ inverses)
        explained = (slopes @ self._products @ slopes.transpose(0, 2, 1)).sum(axis=0)
        return explained + self.counts.sum() * sigma - np.tensordot(self.counts, slopes, 1) @ sigma

    @cached_property
    def _products(self) -> Array:
        """Each pattern's cross-products."""
        edges = np.searchsorted(self.pattern, np.arange(1, len(self.seen)))
        return np.array([block.T @ block for block in np.split(self.errors, edges)])

    @cached_property
    def _by_number_of_gaps(self) -> list[tuple[Array, Array, Array, Array]]:
        """Patterns with as many gaps, those gaps, their rows, and each row's place among them."""
        n_gaps, groups = np.count_nonzero(~self.seen, axis=1), []
        for count in np.unique(n_gaps[n_gaps > 0]):
            patterns = np.flatnonzero(n_gaps == count)
            gaps = np.nonzero(~self.seen[patterns])[1].reshape(len(patterns), count)
            rows = np.flatnonzero(n_gaps[self.pattern] == count)
            groups.append((patterns, gaps, rows, np.searchsorted(patterns, self.pattern[rows])))
        return groups
