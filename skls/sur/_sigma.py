"""The covariance between equations, kept as a root so that a singular one stays exactly so."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array, as_real, column_norms
from ..linalg._internal import NoiseFactor, factor_covariance, factor_root, semidefinite_root
from ._gaps import GappedErrors
from ._system import System

#: An equation whose errors the others determine to within this share counts as dependent.
DEPENDENT = 1e-7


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
