"""Every estimator reads the same kinds of input, and names the same faults."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import is_classifier

import skls

from ..oracles import regression


@pytest.fixture(params=skls.__all__)
def model(request):
    return getattr(skls, request.param)()


@pytest.fixture
def data(request):
    X, y, w = regression(40, 3)
    if "model" in request.fixturenames and is_classifier(request.getfixturevalue("model")):
        y = (y > np.median(y)).astype(float)
    return pd.DataFrame(np.round(10 * X), columns=["a", "b", "c"]), y, w


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: pl.DataFrame(X.to_dict("list")),
        lambda X: X.astype({"a": "Int64", "b": "float32", "c": object}),
        lambda X: X.to_numpy().tolist(),
        lambda X: X.to_numpy().astype(np.int32),
    ],
    ids=["polars", "mixed", "list", "int32"],
)
def test_containers(model, data, convert):
    X, y, _ = data
    want = model.fit(X, y).predict(X)
    assert_allclose(model.fit(convert(X), pl.Series(y)).predict(convert(X)), want, rtol=1e-9)


@pytest.mark.parametrize(
    "values, message",
    [
        (np.r_[np.arange(39), np.nan], "NaN.*'b', row 39"),
        (np.r_[np.arange(39), -np.inf], "infinity.*'b', row 39"),
        (pd.array([None, *range(39)], dtype="Int64"), "NaN.*'b', row 0"),
        (["1,5"] * 40, "'b'.*not numeric.*1,5"),
        (np.arange(40) * 1j, "Complex.*'b'"),
        (pd.date_range("2020", periods=40), "'b'.*dates"),
    ],
)
def test_bad_column_is_named(model, data, values, message):
    X, y, _ = data
    with pytest.raises(ValueError, match=message):
        model.fit(X.assign(b=values), y)
    assert not hasattr(model, "n_features_in_")
    with pytest.raises(ValueError, match=message):
        model.fit(X, y).predict(X.assign(b=values))


def test_other_faults_are_named(model, data):
    X, y, _ = data
    with pytest.raises(ValueError, match="y (contains NaN|has a missing label)"):
        model.fit(X, np.r_[y[1:], np.nan])
    with pytest.raises(ValueError, match=r"40 rows but y has 39|\(39,\), but X has 40 rows"):
        model.fit(X, y[1:])
    with pytest.raises(ValueError, match="Complex data"):
        model.fit(sparse.csr_array(X.to_numpy() * 1j), y)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(np.ma.masked_greater(X.to_numpy(), 0), y)
    with pytest.raises(ValueError, match="(?s)unseen.*- B"):
        model.fit(X, y).predict(X.rename(columns={"b": "B"}))


@pytest.mark.parametrize("name", [name for name in skls.__all__ if "Mixed" not in name])
def test_bad_weights_are_named(name, data):
    X, y, w = data
    for weights, message in [
        (-w, "sample_weight is negative"),
        (0 * w, "weight is zero"),
        (w * np.inf, "sample_weight contains NaN or infinity"),
        (w[1:], "sample_weight has 39"),
    ]:
        with pytest.raises(ValueError, match=message):
            getattr(skls, name)().fit(X, y.round(), sample_weight=weights)


def test_failed_refit_keeps_the_earlier_fit(model, data):
    X, y, _ = data
    want = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X[["a", "b"]] * np.nan, y)
    assert_allclose(model.predict(X), want, rtol=0)


def test_likely_mistakes_get_a_warning(model, data):
    X, y, _ = data
    with pytest.warns(UserWarning, match="'b'.*categorical.*get_dummies"):
        model.fit(X.assign(b=pd.Categorical(np.arange(40) % 3)), y)
    with pytest.warns(UserWarning, match="y has the index labels of X in another order"):
        model.fit(X, pd.Series(y).sort_values())
    model.fit(X.set_axis(range(5, 45)), pd.Series(y))


def test_stripped_names_are_explained(data):
    with pytest.raises(ValueError, match="'a'.*without names.*set_output"):
        skls.GLSRegressor(features=["a"]).fit(data[0].to_numpy(), data[1])


@pytest.mark.parametrize("kind", [skls.WeightedLSRegressor, skls.GLSRegressor, skls.SURRegressor])
def test_intervals_ask_for_weights_after_a_weighted_fit(kind, data):
    X, y, w = data
    with pytest.warns(UserWarning, match="rows of weight one"):
        found = (model := kind().fit(X, y, w)).predict_interval(X)
    assert_allclose(found, model.predict_interval(X, sample_weight=1))
