"""Rows and columns that may not match, and text that is taken for numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

import skls
from skls import diagnostics, plot
from skls.covariance import AR1, Covariance

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(40, 3)), np.arange(100, 140), ["a", "b", "c"])
Y = pd.DataFrame(X.to_numpy()[:, :2] * [1, 9] + RNG.normal(size=(40, 2)), X.index, ["u", "v"])
y, w, g = Y.u, 1 + Y.v**2, pd.Series(np.arange(40) % 8, X.index)
every_model = pytest.mark.parametrize(
    "kind", [skls.WeightedLSRegressor, skls.SURRegressor, skls.SIMPLSPLS]
)


@pytest.mark.parametrize(
    "spoil, message",
    [(lambda s: s[::-1], "in another order"), (lambda s: s.set_axis(s.index + 1), "other index")],
)
def test_every_method_compares_indexes(spoil, message):
    wls = skls.WeightedLSRegressor().fit(X, y)
    mixed = skls.LaplaceMixedModel(family="normal").fit(X, y, groups=g)
    for call in [
        lambda: clone(wls).fit(X, spoil(y)),
        lambda: clone(wls).partial_fit(X, y, spoil(w)),
        lambda: wls.score(X, spoil(y)),
        lambda: wls.predict_interval(X, 0.9, "observation", spoil(w)),
        lambda: mixed.predict(X, spoil(g)),
        lambda: mixed.transform(X, groups=spoil(g)),
        lambda: mixed.score(X, y, groups=spoil(g)),
        lambda: skls.GLSRegressor().fit(X, y, sigma=spoil(w)),
        lambda: diagnostics.condition_number(wls, X, sample_weight=spoil(w)),
    ]:
        with pytest.warns(UserWarning, match=message):
            call()


def test_a_fresh_index_beside_a_filtered_one_is_silent():
    want = skls.WeightedLSRegressor().fit(X, y).coef_
    assert_array_equal(skls.WeightedLSRegressor().fit(X, y.reset_index(drop=True)).coef_, want)
    assert_array_equal(skls.WeightedLSRegressor().fit(X.reset_index(drop=True), y).coef_, want)


@every_model
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_score_matches_targets_by_name(kind, convert):
    model, swapped = kind().fit(X, Y), Y[["v", "u"]].reset_index(drop=True)
    assert_allclose(model.score(X, convert(swapped)), r2_score(Y, model.predict(X)))
    with pytest.warns(UserWarning, match="matched by position"):
        model.score(X, Y.set_axis(["p", "q"], axis=1))


@every_model
@pytest.mark.parametrize("labels", [[2019, 2020, 2021], [850.0, 852.5, 855.1], ["a", 5, 6.5]])
def test_numbers_are_names(kind, labels):
    numbered = X.set_axis(labels, axis=1)
    model = kind().fit(numbered, y)
    named = X.set_axis(X.columns, axis=1)  # laid out in memory as the other, and so rounded alike
    assert_array_equal(model.predict(numbered), kind().fit(named, y).predict(named))
    with pytest.raises(ValueError, match="same order"):
        model.predict(numbered.iloc[:, ::-1])
    with pytest.warns(UserWarning, match="matched by position"):
        model.predict(numbered.set_axis([7, 8, 9], axis=1))


def test_numbered_columns_are_shown_and_found_by_name():
    numbered = X.set_axis([850.0, 852.5, 855], axis=1)
    model = skls.GLSRegressor(features=[852.5, 855]).fit(numbered, y)
    assert list(model.summary().table.index) == ["(intercept)", "852.5", "855"]
    assert model.wald_test([({855: 1}, 0)]) == model.wald_test([({"x2": 1}, 0)])
    display = plot.VIPDisplay.from_estimator(skls.SIMPLSPLS().fit(numbered, y))
    assert list(display.vip.index) == ["850", "852.5", "855"]


def test_an_integer_that_is_both_a_name_and_a_position_stays_a_position():
    numbered = X.set_axis([1, 2, 3], axis=1)
    with pytest.warns(UserWarning, match="read as a position.*Write '1'"):
        assert skls.GLSRegressor(features=[1]).fit(numbered, y).coef_.nonzero()[0] == [1]
    assert skls.GLSRegressor(features=["1"]).fit(numbered, y).coef_.nonzero()[0] == [0]
    with pytest.warns(UserWarning, match="matched by position"):
        skls.GLSRegressor().fit(pd.DataFrame(X.to_numpy()), y).predict(
            X.set_axis([2, 0, 1], axis=1)
        )


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("dtype, found", [(str, "text"), ("category", "categorical")])
def test_digits_as_a_regressor_or_a_time_get_a_warning(convert, dtype, found):
    months = pd.date_range("2019", periods=40, freq="MS").strftime("%m.%Y")
    table = convert(X.reset_index(drop=True).assign(t=months).astype({"t": dtype}))
    with pytest.warns(UserWarning, match=f"'t' of X is {found}.*as numbers"):
        skls.WeightedLSRegressor().fit(table, y)
    with pytest.warns(UserWarning, match=f"time column 't' is {found}.*to_datetime"):
        skls.GLSRegressor(correlation=AR1(0.5), time_column="t", features=["a"]).fit(table, y)


def test_a_lazy_frame_is_told_to_collect():
    with pytest.raises(ValueError, match=r"LazyFrame. Pass X.collect\(\)"):
        skls.WeightedLSRegressor().fit(pl.from_pandas(X).lazy(), y)


def test_population_is_spelt_out_both_ways():
    model = skls.LaplaceMixedModel(family="normal").fit(X, y)
    with pytest.raises(ValueError, match="level='population'"):
        model.predict(X, population=True)
    with pytest.raises(ValueError, match="population=True"):
        model.predict_interval(X, level="population")


def test_residuals_of_a_frozen_mixed_model_include_its_effects():
    target, table = y + g, X.assign(g=g)
    model = skls.LaplaceMixedModel(group_column="g", family="normal").fit(table, target)
    found = diagnostics.residuals(FrozenEstimator(model), table, target)
    assert_allclose(found.conditional_fitted, model.predict(table))
    assert_allclose(found.conditional_residual, target - model.predict(table))


@every_model
@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=3),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.MultiIndex.from_product([["band"], [1, 2, 3]]),
    ],
)
def test_the_order_of_dates_and_tuples_is_checked(kind, labels):
    frame = X.set_axis(labels, axis=1)
    model = kind().fit(frame, Y)
    assert_allclose(model.predict(frame), model.predict(X.to_numpy()))
    with pytest.raises(ValueError, match="same order as in fit"):
        model.predict(frame.iloc[:, ::-1])
    with pytest.warns(UserWarning, match="matched by position"):
        model.predict(X.set_axis(pd.date_range("2021", periods=3), axis=1))
    reversed_frame = frame.iloc[:, ::-1]
    assert model.fit(reversed_frame.to_numpy(), Y).score(reversed_frame, Y) > 0.5


def test_a_wrapped_covariance_keeps_its_index():
    sigma = pd.DataFrame(np.diag(w) + 0.5, X.index, X.index)
    expected = cross_val_score(skls.GLSRegressor(), X, y, params={"sigma": sigma})
    for frame in (sigma, sigma.iloc[:, ::-1]):
        found = cross_val_score(skls.GLSRegressor(), X, y, params={"sigma": Covariance(frame)})
        assert_allclose(found, expected)
    with pytest.warns(UserWarning, match="sigma has the index labels of X in another order"):
        skls.GLSRegressor().fit(X, y, sigma=Covariance(sigma.iloc[::-1, ::-1]))
