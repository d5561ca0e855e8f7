"""Common slips with raw files and served rows get a remedy."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skls import GLSRegressor, LinearMixedModel, SURRegressor, WeightedLSRegressor
from skls.covariance import AR1

UNUSUAL = ["body mass", "R&D", "RT (ms)", "CHG (%)", "pre-test", "HAMD-17", "2nd", "cost $"]


@pytest.fixture
def data():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 2)), columns=["x", "y"])
    return frame.assign(g=np.arange(24) // 4, day=pd.date_range("2020-01-01", periods=24))


@pytest.mark.parametrize("name", UNUSUAL)
@pytest.mark.parametrize("formula", ["y ~ x + {}", "{} ~ x"])
@pytest.mark.parametrize("is_system", [False, True])
def test_an_unusual_name_is_shown_in_backticks(data, name, formula, is_system):
    text = formula.format(name)
    model = SURRegressor([text]) if is_system else WeightedLSRegressor(formula=text)
    with pytest.raises(ValueError, match=re.escape(f"backticks: `{name}`")):
        model.fit(data.assign(**{name: data.x**2}))


def test_a_name_in_backticks_gets_no_such_advice(data):
    with pytest.raises(ValueError, match="not a column") as caught:
        WeightedLSRegressor(formula="y ~ `a b` + w").fit(data.assign(**{"a b": 1.0}))
    assert "backticks" not in str(caught.value)


def test_a_suggested_factor_is_a_valid_term(data):
    data["site no"] = data.g.astype(str)
    with pytest.warns(UserWarning, match=r"factor\(`site no`\)"):
        WeightedLSRegressor(formula="y ~ `site no`").fit(data)
    with pytest.raises(ValueError, match=r"factor\(`a day`\)"):
        WeightedLSRegressor(formula="y ~ `a day`").fit(data.rename(columns={"day": "a day"}))


@pytest.mark.parametrize("kind", [LinearMixedModel, GLSRegressor])
@pytest.mark.parametrize("formula", ["y ~ x + 1 | g", "y ~ x | g", "y ~ x || g", "y ~ 1 | g + x"])
def test_a_bar_without_parentheses_is_refused(data, kind, formula):
    with pytest.raises(ValueError, match=r"needs parentheses.*factor\(g\).*instruments"):
        kind(formula=formula).fit(data)


def test_a_lone_random_intercept_needs_no_parentheses(data):
    bare, written = (LinearMixedModel(f).fit(data) for f in ("y ~ 1 | g", "y ~ 1 + (1 | g)"))
    assert (bare.loglik_, bare.intercept_) == (written.loglik_, written.intercept_)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [("lag(x)", "preprocessing.lag"), ("month(day)", "dt"), ("logit(x)", "beforehand")],
)
def test_an_unknown_function_gets_a_remedy(data, term, remedy):
    with pytest.raises(ValueError, match=remedy):
        WeightedLSRegressor(formula=f"y ~ {term}").fit(data)


def test_a_stray_word_among_numbers_is_pointed_at(data):
    data["y"] = data.y.astype(str)
    model = WeightedLSRegressor(formula="y ~ x", missing="drop")
    with pytest.raises(ValueError, match="to_numeric"):
        model.fit(data)
    data.loc[0, "x"], data.loc[5, "y"] = np.nan, "."
    with pytest.raises(ValueError, match=r"Row 5 holds '\.'"):
        model.fit(data)


@pytest.mark.parametrize("rows", [{"x": 1.0}, {"x": [1.0]}, [{"x": 1.0}]])
def test_dicts_are_sent_to_a_frame(data, rows):
    with pytest.raises(ValueError, match=r"pandas\.DataFrame"):
        WeightedLSRegressor(formula="y ~ x").fit(data).predict(rows)


def test_new_rows_without_their_group_are_told_to_add_it(data):
    model = LinearMixedModel("y ~ x + (1 | g)", missing="drop").fit(data)
    with pytest.raises(ValueError, match=r"'g'.*Add it"):
        model.predict(data[["x"]])


def test_repeated_times_are_numbered_as_the_rows_were_given(data):
    data.loc[:2, "y"], data.loc[11, "day"] = np.nan, data.day[10]
    model = GLSRegressor(formula="y ~ x", correlation=AR1(0.5), time_column="day", missing="drop")
    with pytest.raises(ValueError, match="rows 10 and 11"):
        model.fit(data)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_forecast_reads_iso_dates_and_no_other_text(data, frame):
    model = GLSRegressor(
        formula="y ~ x", correlation=AR1(0.5), time_column="day", prediction="conditional"
    ).fit(data[:22])
    new = {"x": data.x[22:].tolist(), "day": ["2020-01-23", "2020-01-24T01:00:00+01:00"]}
    assert_array_equal(model.predict(frame(new)), model.predict(data[22:]))
    for text in ["01/02/2020", "2020", "2020-13-01"]:
        with pytest.raises(ValueError, match=f"holds the text '{text}'"):
            model.predict(frame({"x": [0.0], "day": [text]}))


def test_a_negative_weight_is_numbered_as_the_rows_were_given(data):
    data.loc[:2, "y"] = np.nan
    model = WeightedLSRegressor(formula="y ~ x", missing="drop")
    with pytest.raises(ValueError, match="negative in row 10 "):
        model.fit(data, sample_weight=np.where(data.index == 10, -1, 1))
