"""With missing="drop", a fit is that of the complete rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone

import skls
from skls import covariance as cov

from .frames import KINDS, model_of, panel, with_gaps

DATA = panel()
SIGMA = 0.5 ** np.abs(np.subtract.outer(np.arange(72), np.arange(72)))


def assert_same_fit(model, expected, n_dropped):
    pd.testing.assert_frame_equal(model.summary().table, expected.summary().table, rtol=1e-6)
    assert model.summary().stats["n_dropped"] == n_dropped


@pytest.mark.parametrize("formula", [None, "x + o"])
@pytest.mark.parametrize("estimator", [skls.GLSRegressor, skls.LinearMixedModel])
@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"correlation": cov.AR1(), "time_column": "t"}, ["t"]),
        ({"variance": cov.PowerVariance("v")}, ["v"]),
        ({"variance": cov.StratifiedVariance("f")}, ["f"]),
    ],
)
def test_structures_stay_aligned(estimator, formula, options, columns):
    data = with_gaps(DATA, "x", "y", "g", *columns)
    features = None if formula else ["x", "o"]
    model = estimator(formula=formula, features=features, group_column="g", **options)
    complete = data.dropna()
    expected = clone(model).fit(complete.drop(columns="y"), complete.y)
    X = data.drop(columns="y")
    assert_same_fit(model.set_params(missing="drop").fit(X, data.y), expected, 4)
    intervals = model.predict_interval(X)[data.notna().all(axis=1)]
    assert_allclose(intervals, expected.predict_interval(complete.drop(columns="y")), rtol=1e-6)


@pytest.mark.parametrize("formula", [None, "x + o"])
@pytest.mark.parametrize(
    ("argument", "form"),
    [
        ("sigma", np.asarray),
        ("sigma", np.ndarray.tolist),
        ("sigma", pd.DataFrame),
        ("sigma", np.diag),
        ("sigma", cov.Covariance),
        ("sigma", scipy.sparse.csr_array),
    ],
)
def test_a_known_covariance_stays_aligned(formula, argument, form):
    data = with_gaps(DATA, "x", "y").reset_index(drop=True)
    X, kept = data[["x", "o"]], data.notna().all(axis=1).to_numpy()
    model = skls.GLSRegressor(formula=formula, missing="drop")
    model.fit(X, data.y, **{argument: form(SIGMA)})
    part = {argument: form(SIGMA[np.ix_(kept, kept)])}
    expected = skls.GLSRegressor().fit(X[kept].reset_index(drop=True), data.y[kept].values, **part)
    assert_same_fit(model, expected, 2)


def test_a_factor_of_the_covariance_stays_aligned():
    data = with_gaps(DATA, "x", "y")
    kept = data.notna().all(axis=1).to_numpy()
    model = model_of("gls", missing="drop").fit(data, sigma_factor=np.linalg.cholesky(SIGMA))
    assert_same_fit(model, model_of("gls").fit(data[kept], sigma=SIGMA[np.ix_(kept, kept)]), 2)


@pytest.mark.parametrize("formula", [None, "x + o"])
def test_groups_stay_aligned(formula):
    data = with_gaps(DATA, "x", "y", "o", "g")

    def fit(rows, **options):
        model = skls.LinearMixedModel(formula=formula, **options)
        return model.fit(rows[["x", "o"]], rows.y, groups=rows.g)

    model, complete = fit(data, missing="drop"), data.dropna()
    expected = fit(complete)
    assert_same_fit(model, expected, 4)
    predicted = model.predict(data[["x", "o"]], groups=DATA.g)
    assert_allclose(
        predicted[data.notna().all(axis=1)],
        expected.predict(complete[["x", "o"]], groups=complete.g),
    )
    assert_allclose(
        model.score(data[["x", "o"]], data.y, groups=data.g),
        expected.score(complete[["x", "o"]], complete.y, groups=complete.g),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", ["x", "f", "o"])
def test_predictions_are_nan_in_incomplete_rows(kind, column):
    model = model_of(kind, missing="drop").fit(DATA)
    data = with_gaps(DATA, column)
    for method in (model.predict, model.transform, model.predict_interval):
        expected = method(DATA).copy()
        expected[3] = np.nan
        assert_allclose(method(data), expected)
        assert_allclose(method(data[3:4]), expected[3:4])
        assert np.isnan(method(DATA.assign(**{column: None}))).all()
    assert model.design_matrix(data).iloc[3].isna().all()


@pytest.mark.parametrize("kind", KINDS)
def test_no_complete_row_is_refused(kind):
    with pytest.raises(ValueError, match="nothing to fit"):
        model_of(kind, missing="drop").fit(DATA.assign(x=np.nan))


@pytest.mark.parametrize("formula", [None, "x + o"])
@pytest.mark.parametrize("estimator", [skls.WeightedLSRegressor, skls.GLSRegressor])
def test_weights_stay_aligned(estimator, formula):
    data = with_gaps(DATA, "x", "y", "v")
    model = estimator(formula=formula, missing="drop").fit(
        data[["x", "o"]], data.y, sample_weight=data.v
    )
    complete = data.dropna()
    expected = estimator().fit(complete[["x", "o"]], complete.y, sample_weight=complete.v)
    assert_same_fit(model, expected, 3)
    intervals = model.predict_interval(data[["x", "o"]], sample_weight=data.v)
    assert np.flatnonzero(np.isnan(intervals[:, 0])).tolist() == [3, 17]
    assert_allclose(
        model.score(data[["x", "o"]], data.y, data.v),
        expected.score(complete[["x", "o"]], complete.y, complete.v),
    )


@pytest.mark.parametrize("formula", [None, "x + o"])
@pytest.mark.parametrize("estimator", [skls.WeightedLSRegressor, skls.GLSRegressor])
def test_a_batch_without_a_complete_row_adds_nothing(estimator, formula):
    X = DATA[["x", "o"]]
    model = estimator(formula=formula, missing="drop").partial_fit(X, DATA.y)
    model.partial_fit(X[:2].assign(x=np.nan), DATA.y[:2])
    assert_same_fit(model, estimator().fit(X, DATA.y), 2)


def test_a_missing_variance_drops_the_row_and_its_interval():
    data = with_gaps(DATA, "v")
    model, complete = model_of("gls", missing="drop").fit(data, sigma=data.v), data.dropna()
    expected = model_of("gls").fit(complete, sigma=complete.v)
    assert_same_fit(model, expected, 1)
    intervals = expected.predict_interval(complete, sigma=complete.v)
    assert_allclose(model.predict_interval(data, sigma=data.v), np.insert(intervals, 3, np.nan, 0))
