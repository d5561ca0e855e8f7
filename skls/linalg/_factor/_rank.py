"""The one rank rule and the one minimum-norm solve.

Each column comes with its noise: the length of the error that rounding, in the data and in the
reduction, may have put into it. With every column divided by its noise, a singular value below one
is indistinguishable from zero. No unit or offset of a column changes that verdict.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack, qr, solve_triangular, svd
from scipy.sparse.csgraph import connected_components

from ..._runtime import EPS, Array, column_norms, nonzero, norm, record
from ._cholesky import pivoted_cholesky
from ._condition import by_column

_LARGE = 200  # columns, from which the SVD takes several times as long as `_by_basic_columns`
_CLEAR_SHARE = 1e-10  # of its square, that the other basic columns leave of each


@record("row_space")
@dataclass(frozen=True)
class RowSpace:
    """The combinations of coefficients that a rank-deficient matrix determines."""

    basis: Array  # orthonormal, for the columns divided by their noise
    noise: Array
    tolerance: float

    def contains(self, vectors: Array, errors: Array | float = 0.0) -> Array:
        """Whether each row of `vectors`, known up to `errors`, lies in the space."""
        errors = np.broadcast_to(errors, vectors.shape)
        live = self.basis.any(axis=1)
        scaled, basis = vectors[:, live] / self.noise[live], self.basis[live]
        outside = column_norms((scaled - (scaled @ basis) @ basis.T).T)
        allowed = self.tolerance * column_norms(scaled.T)
        allowed += column_norms((errors[:, live] / self.noise[live]).T)
        return (outside <= allowed) & (np.abs(vectors[:, ~live]) <= errors[:, ~live]).all(axis=1)

    def contains_axes(self) -> Array:
        """Whether each single coefficient is determined, without forming an identity matrix."""
        # An axis lies sqrt(1 - length^2) from the space. That cancels, so it only picks candidates.
        close = np.flatnonzero(1 - column_norms(self.basis.T) ** 2 < 4 * self.tolerance**2 + 1e-9)
        axes = np.zeros((len(close), len(self.noise)))
        axes[np.arange(len(close)), close] = 1
        determined = np.zeros(len(self.noise), dtype=bool)
        determined[close] = self.contains(axes)
        return determined

    def aliased_sets(self) -> list[Array]:
        """The undetermined columns that vary, in sets between which no dependency runs."""
        aliased = np.flatnonzero(~self.contains_axes() & self.basis.any(axis=1))
        labels = np.zeros(len(aliased), dtype=int)
        if 0 < len(aliased) <= 2000:
            own = self.basis[aliased]
            is_coupled = np.abs(own @ own.T) > self.tolerance / 100
            labels = connected_components(is_coupled, directed=False)[1]
        return [aliased[labels == label] for label in np.unique(labels)]


@dataclass(frozen=True)
class Pseudoinverse:
    """`root @ frame.T` is the pseudoinverse of a matrix, and `matrix @ root` equals `frame`."""

    root: Array  # (n_columns, rank)
    frame: Array | None  # (n_rows, rank), orthonormal columns; None for those of the identity
    space: RowSpace | None  # None if the rank is full


def pseudoinverse(
    triangle: Array, norms: Array, noise: Array, use_svd: bool = False
) -> Pseudoinverse:
    """Invert an upper trapezoid. The SVD runs only on request or when the rank is in doubt."""
    n, p = triangle.shape
    if p == 0:
        return Pseudoinverse(np.zeros((0, 0)), None, None)
    inverse, bound = None, np.inf
    if n >= p and (norms > noise).all() and not use_svd:
        inverse, bound = _inverse(triangle[:p], norms, noise)
    if inverse is not None and bound < 1:
        return Pseudoinverse(inverse, None, None)

    live = norms > noise
    noise = np.maximum(nonzero(noise), 1e-30 * norms)
    if n >= live.sum() > _LARGE and not use_svd:
        found = _by_basic_columns(triangle, norms, noise, np.flatnonzero(live))
        if found is not None:
            return found
    left, values, right = thin_svd(triangle[:, live] / noise[live])
    rank = int((values > 1).sum())
    if rank == p and inverse is not None:
        return Pseudoinverse(inverse, None, None)
    if rank == p:
        left, values, right = thin_svd(triangle / norms)
        return Pseudoinverse(right.T / values / norms[:, None], left, None)
    basis = np.zeros((p, rank))
    basis[live] = right[:rank].T
    tolerance = float(np.clip(1 / values[rank - 1], 1e-9, 1e-3)) if rank else 0.0
    space = RowSpace(basis, noise, tolerance)
    return Pseudoinverse(_shortest(basis / values[:rank], space), left[:, :rank], space)


def _inverse(triangle: Array, norms: Array, noise: Array) -> tuple[Array | None, float]:
    """The inverse, if there is one, and a bound on its Frobenius norm in units of noise."""
    stored, lower = by_column(triangle / norms)
    inverse, singular = lapack.dtrtri(stored, lower=lower, overwrite_c=1)
    inverse = inverse.T if lower else inverse
    sizes = np.abs(inverse)
    if singular or not sizes.max() < 1e100:
        return None, np.inf
    inverse /= norms[:, None]
    return inverse, blas.dnrm2((noise / norms) @ sizes)


def _by_basic_columns(
    triangle: Array, norms: Array, noise: Array, live: Array
) -> Pseudoinverse | None:
    """The pseudoinverse without the SVD, if bounds show that the rank is deficient, and what it is.

    Pivoting proposes basic columns B. With [B D] = Q [R S; 0 T] in units of noise, the singular
    values are on either side of one if the inverse of R, and T, both have norms below one.
    """
    unit = triangle[:, live] / norms[live]
    factor, order = pivoted_cholesky(unit.T @ unit, _CLEAR_SHARE)
    basic, others = live[order[: len(factor)]], live[order[len(factor) :]]
    if len(basic) == len(norms):
        return None
    frame, square = qr(triangle[:, basic] / noise[basic], mode="economic", check_finite=False)
    inverse, singular = lapack.dtrtri(square)
    rest = triangle[:, others] / noise[others]
    along, bound = frame.T @ rest, norm(inverse.ravel("K"))
    if singular or not (bound < 1 and norm(rest - frame @ along) < 1):
        return None
    null = np.vstack([-solve_triangular(square, along), np.eye(len(others))])
    basis, scaled = np.zeros((len(norms), len(basic))), np.zeros((len(norms), len(basic)))
    basis[live[order]] = qr(null)[0][:, len(others) :] if len(others) else np.eye(len(basic))
    scaled[basic] = inverse
    space = RowSpace(basis, noise, float(np.clip(bound, 1e-9, 1e-3)))
    return Pseudoinverse(_shortest(scaled, space), frame, space)


def thin_svd(matrix: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """The SVD of a matrix that may be empty, by the slower driver if the fast one fails."""
    n, p = matrix.shape
    if matrix.size == 0:
        return np.eye(n, n if full else 0), np.zeros(0), np.eye(p if full else 0, p)
    try:
        return svd(matrix, full_matrices=full, check_finite=False)
    except np.linalg.LinAlgError:
        return svd(matrix, full_matrices=full, lapack_driver="gesvd")


def shortest_solution(matrix: Array, side: Array, cutoff: float) -> tuple[Array, Array, float]:
    """The minimum-norm solution, a basis of the null space, and the misfit.

    For a matrix already scaled so that singular values below `cutoff` are noise.
    """
    left, values, right = thin_svd(matrix, full=len(matrix) < matrix.shape[1])
    rank = int((values > cutoff).sum())
    along = left[:, :rank].T @ side
    misfit = norm(side - left[:, :rank] @ along) if rank < len(side) else 0.0
    return right[:rank].T @ (along / values[:rank]), right[rank:].T, misfit


def column_noise(norms: Array, offsets: Array | float, rcond: float) -> Array:
    """Noise of centred columns of length `norms`, from which `offsets` were taken."""
    return rcond * norms + 4 * EPS * np.abs(offsets)


def _shortest(scaled: Array, space: RowSpace) -> Array:
    """Turn solutions in units of noise into the shortest in the data's units.

    Each set of mutually aliased columns is treated alone. Otherwise rounding in the null space
    would couple columns whose units differ by many orders of magnitude.
    """
    solutions = scaled / space.noise[:, None]
    for members in space.aliased_sets():
        members = members[np.argsort(-space.noise[members])]  # large rows first keeps QR stable
        span, noise = _span(space.basis[members]), space.noise[members]
        if span.size:
            q, r, order = qr(noise[:, None] / noise[0] * span, mode="economic", pivoting=True)
            targets = span[:, order].T @ scaled[members]
            solutions[members] = q @ solve_triangular(r, targets, trans="T") / noise[0]
    return solutions


def _span(block: Array) -> Array:
    """Orthonormal columns for the range of a matrix whose singular values are zeros and ones.

    Its cross-products are a projection, so the rows of their Cholesky factor are orthonormal, and
    no pivot within the rank is below one over their order.
    """
    is_tall = len(block) > block.shape[1]
    projection = block.T @ block if is_tall else block @ block.T
    factor, order = pivoted_cholesky(projection, 0.25 / len(projection))
    root = factor.T[np.argsort(order)]
    return block @ root if is_tall else root
