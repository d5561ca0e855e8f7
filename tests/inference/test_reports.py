import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import WeightedLSRegressor

from ..oracles import regression


@pytest.fixture
def model():
    X, y, _ = regression(p=2)
    frame = pd.DataFrame(X, columns=["<i>a</i>", "b"])
    return WeightedLSRegressor().fit(frame, pd.Series(y, name="<script>"))


def test_names_are_text(model):
    summary = model.summary()
    assert "<i>a</i>" in str(summary) and "<script>" in str(summary)
    html = summary._repr_html_()
    assert "<i>" not in html and "<script>" not in html and "&lt;script&gt;" in html


def test_redundant_restrictions_count_once(model):
    once = model.wald_test([({0: 1}, 1), ({"b": 1}, 2)])
    again = model.wald_test([({0: 1}, 1), ({0: 1, "b": 1}, 3), ({"b": 2}, 4)])
    assert again.df == once.df
    assert_allclose(again.statistic, once.statistic)


@pytest.mark.parametrize(
    "restrictions, message",
    [
        ([({"c": 1}, 0)], "'c'.*not a column"),
        ([({"b": 1}, 0), ({"b": 2}, 1)], "contradictory"),
        ([({"b": 0}, 0)], "restrict nothing"),
        ([{"b": 1}], "A restriction is"),
        ([({"b": float("nan")}, 0)], "finite"),
        ([], "empty"),
    ],
)
def test_bad_restrictions(model, restrictions, message):
    with pytest.raises(ValueError, match=message):
        model.wald_test(restrictions)


def test_bad_level_and_kind(model):
    with pytest.raises(ValueError, match="level"):
        model.summary(95)
    with pytest.raises(ValueError, match="kind"):
        model.predict_interval(pd.DataFrame({"<i>a</i>": [1], "b": [2]}), kind="prediction")
