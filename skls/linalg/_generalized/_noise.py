"""A covariance in factored form, of any rank."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack

from ..._runtime import Array, column_norms, nonzero
from .._factor import upper_triangle


@dataclass(frozen=True)
class NoiseFactor:
    """Errors `e[noisy] = sd[noisy] * (L v)` and `e[exact] = sd[exact] * (W L v)`, v white.

    The noisy rows have a regular correlation matrix LL'. The exact rows have no error of their
    own: none at all, or a combination W of the others'.
    """

    sd: Array
    noisy: Array
    exact: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    lower: Array | None = None  # L in Fortran order; None for the identity
    banded: bool = False  # whether `lower` is in LAPACK's band storage
    dependence: Array | None = None  # W; None for zero
    condition: float = 1.0  # estimate of the norm of L's inverse
    blurred: bool = False  # whether rounding leaves the rank undecided

    @classmethod
    def diagonal(cls, sd: Array) -> "NoiseFactor":
        """Independent errors."""
        return cls(sd, (sd > 0).nonzero()[0], (sd == 0).nonzero()[0])

    @property
    def log_det(self) -> float:
        """Logarithm of the product of the covariance's nonzero eigenvalues."""
        pivots = self.sd[self.noisy]
        if self.dependence is not None:
            rows = np.vstack([np.diag(pivots), self.sd[self.exact, None] * self.dependence])
            pivots = upper_triangle(rows).diagonal()
        total = np.log(np.abs(pivots)).sum()
        if self.lower is not None:
            total += np.log(np.abs(self.lower[0] if self.banded else self.lower.diagonal())).sum()
        return 2 * float(total)

    def whiten(self, rows: Array) -> Array:
        """Combinations of the rows whose errors are v."""
        scaled = rows.take(self.noisy, axis=0) / self.sd[self.noisy][:, None]
        if self.lower is None or scaled.size == 0:
            return scaled
        return solve_lower(self.lower, scaled, self.banded)

    def constraints(self, rows: Array) -> Array:
        """Combinations of the rows without any error, with coefficients of unit length."""
        if self.dependence is None:
            return rows[self.exact]
        mix = self.sd[self.exact, None] * self.dependence / self.sd[self.noisy]
        lengths = np.hypot(1, column_norms(mix.T))
        return (rows[self.exact] - mix @ rows[self.noisy]) / lengths[:, None]

    def root(self) -> Array:
        """A dense B of full column rank with BB' the covariance. Not for band storage."""
        lower = np.eye(len(self.noisy)) if self.lower is None else self.lower
        root = np.zeros((len(self.sd), len(self.noisy)))
        root[self.noisy] = lower
        if self.dependence is not None:
            root[self.exact] = self.dependence @ lower
        return self.sd[:, None] * root

    def whitener(self) -> Array:
        """A dense F such that F'F is a generalized inverse of the covariance.

        It is the pseudoinverse for rows of unit variance, and so depends on no unit or pivot.
        """
        if self.dependence is None:
            return self.whiten(np.eye(len(self.sd)))
        scale = nonzero(self.sd)
        return np.linalg.pinv(self.root() / scale[:, None], rcond=0) / scale


def solve_lower(lower: Array, rows: Array, banded: bool, transposed: bool = False) -> Array:
    """Substitute with a lower triangle in full or band storage."""
    if banded:
        return lapack.dtbtrs(lower, rows, uplo="L", trans="T" if transposed else "N")[0]
    return lapack.dtrtrs(lower, rows, lower=True, trans=int(transposed))[0]


def inverse_norm(lower: Array, banded: bool = False) -> float:
    """The norm of a triangle's inverse: a bound if it is small, else by inverse iteration."""
    if not (lower[0] if banded else lower.diagonal()).all():
        return np.inf
    if not banded and len(lower) <= 32:
        bound = blas.dnrm2(lapack.dtrtri(lower, lower=True)[0].ravel())
        return float(bound) if bound < 1e100 else np.inf
    vector = np.cos(np.arange(lower.shape[1], dtype=np.float64) ** 2)
    growth = blas.dnrm2(vector)
    for step in range(4):
        if banded:
            vector = solve_lower(lower, vector[:, None] / growth, True, step % 2 == 1)[:, 0]
        else:
            vector = blas.dtrsv(lower, vector / growth, lower=True, trans=step % 2)
        growth = math.sqrt(blas.ddot(vector, vector))
        if not growth < 1e100:
            return np.inf
    return growth
