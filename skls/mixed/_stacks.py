"""Small matrices, one per group. The group is the last axis, so every operation vectorises."""

import numpy as np

from ..linalg._arrays import Array


def times(first: Array, second: Array) -> Array:
    """The products of two stacks of matrices."""
    return np.einsum("abg,bcg->acg", first, second)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its group's vector, or vectors along a leading axis."""
    return np.einsum("abg,...bg->...ag", matrices, vectors)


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


def inverse_root(roots: Array) -> tuple[Array, float]:
    """For each A a triangle T with T'T = (I + AA')^-1, and the sum of log det(I + AA')."""
    size = len(roots)
    lower, inverse, log_det = times(roots, transposed(roots)), np.zeros(roots.shape), 0.0
    for j in range(size):
        if j:
            lower[j:, j] -= np.einsum("abg,bg->ag", lower[j:, :j], lower[j, :j])
        pivot = 1 + np.maximum(lower[j, j], 0)  # at least one, whatever the rounding
        log_det += np.log(pivot).sum()
        inverse[j, j] = 1 / np.sqrt(pivot)
        lower[j + 1 :, j] *= inverse[j, j]
        if j:
            inverse[j, :j] = np.einsum("ag,abg->bg", lower[j, :j], inverse[:j, :j]) * -inverse[j, j]
    return inverse, float(log_det)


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
