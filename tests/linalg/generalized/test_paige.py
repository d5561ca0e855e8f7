import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skls.linalg import (
    InconsistentModelError,
    SequentialGLS,
    solve_bordered,
    solve_paige,
    solve_repeated,
)

from ...oracles import blue


def design(rng, n, p, rank):
    return rng.standard_normal((n, rank)) @ rng.standard_normal((rank, p))


def observe(rng, X, B):
    return X.sum(axis=1) + B @ rng.standard_normal(B.shape[1])


def assert_is_blue(solution, X, y, B):
    coef, covariance = blue(X, y, B @ B.T)
    assert_allclose(solution.coef, coef, atol=1e-8)
    assert_allclose(solution.cov_root @ solution.cov_root.T, covariance, atol=1e-8)
    assert solution.rank == np.linalg.matrix_rank(X)
    assert solution.df == np.linalg.matrix_rank(np.c_[X, B]) - solution.rank
    noise = np.linalg.lstsq(B, y - X @ coef, rcond=1e-12)[0]
    assert_allclose(solution.residual_norm, np.linalg.norm(noise), atol=1e-8)


@pytest.mark.parametrize("x_rank", [4, 2, 0])
@pytest.mark.parametrize("b_shape", [(14, 14), (20, 14), (14, 12), (9, 9), (20, 3), (2, 0)])
@pytest.mark.parametrize("x_within_noise", [False, True])
def test_any_ranks(x_rank, b_shape, x_within_noise):
    rng = np.random.default_rng(0)
    X, B = design(rng, 14, 4, x_rank), design(rng, 14, *b_shape)
    if x_within_noise:
        X[:, :2] = B[:, :2]
    y = observe(rng, X, B)
    assert_is_blue(solve_paige(X, y, B), X, y, B)


@pytest.mark.parametrize("ranks", [[8] * 4, [8, 7, 8, 6], [2, 8, 8, 8], [7, 7, 7, 7], [3] * 4, [8]])
@pytest.mark.parametrize("x_rank", [3, 2])
@pytest.mark.parametrize("shared", [True, False])
def test_repeated_experiments(ranks, x_rank, shared):
    rng = np.random.default_rng(1)
    X, factors = design(rng, 8, 3, x_rank), [rng.standard_normal((8, r)) for r in ranks]
    factors = [factors[-1]] * len(ranks) if shared else factors
    Y = np.column_stack([observe(rng, X, B) for B in factors])
    solution = solve_repeated(X, Y, factors[0] if shared else factors)
    assert_is_blue(solution, np.tile(X, (len(ranks), 1)), Y.T.ravel(), block_diag(*factors))


@pytest.mark.parametrize(
    "shapes",
    [[(6, 6)] * 4, [(1, 1), (1, 0), (2, 2), (9, 8), (3, 3)], [(5, 1), (5, 5), (2, 0)], [(2, 2)]],
)
def test_sequential_blocks(shapes):
    rng = np.random.default_rng(2)
    blocks, sequence = [], SequentialGLS()
    for n, rank in shapes:
        X, B = rng.standard_normal((n, 4)), rng.standard_normal((n, rank))
        blocks.append((X, observe(rng, X, B), B))
        sequence = pickle.loads(pickle.dumps(sequence.add(*blocks[-1])))
    X, y, B = zip(*blocks)
    assert_is_blue(sequence.solve(), np.vstack(X), np.concatenate(y), block_diag(*B))


def test_sequence_takes_constant_memory():
    rng, sequence, sizes = np.random.default_rng(3), SequentialGLS(), []
    for _ in range(60):
        sequence.add(rng.standard_normal((4, 3)), rng.standard_normal(4), np.eye(4))
        sizes.append(len(pickle.dumps(sequence)))
    assert max(sizes) < sizes[0] + 20


@pytest.mark.parametrize("widths", [[3, 3, 3], [3, 2, 4], [1, 0, 1], [0, 0, 0]])
def test_bordered_system(widths):
    rng = np.random.default_rng(4)
    G = [design(rng, 3, 4, 2) for _ in widths]
    L = [rng.standard_normal((3, k)) for k in widths]
    F = np.hstack([np.vstack(G), block_diag(*L)])
    y = F @ rng.standard_normal(F.shape[1])
    shared, own = solve_bordered(G, L, np.split(y, 3))
    assert_allclose(np.concatenate([shared, *own]), np.linalg.pinv(F, 1e-12) @ y, atol=1e-10)


def test_contradictions_are_reported():
    one, none = [[1.0]], [[0.0]]
    sequence = SequentialGLS().add(one, [1], none)
    for attempt in [
        lambda: solve_paige([[1], [1]], [1, 2], [[1], [1]]),
        lambda: solve_repeated(one, [[1, 2]], none),
        lambda: solve_repeated(one, [[1, 2, 1]], [none, none, one]),
        lambda: solve_bordered([one, one], [none, none], [[1], [2]]),
        lambda: sequence.add(one, [2], none),
    ]:
        with pytest.raises(InconsistentModelError, match="inconsistent"):
            attempt()
    assert_allclose(sequence.solve().coef, 1)
