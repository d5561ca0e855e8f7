"""The variances' information and Kenward and Roger's excess, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls.inference._internal import Information, Sensitivity


def traces_of(precision, moves):
    products = [precision @ move for move in moves]
    return np.array([[np.trace(a @ b) / 2 for b in products] for a in products])


@pytest.mark.parametrize("rank", [0, 3])
def test_a_random_intercept_with_unequal_errors(rank):
    rng = np.random.default_rng(0)
    groups, X = np.repeat(np.arange(5), [2, 3, 4, 5, 6]), rng.normal(size=(20, rank))
    same, spread = 1.0 * (groups[:, None] == groups), np.diag(rng.uniform(size=20))
    errors, moves = np.eye(20) + 0.4 * spread, np.array([same, spread])
    inverse = np.linalg.inv(errors + 0.7 * same)
    axes = np.linalg.cholesky(np.linalg.inv(X.T @ inverse @ X))
    F = inverse @ X @ axes
    P = inverse - F @ F.T

    def excess(root):
        moved = np.tensordot(root.T, moves, 1) @ F
        return sum(part.T @ P @ part for part in moved)

    slopes, gram = F.T @ moves @ F, np.einsum("ink,jnk->ij", moves @ F, inverse @ moves @ F)
    plain = Information(traces_of(inverse, moves), np.trace(inverse @ moves, 0, 1, 2), 20)
    information = plain.residual(slopes, gram).with_scale()
    found = Sensitivity.of(axes, slopes, information, excess, values=[0.7])

    every = np.array([errors, *moves])
    covariance = np.linalg.inv(traces_of(P, every))
    assert_allclose(found.covariance, covariance, rtol=1e-9)
    assert_allclose(found.slopes, F.T @ every @ F, atol=1e-12)
    expected = np.einsum("ij,ink,jnl->kl", covariance, every @ F, P @ every @ F)
    assert_allclose(found.excess, expected, atol=1e-11)
