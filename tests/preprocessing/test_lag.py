import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skls.exceptions import InputWarning
from skls.preprocessing import lag

DATA = pd.DataFrame([(u, t) for u in range(5) for t in range(14)], columns=["firm", "t"])
DATA = DATA.assign(x=np.arange(70))[DATA.t != 6].sample(frac=0.8, random_state=0)


def looked_up(k):
    values = {(row.firm, row.t): row.x for row in DATA.itertuples()}
    return np.array([values.get((row.firm, row.t - k), np.nan) for row in DATA.itertuples()])


@pytest.mark.parametrize("k", [1, 3, 0, -2])
def test_values_come_from_the_same_unit_k_steps_earlier(k):
    found = lag(DATA, "x", k, time="t", by="firm")
    assert_array_equal(found, looked_up(k))
    assert found.index.equals(DATA.index) and found.name == "x"
    assert_array_equal(lag(DATA.to_numpy(), 2, k, time=1, by=0), looked_up(k))
    split = DATA.assign(a=DATA.firm // 2, b=DATA.firm % 2)
    assert_array_equal(lag(split, "x", k, time="t", by=["a", "b"]), looked_up(k))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001-01-31", periods=14, freq="BME"),
        pd.date_range("2001-01-01", periods=14, freq="YS").date,
        pd.date_range("2021-03-20", periods=14, tz="Europe/Paris"),
        pd.period_range("2001Q1", periods=14, freq="Q"),
        pd.Categorical(*[[f"wave {t}" for t in range(14)]] * 2, ordered=True),
        np.arange(14) + 1 / 3,
        np.arange(14, dtype=np.uint8),
    ],
)
def test_a_step_is_that_of_the_times_type(times):
    data = DATA.assign(t=times[DATA.t.to_numpy()])
    assert_array_equal(lag(data, "x", time="t", by="firm"), looked_up(1))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_any_type_of_values_in_any_library(convert):
    dates = pd.date_range("2001-01-01", periods=14, freq="MS")[DATA.t.to_numpy()]
    text = ("n" + DATA.x.astype(str)).astype("category")
    data = convert(DATA.assign(t=dates, text=text, odd=DATA.x % 2 == 1))
    x, text, odd = (lag(data, name, time="t", by="firm") for name in ("x", "text", "odd"))
    assert type(x) is type(data["x"])
    assert_array_equal(np.asarray(x), looked_up(1))
    assert_array_equal(np.asarray(odd), looked_up(1) % 2)
    want = ["none" if np.isnan(v) else f"n{v:.0f}" for v in looked_up(1)]
    text = text if isinstance(text, pd.Series) else text.to_pandas()
    assert text.astype(object).fillna("none").tolist() == want


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"by": None}, "'t' has the same time in rows .* name the unit"),
        (pd.concat([DATA, DATA[1:2]]), {}, "rows 1 and 52, which share their 'firm'"),
        (DATA.set_index(["firm", "t"]), {}, "reset_index"),
        (DATA, {"k": 1.5}, "k must be a whole number"),
        (DATA, {"by": "frim"}, "frim"),
        (DATA.assign(t=DATA.t.where(DATA.t > 0)), {}, "'t' has a missing"),
        (DATA.assign(firm=DATA.firm.where(DATA.t > 0)), {}, "'firm' in by has a missing"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        lag(data, "x", **{"time": "t", "by": "firm"} | options)


def test_a_result_without_values_is_told():
    with pytest.warns(InputWarning, match="closest times in 't' are 5 step"):
        assert lag(DATA.assign(t=5 * DATA.t), "x", time="t", by="firm").isna().all()
