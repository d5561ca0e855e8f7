"""HAC within units and Driscoll and Kraay's covariance, against sums over all pairs of rows."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skls import WeightedLSRegressor as WLS
from skls.exceptions import InferenceWarning

RNG = np.random.default_rng(0)
FULL = pd.DataFrame([(u, t) for u in "abcdefg" for t in range(22)], columns=["unit", "t"])
FULL = FULL.assign(x=RNG.normal(size=154), y=RNG.normal(size=154), w=RNG.integers(1, 4, size=154))
DATA = FULL[~FULL.t.isin([4, 9, 10])].sample(frac=0.8, random_state=0)  # gaps of all, and of some
KINDS = ["HAC", "driscoll-kraay"]


def model(cov_type, **options):
    options = {"formula": "y ~ x", "group_column": "unit", "time_column": "t"} | options
    return WLS(cov_type=cov_type, **options)


def dense(data, cov_type, lag, weights=1.0):
    X, n, times = np.c_[np.ones(len(data)), data.x], len(data), data.t.to_numpy()
    w = np.ones(n) * np.asarray(weights)
    influence = np.linalg.solve(X.T * w @ X, X.T * w)
    influence *= data.y.to_numpy() - X @ (influence @ data.y.to_numpy())
    kernel = np.maximum(1 - np.abs(times[:, None] - times) / (lag + 1), 0)
    if cov_type == "HAC":
        kernel *= np.equal.outer(*[pd.factorize(data.unit)[0]] * 2)
    T = len(set(times))
    return influence @ kernel @ influence.T * T / (T - 1) * (n - 1) / (n - 2)


@pytest.mark.parametrize("max_lag", [None, 0, 1, 5, 21])
@pytest.mark.parametrize("cov_type", KINDS)
def test_lags_count_steps_of_time(cov_type, max_lag):
    fitted = model(cov_type, max_lag=max_lag).fit(DATA, sample_weight=DATA.w)
    lag = 2 if max_lag is None else max_lag  # 19^(1/4) is 2.09
    assert_allclose(fitted.cov_params(), dense(DATA, cov_type, lag, DATA.w))
    summary = pickle.loads(pickle.dumps(fitted)).summary()
    assert_allclose(summary.df, 18)
    assert (summary.stats["n_times"], summary.stats["max_lag"]) == (19, lag)
    assert fitted.wald_test("x").df == (1, 18)


TIMES = {
    "month ends": pd.date_range("2001-01-31", periods=22, freq="ME"),
    "days over summer time": pd.date_range("2021-03-20", periods=22, tz="Europe/Paris"),
    "periods": pd.period_range("2001Q1", periods=22, freq="Q"),
    "labels": pd.Categorical(*[[f"wave {t}" for t in range(22)]] * 2, ordered=True),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("cov_type", KINDS)
def test_a_step_is_that_of_the_times_type(cov_type, kind):
    data = DATA.assign(t=TIMES[kind][DATA.t.to_numpy()])
    weights = 1.0 * (DATA.t != 6)  # those rows are no observations
    found = model(cov_type, formula=None).fit(data[["unit", "x", "t"]], data.y, weights)
    assert_allclose(found.cov_params(), dense(DATA[weights > 0], cov_type, 2))


@pytest.mark.parametrize("cov_type", KINDS)
def test_times_between_steps_and_several_targets(cov_type):
    data = DATA.assign(t=DATA.t + 0.3 * (DATA.t % 3), z=-2 * DATA.y)
    found = model(cov_type, formula="cbind(y, z) ~ x").fit(pl.from_pandas(data)).cov_params()
    assert_allclose(found, np.kron([[1, -2], [-2, 4]], dense(data, cov_type, 2)))


def test_without_times_each_units_rows_are_in_order():
    data = FULL.sort_values("t", kind="stable")[:-3]
    assert_allclose(model("HAC", time_column=None).fit(data).cov_params(), dense(data, "HAC", 2))


def test_a_lag_may_exceed_the_units_series():
    assert_allclose(model("HAC", max_lag=99).fit(DATA).cov_params(), dense(DATA, "HAC", 99))


def test_driscoll_kraay_takes_frequencies_and_needs_no_units():
    found = model("driscoll-kraay", weight_kind="frequency", group_column=None)
    want = dense(DATA.loc[DATA.index.repeat(DATA.w)], "driscoll-kraay", 2)
    assert_allclose(found.fit(DATA, sample_weight=DATA.w).cov_params(), want)


@pytest.mark.parametrize("kind", TIMES)
def test_driscoll_kraay_on_partitions(kind):
    frames = pytest.importorskip("dask.dataframe")
    data = frames.from_pandas(DATA.assign(t=TIMES[kind][DATA.t.to_numpy()]), npartitions=3)
    assert_allclose(model(KINDS[1]).fit(data).cov_params(), dense(DATA, KINDS[1], 2))


@pytest.mark.parametrize(
    ("cov_type", "options", "data", "message"),
    [
        ("HAC", {}, pd.concat([DATA, DATA[:1]]), "'t' repeats a time within a unit"),
        ("HAC", {}, DATA[DATA.t == 1], "at least two times"),
        ("HAC", {}, DATA.assign(unit=DATA.unit.where(DATA.t > 0)), "'unit' has a missing"),
        ("driscoll-kraay", {}, DATA.assign(t=1), "at least two times"),
        ("driscoll-kraay", {"max_lag": 22}, DATA, "max_lag=22 exceeds the 21 steps"),
        ("driscoll-kraay", {"time_column": None}, DATA, "Give a time_column"),
        ("driscoll-kraay", {"cluster_column": "unit"}, DATA, "cluster_column='unit' cannot"),
        ("HC1", {"time_column": None}, DATA, "group_column='unit' cannot be used"),
    ],
)
def test_refusals(cov_type, options, data, message):
    with pytest.raises(ValueError, match=message):
        model(cov_type, **options).fit(data)


@pytest.mark.parametrize(("step", "message"), [(5, "at least 5 steps"), (0.25, "typically 0.25")])
@pytest.mark.parametrize("cov_type", KINDS)
def test_times_in_other_steps_are_told(cov_type, step, message):
    with pytest.warns(InferenceWarning, match=message):
        model(cov_type).fit(DATA.assign(t=DATA.t * step))


def test_driscoll_kraay_warns_of_few_times():
    short = FULL[FULL.t < 14]
    with pytest.warns(InferenceWarning, match="14 times are few"):
        found = model("driscoll-kraay").fit(short)
    assert_allclose(found.cov_params(), dense(short, "driscoll-kraay", 1))
    model("driscoll-kraay").fit(FULL[FULL.t < 15])  # any warning fails the test
    model("HAC").fit(short)  # it needs many rows, not times


def test_tied_times_name_the_ways_for_a_panel():
    with pytest.warns(InferenceWarning, match="group_column, or cov_type='driscoll-kraay'"):
        model("HAC", group_column=None).fit(DATA)


def test_a_coefficient_that_rests_on_one_time_is_told():
    data = DATA.assign(event=1.0 * ((DATA.t == 12) & (DATA.unit < "e")))
    with pytest.warns(InferenceWarning, match="each time is a cluster.*'event'"):
        model("driscoll-kraay", formula="y ~ x + event").fit(data)
