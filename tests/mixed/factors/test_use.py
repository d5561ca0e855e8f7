"""Invariances, refusals, and the rest of the library on fits with several factors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import LaplaceMixedModel, LinearMixedModel
from skls.covariance import AR1

from .designs import TERMS, formula_of, simulate

CROSSED, SLOPES = formula_of(TERMS["crossed"]), formula_of(TERMS["crossed slopes"])
DATA = simulate(TERMS["crossed slopes"], 0, deviations=[1.0])


@pytest.mark.parametrize("name", TERMS)
def test_units_and_orders_do_not_matter(name):
    data, terms = simulate(TERMS[name], 11), TERMS[name]
    model = LinearMixedModel(formula_of(terms), method="ml").fit(data)
    other = data.assign(x=data.x * 1e-9, w=data.w * 1e12, y=data.y * 1e40, a=-data.a)
    moved = LinearMixedModel(formula_of(terms[::-1]), method="ml")
    moved.fit(other.sample(frac=1, random_state=0))
    assert_allclose(moved.loglik_ + len(data) * np.log(1e40), model.loglik_, atol=1e-7, rtol=0)
    assert_allclose(moved.predict(other) / 1e40, model.predict(data), atol=1e-4)
    assert moved.singular_ == model.singular_


def test_the_weights_unit_and_rows_of_weight_zero_do_not_matter():
    kept = DATA[DATA.b != 0]
    model = LinearMixedModel(SLOPES).fit(kept, sample_weight=kept.weight)
    other = LinearMixedModel(SLOPES).fit(DATA, sample_weight=1e12 * DATA.weight * (DATA.b != 0))
    assert_allclose(other.loglik_, model.loglik_, rtol=1e-10)
    assert_allclose(other.predict(DATA), model.predict(DATA), atol=1e-5)


@pytest.mark.parametrize("ratio", [0, 1e-4, 1, 1e4, 1e8])
@pytest.mark.parametrize("solver", ["auto", "ecm", "ecme"])
def test_a_balanced_layout_gives_the_analysis_of_variance(ratio, solver):
    rng, (a, b) = np.random.default_rng(0), np.indices((12, 7))
    y = rng.normal(size=(12, 7)) + np.sqrt(ratio) * rng.normal(size=(12, 1)) + rng.normal(size=7)
    rows, columns = y.mean(axis=1, keepdims=True), y.mean(axis=0)
    within, between = ((y - rows - columns + y.mean()) ** 2).sum() / 66, 7 * rows.var(ddof=1)
    if between < within:  # a variance of zero pools the two mean squares
        within = between = (66 * within + 11 * between) / 77
    data = pd.DataFrame({"a": a.ravel(), "b": b.ravel(), "y": y.ravel()})
    model = LinearMixedModel("y ~ (1 | a) + (1 | b)", solver=solver).fit(data)
    found = [model.sigma2_, *(model.effects_covs_[g].iloc[0, 0] for g in "ab")]
    expected = [within, (between - within) / 7, columns.var(ddof=1) - within / 12]
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("name", TERMS)
def test_y_that_the_effects_fit_exactly_is_refused(name):
    data = simulate(TERMS[name], 2, deviations=[1.0], noise=0)
    with pytest.raises(ValueError, match="fits every group exactly"):
        LinearMixedModel(formula_of(TERMS[name])).fit(data)


@pytest.mark.parametrize("family", ["t", "laplace"])
@pytest.mark.parametrize("terms", ["(1 | a)", "(1 | a) + (1 | b)", "(1 | c/a)"])
@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_by_rows_refuse_a_y_that_is_constant_within_groups(family, terms, seed):
    rng, a = np.random.default_rng(seed), np.arange(160) // 8
    columns = {"x": rng.normal(size=160), "b": rng.integers(7, size=160), "y": np.sin(a)}
    data = pd.DataFrame({"a": a, "c": a // 4, **columns})
    with pytest.raises(ValueError, match="fits every group exactly"):
        LaplaceMixedModel(formula=f"y ~ x + {terms}", family=family, tails="rows").fit(data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | a) + (1 | one)", "only one group.*'one'"),
        ("(1 | a) + (1 | row)", "only one row.*'row'"),
        ("(1 | a) + (1 | twin)", "'a' and 'twin' are the same partition"),
        ("(1 | a) + (x | a)", "two terms give 'a'"),
        ("(1 | b) + (1 | a) + (0 + sign | a) + (0 + flipped | a)", r"effects of \['a'\]"),
        ("(1 | b) + (1 | a) + (0 + level | a)", r"effects of \['a'\]"),
    ],
)
def test_what_is_not_identified_is_named(terms, message):
    sign = np.sign(DATA.w)
    data = DATA.assign(
        one=1, row=DATA.index, twin=-DATA.a, sign=sign, flipped=-sign, level=DATA.a % 2 * 2 - 1
    )
    with pytest.raises(ValueError, match=f"not identified.*{message}"):
        LinearMixedModel(f"y ~ x + {terms}").fit(data)


@pytest.mark.parametrize("solver", ["auto", "ecm", "ecme"])
@pytest.mark.parametrize(
    ("fixed", "spanned"), [("C(b)", "(1 | b)"), ("x:C(b)", "(0 + x | b)"), ("x:C(b)", "(x | b)")]
)
def test_an_effect_that_the_regressors_span_gets_a_warning(fixed, spanned, solver):
    with pytest.warns(UserWarning, match="random effect of 'b'.*not identified"):
        model = LinearMixedModel(f"y ~ {fixed} + (1 | a) + {spanned}", solver=solver).fit(DATA)
    rest = " + (1 | b)" if spanned == "(x | b)" else ""
    without = LinearMixedModel(f"y ~ {fixed} + (1 | a){rest}").fit(DATA)
    assert_allclose(model.loglik_, without.loglik_, rtol=1e-8)


@pytest.mark.parametrize("option", [{"correlation": AR1()}, {"cov_type": "cluster"}])
def test_what_needs_nesting_is_refused(option):
    with pytest.raises(ValueError, match="cannot be used with crossed factors"):
        LinearMixedModel(CROSSED, **option).fit(DATA)


def test_a_dense_block_beyond_any_memory_is_refused():
    rng = np.random.default_rng(0)
    a, b = rng.integers(400_000, size=(2, 1_000_000))
    data = pd.DataFrame({"a": a, "b": b, "y": rng.normal(size=len(a))})
    with pytest.raises(ValueError, match=r"dense \d+ x \d+ array.*GB.*Merge levels"):
        LinearMixedModel("y ~ (1 | a) + (1 | b)").fit(data)


@pytest.mark.parametrize("name", ["nested slopes", "crossed", "partly crossed"])
def test_dask_gives_the_fit_in_memory(name):
    dd = pytest.importorskip("dask.dataframe")
    data = pd.concat([simulate(TERMS[name], 4)] * 30, ignore_index=True)
    data["y"] += np.random.default_rng(0).normal(size=len(data))
    data, formula = data.sort_values("b", ignore_index=True), formula_of(TERMS[name])
    parts = dd.from_pandas(data, 5)
    model = LinearMixedModel(formula).fit(data, sample_weight=data.weight)
    lazy = LinearMixedModel(formula).fit(parts, sample_weight=parts.weight)
    assert_allclose(lazy.loglik_, model.loglik_, rtol=1e-11)
    intervals = lazy.predict_interval(parts, kind="mean").compute()
    assert_allclose(intervals, model.predict_interval(data, kind="mean"), atol=1e-5)


def test_a_pickle_predicts_the_same():
    model, new = LinearMixedModel(SLOPES).fit(DATA), DATA.assign(b=DATA.b + 2)
    copy = pickle.loads(pickle.dumps(model))
    assert np.array_equal(copy.predict_interval(new), model.predict_interval(new))
    assert str(copy.summary()) == str(model.summary())


def test_likelihood_ratio_tests():
    one, both, slopes, other = (
        LinearMixedModel(formula).fit(DATA)
        for formula in ["y ~ x + w + (1 | a)", CROSSED, SLOPES, "y ~ x + w + (x | a) + (1 | room)"]
    )
    for small, large, df in [(one, both, 1), (both, slopes, 4)]:
        statistic = 2 * (large.loglik_ - small.loglik_)
        result = large.likelihood_ratio_test(small)
        assert_allclose([result.statistic, result.df], [statistic, df])
    with pytest.raises(ValueError, match="cannot be compared"):
        other.likelihood_ratio_test(both)


def test_plots_take_a_factor():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    from skls import plot

    model = LinearMixedModel(SLOPES).fit(DATA)
    for factor in "ab":
        count = DATA[factor].nunique()
        assert len(plot.RandomEffectsDisplay.from_estimator(model, factor=factor).table) == count
        assert len(plot.OutlierMapDisplay.from_estimator(model, factor=factor).table) == count
        lines = plot.GroupLinesDisplay.from_estimator(model, DATA, factor=factor).data
        assert list(lines.group) == list(DATA[factor])
        assert_allclose(lines.y - lines.fitted, DATA.y - model.predict(DATA), atol=1e-10)
    with pytest.raises(ValueError, match="factor must be one of"):
        plot.OutlierMapDisplay.from_estimator(model, factor="room")
    pyplot.close("all")


def test_verbose_shows_the_bar(capsys):
    LinearMixedModel(CROSSED, verbose=True).fit(DATA)
    assert "LinearMixedModel" in capsys.readouterr().err
