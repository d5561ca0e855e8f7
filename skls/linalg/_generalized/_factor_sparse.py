"""Factor a sparse banded or block-diagonal covariance, in any row order, without densifying."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..._runtime import Array, nonzero, require_memory
from ._factor_dense import (
    ASYMMETRY,
    CLEARLY_REGULAR,
    IndefiniteError,
    check_variances,
    factor_covariance,
)
from ._noise import NoiseFactor, inverse_norm

_SMALL = 128  # rows for which a dense factor is as quick as any other
_DENSE_LIMIT = 5000  # rows of the largest block whose rank is sought densely


def factor_sparse(sigma: Any) -> Iterator[tuple[Array, NoiseFactor]]:
    """Independent sets of rows, each with the factor of its covariance."""
    sigma = sparse.csr_matrix(sigma, dtype=np.float64, copy=True)
    sigma.sum_duplicates()
    sigma.eliminate_zeros()
    if not np.isfinite(sigma.data).all():
        raise ValueError("sigma contains NaN or infinity; all entries must be finite.")
    sd = check_variances(sigma.diagonal())
    scale = sparse.diags(1 / nonzero(sd))
    if abs(scale @ (sigma - sigma.T) @ scale).max() > ASYMMETRY:
        raise ValueError("sigma is not symmetric. A sparse matrix must store both triangles.")
    if np.diff(sigma.indptr)[sd == 0].any():
        raise IndefiniteError("a row has no variance, yet a covariance with another")
    return _pieces(sigma, np.arange(len(sd)))


def _pieces(sigma: Any, rows: Array) -> Iterator[tuple[Array, NoiseFactor]]:
    """One band if that is regular and narrow; otherwise halve the set of blocks."""
    if len(rows) <= _SMALL:
        yield rows, factor_covariance(sigma.toarray())
        return
    n_blocks, labels = connected_components(sigma, directed=False)
    factor = _banded(sigma, only_if_narrow=n_blocks > 1)
    if factor is not None and factor.condition < CLEARLY_REGULAR:
        yield rows, factor
    elif n_blocks > 1:
        ranks = np.argsort(np.argsort(np.bincount(labels), kind="stable"))
        smaller = ranks[labels] < n_blocks // 2
        for half in (smaller, ~smaller):
            yield from _pieces(sigma[half][:, half], rows[half])
    elif len(rows) <= _DENSE_LIMIT:
        yield rows, factor_covariance(sigma.toarray())
    elif factor is not None and factor.condition < 100 * CLEARLY_REGULAR:
        yield rows, factor
    else:
        raise ValueError(
            f"sigma has a connected block of {len(rows)} rows that is singular or not positive "
            f"definite. Beyond {_DENSE_LIMIT} rows a sparse block must be positive definite; pass "
            "a singular one as a dense matrix or as a dense sigma_factor."
        )


def _banded(sigma: Any, only_if_narrow: bool) -> NoiseFactor | None:
    plain = NoiseFactor.diagonal(np.sqrt(sigma.diagonal()))
    entries, n = sigma.tocoo(), len(plain.noisy)
    if entries.nnz == n:
        return plain
    reordered = reverse_cuthill_mckee(sigma, symmetric_mode=True)
    layouts = []
    for order in (plain.noisy, reordered[plain.sd[reordered] > 0]):
        position = np.zeros(len(plain.sd), dtype=np.intp)
        position[order] = np.arange(n)
        depths = position[entries.row] - position[entries.col]
        layouts.append((depths.max() + 1, order, position, depths))
    height, order, position, depths = min(layouts, key=lambda layout: layout[0])
    if only_if_narrow and n * height > 4 * entries.nnz:
        return None
    require_memory((height, n), "sigma is sparse, but neither banded nor block-diagonal.", copies=3)
    band, below = np.zeros((height, n), order="F"), depths >= 0
    values = entries.data / plain.sd[entries.row] / plain.sd[entries.col]
    band[depths[below], position[entries.col[below]]] = values[below]
    lower, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    if failed:
        return None
    return NoiseFactor(plain.sd, order, plain.exact, lower, True, None, inverse_norm(lower, True))
