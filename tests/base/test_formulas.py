"""Formulas together with scikit-learn's tools, other tables, and batches of rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from .frames import KINDS, by_hand, model_of, panel

DATA = panel()
FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_formula_is_the_design_built_by_hand(kind):
    model, X = model_of(kind).fit(DATA), by_hand(DATA)
    plain = clone(model).set_params(formula=None)
    if kind not in ("wls", "gls"):
        plain.set_params(group_column="g", features=list(X))
        X = X.assign(g=DATA.g, t=DATA.t)
    plain.fit(X, DATA.y - DATA.o)
    pd.testing.assert_frame_equal(model.summary().table, plain.summary().table, rtol=1e-6)
    assert_allclose(model.predict(DATA), plain.predict(X) + DATA.o, atol=1e-6)
    shifted = plain.predict_interval(X) + DATA[["o"]].to_numpy()
    assert_allclose(model.predict_interval(DATA), shifted, atol=1e-6)
    assert_allclose(model.score(DATA), r2_score(DATA.y, model.predict(DATA)))
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(DATA), model.predict(DATA))
    restriction = [({"f[T.b]": 1, "f[T.c]": -1}, 0)]
    assert_allclose(model.wald_test(restriction).p_value, plain.wald_test(restriction).p_value)


@pytest.mark.parametrize("kind", KINDS)
def test_pipelines_and_set_output(kind):
    expected = model_of(kind).fit(DATA).predict(DATA)
    pipeline = make_pipeline(FunctionTransformer(), model_of(kind))
    output = pipeline.set_output(transform="default").fit_transform(DATA)
    assert_allclose(output.sum(axis=1), expected)
    assert_allclose(pipeline.score(DATA), r2_score(DATA.y, expected))
    frame = model_of(kind).set_output(transform="pandas").fit_transform(DATA)
    assert frame.index.equals(DATA.index)
    assert_allclose(frame, output)


@pytest.mark.parametrize("kind", ["wls", "ar1", "linear"])
def test_a_search_over_formulas_needs_no_y(kind):
    formulas = [model_of(kind, text).formula for text in ("y ~ v", "y ~ x + f + o")]
    search = GridSearchCV(model_of(kind), {"formula": formulas}, cv=FOLDS, error_score="raise")
    assert search.fit(DATA).best_params_ == {"formula": formulas[1]}
    best = search.best_estimator_
    assert_allclose(
        cross_val_predict(best, DATA, cv=FOLDS),
        cross_val_predict(best, DATA.drop(columns="y"), DATA.y, cv=FOLDS),
    )


def test_weights_are_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        options = {"cv": FOLDS, "params": {"sample_weight": DATA.v}}
        model = model_of("wls", "y ~ x + f").set_fit_request(sample_weight=True)
        found = cross_validate(model.set_score_request(sample_weight=True), DATA, **options)
        plain = cross_validate(model.set_params(formula=None), by_hand(DATA), DATA.y, **options)
    assert_allclose(found["test_score"], plain["test_score"])


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("kind", ["wls", "ar1", "linear"])
def test_other_tables_with_nulls(kind, library):
    module = pytest.importorskip(library)
    columns = DATA.to_dict("list")
    columns["f"][2] = columns["x"][9] = columns["y"][20] = None
    table = module.DataFrame(columns) if library == "polars" else module.table(columns)
    model = model_of(kind, missing="drop").fit(table)
    complete = DATA.drop(DATA.index[[2, 9, 20]])
    expected = model_of(kind).fit(complete)
    assert_allclose(model.coef_, expected.coef_)
    assert np.flatnonzero(np.isnan(model.predict(table))).tolist() == [2, 9]
    assert_allclose(model.score(table), expected.score(complete))


def test_arrays_have_numbered_columns():
    X = DATA[["x", "v"]].to_numpy()
    model = model_of("wls", "x0 + log(x1)").fit(X, DATA.y.to_numpy())
    expected = model_of("wls", "y ~ x + log(v)").fit(DATA)
    assert_allclose(model.predict(X), expected.predict(DATA))
    assert_allclose(model.score(X, DATA.y.to_numpy()), expected.score(DATA))


def test_partial_fit_and_forget():
    data = DATA.assign(x=DATA.x.mask(DATA.t == 2))
    model = model_of("wls", missing="drop")
    model.partial_fit(data[:30]).partial_fit(data[30:]).forget(data[:12])
    assert_allclose(model.coef_, model_of("wls").fit(data[12:].dropna()).coef_)
    assert model.summary().stats["n_dropped"] == 10


@pytest.mark.parametrize("kind", ["wls", "gls", "ar1"])
def test_a_level_of_weight_zero_is_no_level(kind):
    weights = np.where(DATA.f == "a", 0, DATA.v)
    model = model_of(kind).fit(DATA, sample_weight=weights)
    expected = model_of(kind).fit(DATA[weights > 0], sample_weight=weights[weights > 0])
    pd.testing.assert_frame_equal(model.summary().table, expected.summary().table, rtol=1e-5)
    assert_allclose(
        model.score(DATA, sample_weight=weights),
        expected.score(DATA[weights > 0], sample_weight=weights[weights > 0]),
        rtol=1e-5,
    )


@pytest.mark.parametrize("kind", ["ar1", "linear"])
def test_likelihood_ratio_tests_with_offsets(kind):
    def fit(formula, data=DATA):
        return model_of(kind, formula, method="ml").fit(data)

    less = DATA.assign(y=DATA.y - DATA.o)
    test = fit("y ~ x + f + offset(o)").likelihood_ratio_test(fit("y ~ x + offset(o)"))
    expected = fit("y ~ x + f", less).likelihood_ratio_test(fit("y ~ x", less))
    assert_allclose(test.statistic, expected.statistic)
    with pytest.raises(ValueError):
        fit("y ~ x + f + offset(o)").likelihood_ratio_test(fit("y ~ x"))


@pytest.mark.parametrize("kind", ["wls", "gls", "linear"])
def test_dask_with_gaps_and_levels_that_differ_between_partitions(kind):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.sort_values("f").reset_index(drop=True)
    data.loc[:17, "x"] = np.nan  # the whole first partition
    data.loc[40, "f"] = None
    lazy = dd.from_pandas(data, npartitions=4)
    model, expected = (model_of(kind, missing="drop").fit(rows) for rows in (lazy, data))
    assert_allclose(model.coef_, expected.coef_, rtol=1e-6)
    assert model.summary().stats["n_dropped"] == 19
    assert_allclose(model.predict(lazy).compute(), expected.predict(data), atol=1e-6)
    intervals = model.predict_interval(lazy).compute()
    assert_allclose(intervals, expected.predict_interval(data), atol=1e-5)
    assert_allclose(model.score(lazy), expected.score(data), rtol=1e-6)


@pytest.mark.parametrize("kind", ["wls", "linear"])
def test_dask_without_gaps(kind):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(DATA, npartitions=3)
    model, expected = model_of(kind).fit(lazy), model_of(kind).fit(DATA)
    new = lazy[["g", "o", "f", "x"]]
    assert_allclose(model.predict(new).compute(), expected.predict(DATA), atol=1e-6)
    assert_allclose(model.transform(new).compute(), expected.transform(DATA), atol=1e-6)
    assert_allclose(model.score(lazy), expected.score(DATA), rtol=1e-6)


def test_levels_match_across_types():
    model = model_of("wls", "y ~ x + factor(t)").fit(DATA)
    as_text = DATA.assign(t=DATA.t.astype(int).astype(str))
    assert_allclose(model.predict(as_text), model.predict(DATA))


def test_levels_that_differ_by_case_and_mismatched_rows_warn():
    with pytest.warns(UserWarning, match="'A '"):
        model_of("wls").fit(DATA.assign(f=DATA.f.replace("c", "A ")))
    with pytest.warns(UserWarning, match="order"):
        model_of("wls").fit(DATA, sample_weight=DATA.v[::-1])
