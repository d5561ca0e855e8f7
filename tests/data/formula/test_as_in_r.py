"""as_in_r.json holds the figures of R 4.5's lm and of emmeans, for these formulas and rows.

A fit is told by its rank and its fitted values in the first six rows.
"""

import json
import pickle
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skls
from skls._data._formula import _tally
from skls._data._formula._precision import as_decimals

from .frames import DATA, design, fit

R = json.loads(Path(__file__).with_name("as_in_r.json").read_text())
DATA = DATA.assign(
    week=np.arange(96) % 7,
    late=1 * (DATA.z > 0.5),
    tied=DATA.z.clip(-0.3, 0.4),
    zeros=DATA.z.clip(0.3),
    full=DATA.z.clip(None, -0.3),
    holes=DATA.x.mask(np.arange(96) % 5 == 1),
    o=pd.Categorical(DATA.a, list("rpq")),
)


@pytest.mark.filterwarnings("ignore:The design is rank deficient")
@pytest.mark.parametrize("right", R["fits"])
def test_fits(right):
    model = pickle.loads(pickle.dumps(fit(f"y ~ {right}", DATA, missing="drop")))
    rank, *fitted = R["fits"][right]
    assert np.linalg.matrix_rank(np.c_[np.ones(96), model.design_matrix(DATA)]) == rank
    assert_allclose(model.predict(DATA[:6]), fitted, atol=1e-8)


@pytest.mark.parametrize("right", R["coefficients"])
def test_coefficients(right):
    assert_allclose(fit(f"y ~ {right}", DATA).coef_, R["coefficients"][right], atol=1e-8)


@pytest.mark.parametrize("case", R["means"])
def test_means(case):
    right, factor = case.split(" ; ")
    model = pickle.loads(pickle.dumps(fit(f"y ~ {right}", DATA)))
    found = model.marginal_means(factor)[["estimate", "std_error"]]
    assert_allclose(found.to_numpy().T.ravel(), R["means"][case], atol=1e-8)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(x > 2)", ["[T.True]"]),
        ("ifelse(x > 2, TRUE, t)", ["[T.True]"]),
        ("cut(x, c(-Inf, 2, 3.5, Inf))", ["[T.(2,3.5]]", "[T.(3.5,Inf]]"]),
        ("cut(week, c(0, 2, 6), right=FALSE, include.lowest=TRUE)", ["[T.[2,6]]"]),
        ("interaction(b, t)", ["[T.v.False]", "[T.u.True]", "[T.v.True]"]),
        ("0 + factor(k, c(10, 7, 2, 4), c('A', 'B', 'C', 'D'))", ["[A]", "[C]", "[D]"]),
    ],
)
def test_names(right, names):
    assert [name[name.index("[") :] for name in design(right, DATA)] == names


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I((x > 2) + (z > 0))", "'or' in patsy"),
        ("I((x > 2) ^ (z > 0 & t))", "not both"),
        ("I(2 < x < 3)", "chained"),
        ("z + x > 2", "needs parentheses"),
        ("(x > 2 | z > 0)", "could mean 'or'"),
        ("C(a, contr.treatment(2))", "counts the levels, of which there are 3"),
        ("C(a, contr.sum(3, 1))", "coding must be"),
        ("cut(x, 3)", "distinct breaks"),
        ("cut(week, c(0, 3, 6))", "no class for 0, in row 0"),
        ("cut(x, c(0, 3, 6), labels=c('a'))", "2 distinct labels"),
        ("factor(k, labels=c('a', 'b'))", "3 distinct labels"),
        ("factor(ifelse(t, 'a', 'B'), labels=1:2)", "sorts capitals"),
        ("ifelse(is.na(holes), mean(holes), holes)", "na.rm=TRUE"),
        ("holes + is.na(holes)", "NaN"),
        ("ns(zeros, 2)", "many ties"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {right}", DATA)


def test_a_gap_that_the_formula_fills_is_no_error():
    found = design("ifelse(is.na(c), 'none', c)", DATA.assign(c=DATA.b.mask(DATA.t)))
    assert_array_equal(found, np.c_[~DATA.t & (DATA.b == "u"), ~DATA.t & (DATA.b == "v")])


@pytest.mark.parametrize(
    "term",
    [
        "ns(x, df=3, knots=None, Boundary.knots=c(1, 5))",
        "bs(x, knots=3, Boundary.knots=None)",
        "bs(x, knots=3, Boundary.knots=c(1, NULL))",
        "bs(x, knots=3, lower_bound=1, upper_bound=None)",
    ],
)
def test_none_is_no_constant_for_batches(term):
    with pytest.raises(ValueError, match="all rows at once"):
        skls.WeightedLSRegressor(formula=f"y ~ {term}").partial_fit(DATA)


@pytest.mark.parametrize("kind", ["float32", "Float32", "float16"])
@pytest.mark.parametrize(
    "right",
    [
        *("I(d > 0.1)", "I(0.7 <= d)", "I(d == 0.3)", "I(d - 0.1 > 0)", "I(d >= median(d))"),
        *("I(d < e)", "cut(d, c(0, 0.1, 0.7, 1))", "floor(10 * d)", "ifelse(d != 0.7, 1, 0)"),
    ],
)
def test_narrow_floats_count_as_they_were_written(right, kind):
    data = DATA.assign(d=np.resize([0.05, 0.1, 0.3, 0.7, 0.9], 96), e=0.7)
    narrow, want = data.astype({"d": kind}), design(right, data)
    assert_array_equal(fit(f"y ~ {right}", data).design_matrix(narrow), want)
    for new in (narrow, data, narrow.astype({"d": float})):
        assert_array_equal(fit(f"y ~ {right}", narrow).design_matrix(new), want)


def test_decimals_are_those_that_numpy_prints():
    rng = np.random.default_rng(0)
    values = np.float32(rng.normal(size=2000) * 10.0 ** rng.integers(-30, 5, 2000))
    assert_allclose(as_decimals(values, "float32"), values.astype(str).astype(float), rtol=1e-15)


@pytest.mark.parametrize("count", [2, 5, 90])
def test_polynomial_coding_is_exact(count):
    points = np.array([Fraction(2 * i + 1 - count) for i in range(count)])
    exact = [points**0, points]
    while len(exact) < count:
        last, before = exact[-1], exact[-2]
        exact.append(points * last - (last @ last) / (before @ before) * before)
    want = np.array(exact[1:], dtype=float).T
    data = pd.DataFrame({"q": np.arange(2 * count) % count, "y": np.sin(np.arange(2 * count))})
    found = design("ordered(q)", data)[:count]
    assert_allclose(found, want / np.linalg.norm(want, axis=0), atol=1e-12)


def test_means_of_a_factor_that_an_expression_makes():
    model = fit("y ~ cut(x, c(0, 3, 5))", DATA)
    table = model.marginal_means("cut(x,c(0,3,5))")
    assert list(table.index) == ["(0,3]", "(3,5]"]
    assert_allclose(table.estimate, DATA.y.groupby(DATA.x > 3).mean())
    table = fit("y ~ interaction(b, t)", DATA).marginal_means("interaction(b, t)")
    assert list(table.index) == ["u.False", "v.False", "u.True", "v.True"]
    assert_allclose(table.estimate, DATA.groupby(["t", "b"]).y.mean())


def test_means_do_not_invent_an_empty_cell():
    model = fit("y ~ interaction(a, b)", DATA.query("a != 'p' or b != 'u'"))
    with pytest.raises(ValueError, match="had no rows"):
        model.marginal_means("a")


def test_means_over_a_column_whose_values_are_not_kept(monkeypatch):
    """As they are too many, or as a stored model lacks them."""
    right = "a * cut(x, c(0, 2, 3, 5))"
    stored, want = fit(f"y ~ {right}", DATA), R["means"][f"{right} ; a"][:3]
    stored._schema_ = replace(stored._schema_, plan=replace(stored._schema_.plan, distinct={}))
    monkeypatch.setattr(_tally, "MOST_VALUES", 10)
    for model in (stored, fit(f"y ~ {right}", DATA)):
        assert_allclose(model.marginal_means("a").estimate, want, atol=1e-8)


@pytest.mark.parametrize("right", ["late * x + z", "late + interaction(o, b) + factor(week > 4)"])
@pytest.mark.parametrize("route", ["batches", "dask"])
def test_means_do_not_depend_on_how_the_rows_come(right, route):
    model, want = skls.WeightedLSRegressor(formula=f"y ~ {right}"), fit(f"y ~ {right}", DATA)
    if route == "dask":
        model.fit(pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3))
    else:
        other = DATA[:9].assign(week=11)
        model.partial_fit(DATA[:60]).partial_fit(other).partial_fit(DATA[60:]).forget(other)
    assert_array_equal(model.term_names_, want.term_names_)
    assert_allclose(model.marginal_means("late"), want.marginal_means("late"))
