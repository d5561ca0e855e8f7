"""Sparse rows give the dense result, which the other files test against independent ones."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import LeaveOneOut

from skls import NIPALSPLS, PLSCV, SIMPLSPLS, PLSClassifier
from skls.pls import _sparse

pytestmark = pytest.mark.filterwarnings("ignore:The cross-validated error", "ignore:No number of")


def data(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(1, size=(n, p)) * (rng.random((n, p)) < 0.2)
    X[:, 3] = rng.normal(size=n) * (rng.random(n) < 0.8)
    Y = X @ rng.normal(size=(p, 2)) + rng.normal(size=(n, 2))
    X[:, 0], X[:, 1], X[:, 2] = 1e6 + Y[:, 0] + 9 * rng.normal(size=n), 0.1, 0
    return X, Y, rng.uniform(0.5, 2, n) * (np.arange(n) % 7 > 0)


def assert_same(
    found, expected, X, methods=("predict", "transform", "hotelling_t2", "q_residuals")
):
    for name in ["coef_", "x_loadings_", "x_scores_", "vip_", "x_explained_variance_ratio_"]:
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8, err_msg=name)
    for name in methods:
        result = getattr(found, name)(sparse.csr_array(X))
        assert_allclose(result, getattr(expected, name)(X), atol=1e-8, err_msg=name)
    assert found.q_residuals_limit() == pytest.approx(expected.q_residuals_limit())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(80, 12), (40, 90)])
@pytest.mark.parametrize(
    "model",
    [
        NIPALSPLS(3),
        NIPALSPLS(3, solver="nipals"),
        NIPALSPLS(3, missing="use"),
        SIMPLSPLS(4, scale=False),
        PLSCV(4),
        PLSCV(2, cv=LeaveOneOut(), algorithm="nipals"),
    ],
    ids=repr,
)
def test_regressions_equal_the_dense_ones(model, shape, weighted):
    X, Y, weights = data(*shape)
    weights, given = weights if weighted else None, sparse.csr_array(X)
    found = clone(model).fit(given, Y, weights)
    assert_array_equal(given.toarray(), X)
    given.data[:], given.indices[:] = 0, 0  # the reports that wait must not read these
    expected = clone(model).fit(X, Y, weights)
    assert_same(pickle.loads(pickle.dumps(found)), expected, X[::3] * 1.000001)
    if isinstance(model, PLSCV):
        assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:These probabilities")
def test_classes_and_pandas_columns():
    X, Y, weights = data(60, 30)
    labels, frame = np.digitize(Y[:, 0], [0, 3]), pd.DataFrame(X).astype(pd.SparseDtype(float, 0))
    found, expected = (PLSClassifier(3).fit(rows, labels, weights) for rows in (frame, X))
    assert_same(found, expected, X, ["predict_proba", "transform"])
    assert found._overconfidence_ == pytest.approx(expected._overconfidence_)


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_partial_fit(first):
    X, Y, weights = data(80, 12)
    model = getattr(SIMPLSPLS(3), first)(sparse.csc_array(X[:50]), Y[:50], weights[:50])
    model.partial_fit(sparse.coo_matrix(X[50:]), Y[50:], weights[50:])
    assert_allclose(model.coef_, SIMPLSPLS(3).fit(X, Y, weights).coef_, atol=1e-9)


def test_units_and_one_heavy_row_cost_no_digits():
    X, Y, weights = data(40, 90)
    weights[1], units = 1e12, 10.0 ** np.linspace(-200, 200, 90)
    found = SIMPLSPLS(3).fit(sparse.csr_array(X * units), Y, weights)
    assert_allclose(found.coef_ * units, SIMPLSPLS(3).fit(X, Y, weights).coef_, atol=1e-7)


@pytest.mark.parametrize("kind", [NIPALSPLS, SIMPLSPLS])
def test_without_covariance_the_components_are_principal_ones(kind):
    X = data(60, 45)[0]
    assert_same(kind(3).fit(sparse.csr_array(X), np.ones(60)), kind(3).fit(X, np.ones(60)), X)


@pytest.mark.parametrize("kind", [NIPALSPLS, SIMPLSPLS])
def test_indicators_stop_at_their_rank(kind):
    codes = np.arange(40) % 5
    X, y = sparse.csr_array(np.eye(5)[codes]), np.sin(np.arange(40))
    with pytest.warns(UserWarning, match="support only 4 of the 6"):
        model = kind(6).fit(X, y)
    assert_allclose(model.predict(X), (np.bincount(codes, y) / 8)[codes])
    assert_allclose(model.q_residuals(X), 0, atol=1e-24)
    with pytest.warns(UserWarning, match="support only 0"):
        assert_allclose(kind().fit(sparse.csr_array((40, 50)), y).intercept_, y.mean())


def test_nan_is_named_or_used():
    X, Y, weights = data(40, 12)
    X[7, 5] = np.nan  # in a row of weight zero
    for model in (SIMPLSPLS(), PLSCV(2)):
        with pytest.raises(ValueError, match="NaN.*'x5', row 7"):
            model.fit(sparse.csr_array(X), Y, weights)
    found, expected = (NIPALSPLS(missing="use").fit(rows, Y) for rows in (sparse.csr_array(X), X))
    assert_same(found, expected, X)


def test_the_limit_of_q_is_estimated_closely_for_large_data(monkeypatch):
    X, Y, _ = data(300, 500)
    monkeypatch.setattr(_sparse, "_SPREAD_WORK", 0)
    found, expected = (SIMPLSPLS().fit(rows, Y) for rows in (sparse.csr_array(X), X))
    assert found.q_residuals_limit() == pytest.approx(expected.q_residuals_limit(), rel=0.005)


def test_memory_follows_the_non_zeros():
    rng = np.random.default_rng(0)
    places = rng.integers(5000, size=50_000), (20_000 * rng.random(50_000) ** 3).astype(int)
    X = sparse.csr_array((rng.random(50_000), places), (5000, 20_000))  # 800 MB if dense
    y = X @ rng.normal(size=20_000)
    tracemalloc.start()
    try:
        model = PLSCV(3, cv=2, scale=False).fit(X, y)
        assert model.score(X, y) > 0.3 and model.q_residuals(X).min() > 0
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()
