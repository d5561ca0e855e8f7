"""The summary from the non-zeros, against Householder on the dense rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skls import WeightedLSRegressor
from skls.linalg._internal import SparseRows

N = 9000
pytestmark = pytest.mark.filterwarnings("ignore:The design is rank deficient")


def design(kind):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [30, 12], (N, 2))
    first = 0 if kind == "aliased" else 1
    dummies = [np.eye(30)[codes[:, 0], first:], np.eye(12)[codes[:, 1], first:]]
    rare = rng.normal(size=(N, 3)) * (rng.random((N, 3)) < 0.1) * [1e-6, 1, 1e8]
    stamps = 1.7e9 + rng.normal(size=N)
    others = {
        "plain": [],
        "aliased": [np.zeros(N), np.full(N, 0.1), 0.3 * (codes[:, 0] < 7), rare[:, 1] / 3],
        "close": [rare[:, 1] * (1 + 1e-7 * rng.normal(size=N))],
    }
    X = np.column_stack([*dummies, rare, stamps, *others[kind]])
    signal = np.sin(codes).sum(axis=1) + rare @ [1e6, 1, 1e-8] + (stamps - 1.7e9)
    weights = rng.uniform(0.5, 2, N) * (rng.random(N) < 0.9)
    return X, signal[:, None] + rng.normal(size=(N, 2)), weights


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("kind", "rank"), [("plain", 45), ("aliased", 45), ("close", 46)])
def test_fit_equals_the_dense_one(kind, rank, intercept):
    X, Y, weights = design(kind)
    X[:, np.abs(X).min(axis=0) > 1e9] -= 0 if intercept else 1.7e9
    assert SparseRows(sparse.csr_array(X)).is_worth_keeping
    options = {"fit_intercept": intercept, "refine": True}
    ours = WeightedLSRegressor(**options).fit(sparse.csr_array(X), Y, weights)
    dense = WeightedLSRegressor(solver="householder", **options).fit(X, Y, weights)
    assert ours.rank_ == dense.rank_ == rank - (not intercept and kind != "aliased")
    assert_allclose(ours.coef_, dense.coef_, rtol=1e-7, atol=1e-12)
    assert_allclose(ours.sigma2_, dense.sigma2_, rtol=1e-12)
    assert_allclose(ours.summary().table.std_error, dense.summary().table.std_error, rtol=1e-7)
    assert_allclose(ours.condition_number_, dense.condition_number_, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"solver": name} for name in ["cholesky", "gram-schmidt", "gentleman", "svd"]]
    + [{"cov_type": "HC3"}, {"cov_type": "HAC"}],
    ids=str,
)
def test_solvers_and_sandwiches(options):
    X, Y, weights = design("plain")
    ours = WeightedLSRegressor(**options).fit(sparse.csr_array(X), Y[:, 0], weights)
    dense = WeightedLSRegressor(**options).fit(X, Y[:, 0], weights)
    assert ours.solver_ == dense.solver_
    assert_allclose(ours.coef_, dense.coef_, rtol=1e-9)
    assert_allclose(ours.summary().table.std_error, dense.summary().table.std_error, rtol=1e-9)


def test_a_column_that_is_full_by_weight_is_shifted():
    X, Y, _ = design("plain")
    weights = 1.0 * (np.arange(N) < 2000)
    X[2000:, -1] = 0
    ours = WeightedLSRegressor(refine=False).fit(sparse.csr_array(X), Y, weights)
    dense = WeightedLSRegressor().fit(X[:2000], Y[:2000])
    assert_allclose(ours.coef_, dense.coef_, rtol=1e-8)


def test_refinement_recovers_exact_coefficients():
    rng = np.random.default_rng(1)
    powers = (rng.integers(1, 21, N) * (rng.random(N) < 0.3))[:, None] ** np.arange(1, 8)
    X = sparse.csr_array(np.c_[powers, np.eye(20)[rng.integers(20, size=N), 1:]])
    model = WeightedLSRegressor().fit(X, 1 + X @ np.ones(26))
    assert_allclose(model.coef_, 1, rtol=1e-14)


def test_nan_is_named():
    X, Y, _ = design("plain")
    X[4321, 3] = np.nan
    with pytest.raises(ValueError, match="column 'x3', row 4321"):
        WeightedLSRegressor().fit(sparse.csr_array(X), Y)
