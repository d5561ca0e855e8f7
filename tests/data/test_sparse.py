"""Sparse X gives what its dense form gives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

import skls
from skls import WeightedLSRegressor, diagnostics
from skls.covariance import AR1


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = rng.integers(1, 4, (120, 5)) * (rng.random((120, 5)) < 0.3)
    X[:, 4] = np.arange(120) // 6
    return X, X @ rng.normal(size=5) + rng.normal(size=20)[X[:, 4]] + rng.normal(size=120)


def untidy(X):
    """Each entry in two halves, in reverse order, beside a stored zero, with 64-bit indices."""
    n, p = X.shape
    values = np.hstack([X[:, ::-1] / 2, X / 2]).ravel()
    columns = np.tile(np.r_[np.arange(p)[::-1], np.arange(p)], n)
    return sparse.csr_array((values, columns.astype(np.int64), 2 * p * np.arange(n + 1)), (n, p))


def sparse_frame(X):
    kinds = {0: pd.SparseDtype(float, 0), 1: pd.SparseDtype(int, 1), 4: pd.SparseDtype(int, 0)}
    return pd.DataFrame(X).astype(kinds)


FORMS = [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix]
FORMS += [sparse.dok_array, sparse.bsr_array, untidy, sparse_frame]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_and_left_alone(data, form):
    X, y = data
    given = form(X)
    before = given.copy()
    model = WeightedLSRegressor().fit(given, y)
    expected = np.linalg.lstsq(np.c_[np.ones(120), X], y, rcond=None)[0]
    assert_allclose(model.coef_, expected[1:])
    assert_allclose(model.predict(given), X @ expected[1:] + expected[0])
    if form is untidy:
        assert_array_equal(given.indices, before.indices)
        assert_array_equal(given.data, before.data)


@pytest.mark.parametrize(
    "model",
    [
        WeightedLSRegressor(cov_type="CR2", cluster_column=4),
        WeightedLSRegressor(features=[3, 0], fit_intercept=False),
        WeightedLSRegressor(formula="~ x0 * x1 + C(x2)"),
        skls.GLSRegressor(correlation=AR1(), group_column=4),
        skls.SURRegressor(),
        skls.LinearMixedModel(group_column=4),
    ],
    ids=repr,
)
@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse_frame])
def test_estimators_give_the_dense_result(data, model, form):
    X, y = data
    ours, dense = clone(model).fit(form(X), y), clone(model).fit(X, y)
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(ours.summary().table, dense.summary().table, rtol=1e-6)
    for method in ["predict", "transform", "predict_interval"]:
        assert_allclose(getattr(ours, method)(form(X)), getattr(dense, method)(X), rtol=1e-6)
    assert_allclose(ours.score(form(X), y), dense.score(X, y))
    if not isinstance(model, skls.SURRegressor):
        found = diagnostics.influence(ours, form(X), y)
        assert_allclose(found, diagnostics.influence(dense, X, y), atol=1e-6)


def test_booleans_and_batches(data):
    X, y = data[0] > 0, data[1]
    model = WeightedLSRegressor()
    for rows in [slice(60), slice(60, None)]:
        model.partial_fit(sparse.csr_array(X[rows]), y[rows])
    assert_allclose(model.coef_, np.linalg.lstsq(np.c_[X, np.ones(120)], y, rcond=None)[0][:5])


@pytest.mark.parametrize(
    "form", [sparse.csc_array, lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0))]
)
def test_missing_values_are_named_or_dropped(data, form):
    X, y = data[0].astype(float), data[1]
    fitted = WeightedLSRegressor().fit(X, y)
    X[7, 2] = np.nan
    for call in [lambda: WeightedLSRegressor().fit(form(X), y), lambda: fitted.predict(form(X))]:
        with pytest.raises(ValueError, match="contains NaN .* column 'x2', row 7"):
            call()
    model = WeightedLSRegressor(missing="drop").fit(form(X), y)
    assert_allclose(model.coef_, clone(fitted).fit(np.delete(X, 7, 0), np.delete(y, 7)).coef_)
    assert np.flatnonzero(np.isnan(model.predict(form(X)))).tolist() == [7]


@pytest.mark.parametrize(
    "model",
    [WeightedLSRegressor(solver="householder"), skls.GLSRegressor(), skls.SURRegressor()],
    ids=repr,
)
def test_what_cannot_be_dense_is_refused(model):
    X = sparse.eye(400_000, 300_000, format="csr")
    with pytest.raises(ValueError, match="GB of memory is available"):
        model.fit(X, np.arange(400_000.0))
