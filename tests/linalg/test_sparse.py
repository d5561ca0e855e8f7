"""The sparse Cholesky factor of I + Z'Z against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls._runtime import factor_by_panels, invert_by_panels
from skls.linalg._internal import SparseCholesky, SparsePattern

RNG = np.random.default_rng(0)
INNER = RNG.permutation(np.arange(400) % 120)
CODES = {
    "one factor": [INNER],
    "nested": [INNER, INNER // 3, INNER // 12],
    "crossed": [INNER, RNG.integers(15, size=400), RNG.integers(4, size=400)],
    "crossed in blocks": [INNER, INNER // 4 * 2 + RNG.integers(2, size=400), INNER // 4],
    "banded": [INNER, INNER // 2 + RNG.integers(3, size=400), RNG.integers(3, size=400)],
}


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("name", CODES)
def test_against_the_dense_inverse(name, width):
    rng, codes = np.random.default_rng(1), CODES[name]
    ends = np.cumsum([0, *(width * (own.max() + 1) for own in codes)])
    slots = np.hstack(
        [first + width * own[:, None] + np.arange(width) for first, own in zip(ends, codes)]
    ).astype(np.int32)
    z, Z = rng.normal(size=slots.shape), np.zeros((400, ends[-1]))
    np.put_along_axis(Z, slots, z, 1)
    inverse = np.linalg.inv(np.eye(ends[-1]) + Z.T @ Z)
    pattern = SparsePattern(slots, int(ends[-1]), int(ends[1]), "")
    factor, sides = SparseCholesky(pattern, z), rng.normal(size=(ends[-1], 3))

    assert_allclose(pattern.matrix(z).toarray(), Z)
    assert_allclose(factor.log_det, -np.linalg.slogdet(inverse)[1], rtol=1e-12)
    assert_allclose(factor.solve(sides), inverse @ sides, atol=1e-12)
    blocks = inverse[slots[:, :, None], slots[:, None]]
    assert_allclose(factor.inverse_blocks(np.arange(400), slice(None)), blocks, atol=1e-12)
    assert_allclose(factor.times_inverse(z), np.einsum("iab,ib->ia", blocks, z), atol=1e-12)

    # Rows that pair the levels anew, and lack some.
    new, absent = rng.permuted(slots, axis=0), rng.random(slots.shape) < 0.3
    rows = np.zeros(Z.shape)
    np.put_along_axis(rows, new, np.where(absent, 0, z), 1)
    forms = factor.inverse().forms(np.where(absent, -1, new), z)
    assert_allclose(forms, ((rows @ inverse) * rows).sum(axis=1), atol=1e-12)


def test_nested_factors_leave_a_dense_part_that_does_not_grow():
    inner = np.arange(30_000)
    slots = np.column_stack([inner, 30_000 + inner // 3, 40_000 + inner // 30]).astype(np.int32)
    pattern = SparsePattern(slots, 41_000, 30_000, "")
    assert pattern.n_dense < 8
    assert len(pattern.rows) <= 3 * 30_000 + 2 * 10_000 + 1000


@pytest.mark.parametrize("order", [5, 403, 2003])
def test_the_dense_part_by_panels(order):
    root = np.random.default_rng(0).normal(size=(order, order))
    matrix = np.eye(order) + root @ root.T
    work = np.triu(matrix)
    assert factor_by_panels(work)
    assert_allclose(work, np.linalg.cholesky(matrix).T, atol=1e-11)
    inverse = np.zeros(work.shape)
    invert_by_panels(work, inverse)
    assert_allclose(inverse, np.triu(np.linalg.inv(matrix)), atol=1e-12)
    for j in (0, -1):
        indefinite = matrix.copy()
        indefinite[j, j] = -1
        assert not factor_by_panels(indefinite)
