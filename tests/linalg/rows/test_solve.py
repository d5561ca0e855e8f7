import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls.linalg import condition_estimate, refine_solution, solve_summary, summarize_rows

from ...oracles import conditioned, exact_gls, regression, relative_error, with_ones

STABLE = ["gram-schmidt", "gentleman", "householder"]


@pytest.mark.parametrize("method", STABLE)
@pytest.mark.parametrize("condition", [1e2, 1e6, 1e10])
@pytest.mark.parametrize("noise", [0, 1])
def test_refinement_reaches_the_exact_solution(method, condition, noise):
    rng = np.random.default_rng(0)
    X, w = conditioned(rng, 60, 5, condition), rng.uniform(0.5, 2, 60)
    y = 1 + X.sum(axis=1) + noise * rng.standard_normal(60)
    exact = exact_gls(with_ones(X), y, weights=w)
    summary = summarize_rows(X, y, w, method=method)
    plain = solve_summary(summary)
    assert relative_error(plain.params[:, 0], exact) < 100 * 2.2e-16 * condition
    refined = refine_solution(plain, summary, X, y, w)
    assert relative_error(refined.params[:, 0], exact) < 1e-15 + (2.2e-16 * condition) ** 2


@pytest.mark.parametrize("method", [*STABLE, "cholesky"])
@pytest.mark.parametrize("shape", [(50, 6), (8, 20), (100_000, 6)])
def test_minimum_norm_in_the_units_of_the_data(method, shape):
    X, y, _ = regression(*shape)
    X[:, 2], X[:, 4] = 100 * X[:, 0] - X[:, 1], 7.0
    solution = solve_summary(summarize_rows(X, y, method=method))
    want, _, rank, _ = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-10)
    assert solution.rank == rank + 1
    assert_allclose(solution.params[1:, 0], want, atol=1e-9)


def test_aliased_sets_in_very_different_units_stay_apart():
    X, y, _ = regression(50, 3)
    plain = solve_summary(summarize_rows(X, y)).params[:, 0]
    twice = np.column_stack([X[:, [0, 0]] * 1e-60, X[:, [1, 1]] * 1e60, X[:, 2] * 1e-100])
    got = solve_summary(summarize_rows(twice, y)).params[:, 0]
    assert_allclose(got, plain[[0, 1, 1, 2, 2, 3]] * [1, 5e59, 5e59, 5e-61, 5e-61, 1e100])


def test_variation_within_rounding_is_no_rank():
    X, y, _ = regression(50, 2)
    padded = np.column_stack([X, X[:, 0] + 1e7, np.where(y > 1, 0.3, 0.1 + 0.2)])
    assert solve_summary(summarize_rows(padded, y)).rank == 3


def test_rcond_cuts_weak_directions():
    summary = summarize_rows(conditioned(np.random.default_rng(0), 40, 3, 1e8), np.arange(40.0))
    assert [solve_summary(summary, rcond=r).rank for r in (None, 1e-6, 1e-2)] == [4, 3, 2]


@pytest.mark.parametrize("p", [5, 200])
def test_condition_estimate(p):
    R = np.linalg.qr(conditioned(np.random.default_rng(0), 300, p, 1e7))[1]
    exact = np.linalg.cond(R / np.linalg.norm(R, axis=0))
    assert exact / 1.5 < condition_estimate(R * np.geomspace(1e-90, 1e90, p)) < exact * 1.001
    assert condition_estimate(R[:-1]) == np.inf


@pytest.mark.parametrize("gap", [0, 1e-7])
def test_many_columns_with_a_few_dependencies(gap):
    """Two full sets of dummies, an empty column, a copy in other units, and perhaps a near copy."""
    rng = np.random.default_rng(0)
    dummies = [np.eye(m)[rng.permutation(900) % m] for m in (230, 7)]
    x, z, other = rng.normal(size=(3, 900))
    X = np.column_stack([*dummies, np.zeros(900), x, 1024 * x, z, z + gap * other])
    y = X @ rng.normal(size=242) + rng.normal(size=900)
    solution = solve_summary(summarize_rows(X, y))
    assert solution.rank == 1 + 229 + 6 + 2 + (gap > 0)
    if gap:  # the dense formula needs the near copy replaced by its difference
        X[:, -1] = (X[:, -1] - z) / gap
    inverse = np.linalg.pinv(X - X.mean(axis=0), rcond=1e-13)
    if gap:
        inverse[-2:] = [inverse[-2] - inverse[-1] / gap, inverse[-1] / gap]
    np.testing.assert_allclose(solution.params[1:, 0], inverse @ (y - y.mean()), 1e-6, 1e-8)
    variances = (solution.cov_root[1:] ** 2).sum(axis=1)
    np.testing.assert_allclose(variances, (inverse**2).sum(axis=1), 1e-6, 1e-15)
