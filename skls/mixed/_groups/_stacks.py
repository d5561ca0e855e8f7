"""Small matrices, one per group. The group is the last axis, so every operation vectorises."""

from functools import cached_property

import numpy as np

from ..._runtime import SMALL, Array, kernel


class Geometry:
    """Each head's V = I + AA', factored on demand."""

    def __init__(self, roots: Array) -> None:
        self.roots = roots

    @cached_property
    def whitener(self) -> Array:
        """Lower triangles T with T'T = V^-1."""
        whitener = np.zeros(self.roots.shape)
        invert = _small_inverse_cholesky if 32 * whitener.size <= SMALL else _inverse_cholesky
        invert(times(self.roots, transposed(self.roots)), whitener)
        return whitener

    @cached_property
    def inverse(self) -> Array:
        return times(transposed(self.whitener), self.whitener)

    @property
    def log_det(self) -> float:
        """Summed over the groups."""
        return -2 * float(np.log(self.whitener.diagonal()).sum())


def times(first: Array, second: Array) -> Array:
    """The products of two stacks of matrices."""
    product = np.empty((len(first), *second.shape[1:]))
    if product.size * len(second) <= SMALL // 2:
        return np.einsum("abg,bcg->acg", first, second, out=product)
    _multiply(*_slots(first), *_slots(second), product)
    return product


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its group's vector, or vectors along a leading axis."""
    if vectors.ndim == 2:
        return times(matrices, vectors[:, None])[:, 0]
    return times(vectors, transposed(matrices))


def transposed(matrices: Array) -> Array:
    """Each matrix transposed."""
    return matrices.transpose(1, 0, 2)


def outer(vectors: Array) -> Array:
    """Each vector times its own transpose."""
    return vectors[:, None] * vectors


def diagonal(vectors: Array) -> Array:
    """Each vector as a diagonal matrix."""
    return np.eye(len(vectors))[:, :, None] * vectors


def squares(vectors: Array) -> Array:
    """Each vector's squared length."""
    return np.einsum("ag,ag->g", vectors, vectors)


def paired(products: Array, first: int, second: int) -> Array:
    """From rows (a, b) and columns (c, d) to rows (a, c) and columns (b, d)."""
    blocks = products.reshape(first, second, first, second).transpose(0, 2, 1, 3)
    return blocks.reshape(first * first, second * second)


def spectrum(roots: Array) -> tuple[Array, Array]:
    """Eigenvalues of each AA', and its eigenvectors as rows."""
    matrices = times(roots, transposed(roots))
    if len(roots) < 2:
        return np.einsum("aag->ag", matrices), np.ones(roots.shape)
    if len(roots) == 2:  # one Jacobi rotation; LAPACK's overhead per matrix would dominate
        angle = np.arctan2(2 * matrices[0, 1], matrices[0, 0] - matrices[1, 1]) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        vectors = np.array([[cos, sin], [-sin, cos]])
        return (times(vectors, roots) ** 2).sum(axis=1), vectors
    values, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
    return np.maximum(values.T, 0), np.ascontiguousarray(vectors.T)


def _slots(matrices: Array) -> tuple[Array, int, int, int]:
    """The entries as contiguous rows, the steps between them, and the number of columns.

    This spares a transposed stack a copy, and the kernel a second compilation.
    """
    n_rows, n_columns, n_groups = matrices.shape
    if transposed(matrices).flags.c_contiguous:
        return transposed(matrices).reshape(n_rows * n_columns, n_groups), 1, n_rows, n_columns
    flat = np.ascontiguousarray(matrices).reshape(n_rows * n_columns, n_groups)
    return flat, n_columns, 1, n_columns


@kernel(reorder_sums=True)
def _multiply(
    first: Array, down: int, across: int, inner: int,
    second: Array, second_down: int, second_across: int, n_columns: int, product: Array,
) -> None:  # fmt: skip
    for start in range(0, product.shape[2], 1024):  # a tile stays in the cache
        tile = slice(start, start + 1024)
        for a in range(len(product)):
            for c in range(n_columns):
                out = product[a, c, tile]
                for g in range(len(out)):
                    out[g] = 0.0
                for b in range(inner):
                    left = first[a * down + b * across, tile]
                    right = second[b * second_down + c * second_across, tile]
                    for g in range(len(out)):
                        out[g] += left[g] * right[g]


def _small_inverse_cholesky(lower: Array, inverse: Array) -> None:
    """`_inverse_cholesky` in whole arrays."""
    with np.errstate(all="ignore"):
        for j in range(len(lower)):
            scale = inverse[j, j] = (1 + np.maximum(lower[j, j], 0.0)) ** -0.5
            if j:
                inverse[j, :j] *= scale
            if j + 1 < len(lower):
                column = lower[j + 1 :, j] * scale
                inverse[j + 1 :, : j + 1] -= column[:, None] * inverse[j, : j + 1]
                lower[j + 1 :, j + 1 :] -= column[:, None] * column


@kernel(reorder_sums=True)
def _inverse_cholesky(lower: Array, inverse: Array) -> None:
    """Eliminate in the identity plus `lower`, and repeat the row operations on an identity."""
    size, _, n_groups = lower.shape
    for j in range(size):
        scale, pivot = inverse[j, j], lower[j, j]
        for g in range(n_groups):
            scale[g] = 1 / np.sqrt(1 + max(pivot[g], 0.0))  # at most one, whatever the rounding
        for i in range(size):
            if i != j:
                entry = inverse[j, i] if i < j else lower[i, j]
                for g in range(n_groups):
                    entry[g] *= scale[g]
        for i in range(j + 1, size):
            for m in range(i + 1):
                entry, other = (
                    (inverse[i, m], inverse[j, m]) if m <= j else (lower[i, m], lower[m, j])
                )
                multiplier = lower[i, j]
                for g in range(n_groups):
                    entry[g] -= multiplier[g] * other[g]
