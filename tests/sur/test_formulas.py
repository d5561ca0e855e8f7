"""Systems written as formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import NIPALSPLS, SURRegressor

FORMULAS = {"one": "a ~ x + f", "two": "b ~ 0 + x + z + offset(w)"}


@pytest.fixture
def data():
    t = np.arange(60.0)
    frame = pd.DataFrame({"x": 5 + np.sin(t), "z": np.cos(t**2), "w": 1 + t / 60})
    frame["f"] = pd.Categorical(list("pqr") * 20)
    frame["a"] = 3 + frame.x + t % 3 + np.sin(t**3)
    frame["b"] = frame.x - frame.z + np.sin(t**3) + np.cos(7 * t)
    return frame


def by_hand(data, weights=None, **options):
    X = data[["x", "z"]].assign(ones=1.0, q=1.0 * (data.f == "q"), r=1.0 * (data.f == "r"))
    model = SURRegressor([["ones", "x", "q", "r"], ["x", "z"]], fit_intercept=False, **options)
    return model.fit(X, np.column_stack([data.a, data.b - data.w]), weights)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "HC0"}, {"ar_order": 1}, {"method": "iterated"}, {"missing": "use"}],
)
def test_formulas_give_the_fit_of_their_columns(data, options):
    if "missing" in options:
        data.loc[3, "z"] = data.loc[8, "a"] = np.nan
    model = SURRegressor(FORMULAS, **options).fit(data, sample_weight=data.w)
    expected = by_hand(data, data.w, **options)
    assert_allclose(model.summary().table, expected.summary().table, rtol=1e-6)
    assert_allclose(model.loglik_, expected.loglik_)


def test_batches_and_partitions_drop_the_same_rows(data):
    dd = pytest.importorskip("dask.dataframe")
    data.loc[3, "z"] = data.loc[40, "f"] = np.nan
    batches = SURRegressor(FORMULAS, missing="drop").partial_fit(data[:30]).partial_fit(data[30:])
    lazy = SURRegressor(FORMULAS, missing="drop").fit(dd.from_pandas(data, npartitions=2))
    for model in pickle.loads(pickle.dumps(batches)), lazy:
        assert_allclose(model.summary().table, by_hand(data.dropna()).summary().table)
        assert model.summary().stats["n_dropped"] == 2
        assert np.isnan(model.predict(data)[[3, 40]]).all()
        assert_allclose(model.score(data), model.score(data.dropna()))


def test_ways_to_write_one_system(data):
    expected = SURRegressor(["a ~ x + f", "b ~ z"]).fit(data).predict(data)
    X, Y = data[["x", "z", "f"]], data[["a", "b"]]
    for model in (
        SURRegressor({"b": "z", "a": "~ x + f"}).fit(X, Y),
        SURRegressor(["x + f", ["z"]]).fit(X, Y.to_numpy()),
        SURRegressor({"first": "a ~ x + f", "b": ["z"]}).fit(data),
    ):
        assert_allclose(model.predict(X), expected)


def test_names(data):
    model = SURRegressor(["a ~ x", "a ~ z"]).fit(data)
    assert model.summary().table.index.unique("target").tolist() == ["a", "a_2"]
    assert model.design_matrix(data).columns.tolist() == ["x", "z"]
    X = data[["x", "z"]].rename(columns={"x": "a ~ z"})
    assert SURRegressor(["a ~ z", "z"]).fit(X, data[["a", "b"]]).coef_[0, 1] == 0


def test_a_restriction_across_equations_with_and_without_intercept(data):
    equal = [({("one", "f[T.q]"): 1, ("two", "x"): -1}, 0)]
    same = [({(0, "q"): 1, (1, "x"): -1}, 0)]
    model = SURRegressor(FORMULAS, restrictions=equal).fit(data)
    assert_allclose(model.summary().table, by_hand(data, restrictions=same).summary().table)
    test = SURRegressor(FORMULAS).fit(data).wald_test(equal)
    assert_allclose(test.statistic, by_hand(data).wald_test(same).statistic)


def test_refusals(data):
    with pytest.raises(ValueError, match="missing='drop' cannot be used with ar_order"):
        SURRegressor(FORMULAS, missing="drop", ar_order=1).fit(data)
    with pytest.raises(ValueError, match="would be fitted to the column 'b'"):
        SURRegressor({"one": "a ~ x", "two": "b ~ z"}).fit(data[["x", "z"]], data[["b", "a"]])


@pytest.mark.parametrize("column", ["x", "a"])
def test_an_error_on_nan_offers_only_what_the_estimator_has(data, column):
    data.loc[3, column] = np.nan
    with pytest.raises(ValueError, match=r'missing="drop".*missing="use"'):
        SURRegressor(FORMULAS).fit(data)
    with pytest.raises(ValueError, match="contains NaN") as caught:
        NIPALSPLS(1).fit(data[["x", "z"]], data.a)
    assert '"drop"' not in str(caught.value)


def test_factors_agree_with_systemfit(data):
    """systemfit(list(a ~ x + f, b ~ 0 + f + z), "SUR")"""
    expected = [
        [4.95266596337, 0.56455155694],
        [0.67270804608, 0.10859375397],
        [0.58797394026, 0.21261492815],
        [1.85193631950, 0.21260198323],
        [5.32641728965, 0.27140022311],
        [4.91862607947, 0.26801413343],
        [5.17241718387, 0.27490813766],
        [-1.01347805365, 0.19862860811],
    ]
    model = SURRegressor(["a ~ x + f", "b ~ 0 + f + z"], dof_correction="geomean").fit(data)
    assert_allclose(model.summary().table.iloc[:, :2], expected, rtol=1e-9)
