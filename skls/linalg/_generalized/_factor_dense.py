"""Check and factor a dense covariance, or a root of one, revealing its rank."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from ..._runtime import (
    EPS,
    SMALL,
    Array,
    column_norms,
    kernel,
    map_threads,
    nonzero,
    require_memory,
    rounding_level,
    row_blocks,
)
from .._factor import pivoted_cholesky, upper_triangle
from ._noise import NoiseFactor, inverse_norm

#: Below this norm of the inverse factor, a covariance is regular beyond doubt.
CLEARLY_REGULAR = 1e5
ASYMMETRY = 1e-7  # tolerated difference between the two correlations of a pair
_GAP = 1e4  # how far above rounding the last pivot must be for the rank to be clear
_STRUCTURED = (
    "Give variances, a sparse block-diagonal or banded matrix, or a structure such as AR1."
)


class IndefiniteError(ValueError):
    """The matrix is no covariance."""

    def __str__(self) -> str:
        return f"sigma is not positive semi-definite: {self.args[0]}."


def check_variances(variances: Array) -> Array:
    """The standard deviations."""
    if not np.isfinite(variances).all():
        raise ValueError("sigma contains NaN or infinity; all entries must be finite.")
    if variances.min(initial=0) < 0:
        raise IndefiniteError(f"the variance of row {variances.argmin()} is negative")
    return np.sqrt(variances, dtype=np.float64)


def factor_covariance(sigma: Array) -> NoiseFactor:
    """Factor a square matrix, which must be finite, symmetric and positive semi-definite."""
    require_memory(sigma.shape, _STRUCTURED, copies=2)
    sigma = np.asarray(sigma, dtype=np.float64)
    try:
        return _factor(sigma)
    except IndefiniteError:
        # A variance that should be zero may have come out as rounding error, with its whole row.
        rounding = np.abs(sigma).max(axis=0) <= len(sigma) * EPS * sigma.diagonal().max()
        if not (rounding & sigma.any(axis=0)).any():
            raise
    return _factor(np.where(rounding | rounding[:, None], 0.0, sigma))


def factor_root(root: Array, cutoff: float = 0.0) -> NoiseFactor:
    """Factor `root @ root.T` by orthogonal transformations, without forming it.

    A row that others determine to within `cutoff` of its length, or to rounding, is dependent.
    """
    n, m = root.shape
    require_memory((n, m), _STRUCTURED, copies=3)
    sd, cutoff = column_norms(root.T), max(cutoff, rounding_level(m, min(n, m)))
    unit = np.asfortranarray(root / nonzero(sd)[:, None])
    if m >= n > 0:
        triangular = m == n and not any(unit[:j, j].any() for j in range(1, n))
        lower = unit if triangular else np.asfortranarray(upper_triangle(unit.T).T)
        if (condition := inverse_norm(lower)) < 0.01 / cutoff:
            return NoiseFactor(sd, np.arange(n), lower=lower, condition=condition)
    if not sd.any():
        return NoiseFactor.diagonal(sd)
    upper, order = qr(unit.T, mode="r", pivoting=True)
    rank = int((np.abs(upper.diagonal()) > cutoff).sum())
    return _from_pivoted(sd, upper[:rank], order)


def _factor(sigma: Array) -> NoiseFactor:
    n, sd = len(sigma), check_variances(sigma.diagonal())
    regular = _cholesky(sd, _correlation(sigma, sd))
    if regular is not None and regular.condition < CLEARLY_REGULAR:
        return regular
    if not sd.any():
        return NoiseFactor.diagonal(sd)
    require_memory(sigma.shape, _STRUCTURED, copies=4)
    correlation, tolerance = _correlation(sigma, sd), 4 * n * EPS
    for j in range(1, n):
        correlation[:j, j] = correlation[j, :j]
    upper, order = pivoted_cholesky(correlation, tolerance)
    rank, rest = len(upper), order[len(upper) :]
    remainder = correlation[np.ix_(rest, rest)] - upper[:, rank:].T @ upper[:, rank:]
    if np.abs(remainder).max(initial=0) > 1e3 * tolerance:
        raise IndefiniteError("it has a negative eigenvalue")
    if rank == n:
        return regular or _from_pivoted(sd, upper, order)
    if upper[-1, rank - 1] ** 2 > _GAP * tolerance:
        return _from_pivoted(sd, upper, order)
    # The eigenvalues fade into rounding. Calling the last ones zero would claim exact knowledge,
    # so they get the least variance that rounding could have hidden.
    jitter = EPS
    while regular is None:
        regular = _cholesky(sd, np.tril(correlation) + jitter * np.diag(sd > 0))
        jitter *= 4
    return replace(regular, blurred=True)


def _cholesky(sd: Array, correlation: Array) -> NoiseFactor | None:
    """The factor if the rows of positive variance have one. Overwrites the lower triangle given."""
    plain = NoiseFactor.diagonal(sd)
    if plain.exact.size:
        correlation = correlation[np.ix_(plain.noisy, plain.noisy)]
    if not correlation.size:
        return plain
    # A large matrix has zeros in the other triangle already.
    lower, failed = lapack.dpotrf(correlation, lower=True, clean=_is_small(sd), overwrite_a=True)
    if failed:
        return None
    return NoiseFactor(sd, plain.noisy, plain.exact, lower, condition=inverse_norm(lower))


def _from_pivoted(sd: Array, upper: Array, order: Array) -> NoiseFactor:
    rank = len(upper)
    lower = np.asfortranarray(upper[:, :rank].T)
    dependence = solve_triangular(lower.T, upper[:, rank:]).T if rank < len(sd) else None
    return NoiseFactor(
        sd, order[:rank], order[rank:], lower, False, dependence, inverse_norm(lower)
    )


def _correlation(sigma: Array, sd: Array) -> Array:
    """The correlation matrix in Fortran order; of a large one, only the lower triangle."""
    source = sigma.T if sigma.flags.f_contiguous else sigma
    if _is_small(sd) and sd.all() and (out := _small_correlation(source, sd)) is not None:
        return out.T
    out = np.zeros(sigma.shape)
    inverse_sd = np.where(sd > 0, 1 / nonzero(sd), 0.0)
    found = map_threads(
        lambda rows: _scale_and_check(source, inverse_sd, rows.start, rows.stop, out),
        row_blocks(len(sd), len(sd), at_least=256),
    )
    i, j = next((entry for entry in found if entry[0] >= 0), found[0])
    if i < 0:
        return out.T
    if not np.isfinite([sigma[i, j], sigma[j, i]]).all():
        raise ValueError(f"sigma contains NaN or infinity at ({i}, {j}); it must be finite.")
    if abs(sigma[i, j] - sigma[j, i]) > ASYMMETRY * sd[i] * sd[j] > 0:
        raise ValueError(
            f"sigma is not symmetric: entry ({i}, {j}) is {sigma[i, j]:g} but ({j}, {i}) is "
            f"{sigma[j, i]:g}. If it is a factor B of the covariance BB', pass it as sigma_factor."
        )
    raise IndefiniteError(f"row {i} or {j} has no variance, yet the two have a covariance")


def _is_small(sd: Array) -> bool:
    """Whether numpy scales the whole matrix, which costs little beside its factorization."""
    return len(sd) ** 2 <= 4 * SMALL


def _small_correlation(sigma: Array, sd: Array) -> Array | None:
    """The whole correlation matrix; None if the kernel has a fault to locate."""
    with np.errstate(all="ignore"):
        scaled = np.multiply(sigma, (1 / sd)[:, None], order="C")
        scaled *= 1 / sd
        if not (sigma == sigma.T).all():
            if not (scaled - scaled.T).max() <= ASYMMETRY:
                return None
            scaled = 0.5 * (scaled + scaled.T)
        if not np.isfinite(scaled).all():
            return None
    return scaled


@kernel()
def _scale_and_check(
    sigma: Array, inverse_sd: Array, start: int, stop: int, out: Array
) -> tuple[int, int]:
    """Fill some rows of the upper triangle of `out`; return the first faulty entry, or (-1, -1)."""
    n = len(inverse_sd)
    for top in range(start, stop, 32):  # tiles keep the transposed reads in cache
        for left in range(top, n, 32):
            for i in range(top, min(top + 32, stop)):
                for j in range(max(left, i), min(left + 32, n)):
                    a = sigma[i, j] * inverse_sd[i] * inverse_sd[j]
                    b = sigma[j, i] * inverse_sd[i] * inverse_sd[j]
                    if not abs(a - b) <= ASYMMETRY:
                        return i, j
                    silent = inverse_sd[i] == 0 or inverse_sd[j] == 0
                    if silent and (sigma[i, j] != 0 or sigma[j, i] != 0):
                        return i, j
                    out[i, j] = 0.5 * (a + b)
    return -1, -1
