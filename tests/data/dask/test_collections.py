"""Partitioning, laziness and refusals, on Dask's local scheduler."""

import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline

from skls import (
    NIPALSPLS,
    SIMPLSPLS,
    GLSRegressor,
    LaplaceMixedModel,
    SURRegressor,
    WeightedLSRegressor,
    diagnostics,
)
from skls.covariance import AR1, Covariance, PowerVariance

from .cases import CASES, COLUMNS, arguments, assert_same_fit, table

DATA = table()
SPREAD = dd.from_pandas(DATA, npartitions=4)
X, y, w = DATA[COLUMNS].to_numpy(), DATA.y.to_numpy(), DATA.w.to_numpy()


def never_computing():
    def refuse(*arguments, **keywords):
        raise AssertionError("computed")

    return dask.config.set(scheduler=refuse)


def test_importing_skls_leaves_dask_alone():
    code = (
        "import skls, sys; skls.SIMPLSPLS(1).fit([[1], [2]], [1, 2]); print('dask' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("case", CASES)
def test_empty_and_tiny_partitions_of_unknown_length(case):
    data = DATA.assign(row=np.arange(len(DATA)))
    kept = "row == 3 or row == 130 or (row >= 240 and row < 540) or row == 593"
    spread = dd.from_pandas(data, npartitions=10).query(kept)
    expected = clone(CASES[case][0]).fit(**arguments(case, data.query(kept)))
    assert_same_fit(clone(expected).fit(**arguments(case, spread)), expected)


@pytest.mark.parametrize(
    "given",
    [
        (
            da.from_array(X, (70, 2)),
            da.from_array(y, 111),
            da.from_array(w, ((0, 500, 0, 100, 0),)),
        ),
        (da.from_array(X, ((0, 300, 0, 300, 0), 3)), da.from_array(y, 200), list(w)),
        (SPREAD[COLUMNS].values, dd.from_pandas(DATA.y, npartitions=7), SPREAD.w.values),
        (SPREAD[COLUMNS], SPREAD.y.repartition(npartitions=3), DATA.w.set_axis(DATA.g)),
        (X, SPREAD.y, da.from_array(w, 50)),
    ],
)
def test_different_partitions_are_aligned(given):
    assert_allclose(
        WeightedLSRegressor().fit(*given).coef_,
        WeightedLSRegressor().fit(X, y, w).coef_,
        rtol=1e-12,
    )


def test_arrays_transform_to_frames_on_request():
    model = SIMPLSPLS().fit(X, y).set_output(transform="pandas")
    lazy = model.transform(da.from_array(X, 250))
    pd.testing.assert_frame_equal(lazy.compute(), model.transform(X))


def test_a_shuffled_frame_keeps_its_rows_together():
    spread = SPREAD.shuffle("g")
    found = WeightedLSRegressor().fit(spread[COLUMNS], spread.y, spread.w)
    assert_same_fit(found, WeightedLSRegressor().fit(DATA[COLUMNS], DATA.y, DATA.w))


def test_parts_that_are_well_conditioned_only_apart_keep_their_digits():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(800, 2)) + 1e7 * np.repeat(np.arange(8), 100)[:, None]
    y = X @ [1, -1] + rng.normal(size=800)
    found = WeightedLSRegressor(refine=False).fit(da.from_array(X, (100, 2)), y)
    assert_allclose(found.coef_, WeightedLSRegressor(refine=True).fit(X, y).coef_, rtol=1e-8)


def test_partial_fit_takes_dask_batches():
    model = SIMPLSPLS().partial_fit(da.from_array(X[:400], 150), y[:400])
    assert_same_fit(model.partial_fit(X[400:], y[400:]), SIMPLSPLS().fit(X, y))


@pytest.mark.parametrize("case", ["wls", "wls-robust", "gls", "sur", "nipals", "mixed"])
@pytest.mark.filterwarnings("ignore:The model was fitted with weights")
def test_row_methods_are_lazy_and_right(case):
    local = arguments(case, DATA)
    model, spread = clone(CASES[case][0]).fit(**local), arguments(case, SPREAD.loc[201:])
    for name in ["predict", "transform", "predict_interval", "hotelling_t2", "q_residuals"]:
        if hasattr(model, name):
            with never_computing():
                lazy = getattr(model, name)(spread["X"])
            expected = getattr(model, name)(local["X"][201:])
            assert lazy.shape[1:] == expected.shape[1:]
            assert_allclose(lazy.compute(), expected, rtol=1e-10, atol=1e-12)
    expected = r2_score(local["y"][201:], model.predict(local["X"][201:]), sample_weight=w[201:])
    assert_allclose(model.score(spread["X"], spread["y"], w[201:]), expected, rtol=1e-12)


def test_lazy_results_take_options_and_outlast_a_refit():
    model, spread = WeightedLSRegressor().fit(X, y), da.from_array(X, 200)
    lazy = model.predict_interval(spread, 0.5, sample_weight=da.from_array(w + 1, 90))
    expected = model.predict_interval(X, 0.5, sample_weight=w + 1)
    model.fit(X, -y)
    assert lazy.shape == expected.shape
    assert_allclose(lazy.compute(), expected)
    pls = SIMPLSPLS(3).fit(X, y)
    assert_allclose(pls.inverse_transform(pls.transform(spread)).compute(), X)


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_pipeline_stays_lazy(output):
    data = DATA.set_axis(DATA.index * 3)
    spread = dd.from_pandas(data, npartitions=4)
    pipeline = make_pipeline(SIMPLSPLS(), WeightedLSRegressor()).set_output(transform=output)
    found, expected = (clone(pipeline).fit(d[COLUMNS], d.y) for d in (spread, data))
    assert dask.is_dask_collection(
        SIMPLSPLS().set_output(transform=output).fit_transform(spread[COLUMNS], spread.y)
    )
    with never_computing():
        lazy = found.transform(spread[COLUMNS])
    same = pd.testing.assert_frame_equal if output == "pandas" else assert_allclose
    same(lazy.compute(), expected.transform(data[COLUMNS]))


@pytest.mark.parametrize(
    ("model", "further", "message"),
    [
        (GLSRegressor(correlation=AR1()), {}, "correlation=AR1.* cannot be used with Dask"),
        (GLSRegressor(), {"sigma": np.eye(600)}, "sigma cannot be used with Dask"),
        (GLSRegressor(), {"sigma": sparse.eye(600)}, "sigma cannot be used with Dask"),
        (GLSRegressor(), {"sigma": Covariance(np.eye(600))}, "sigma cannot be used with Dask"),
        (GLSRegressor(), {"sigma_factor": np.eye(600)}, "sigma_factor cannot be used with Dask"),
        (SURRegressor(ar_order=1), {}, "ar_order=1 cannot be used with Dask"),
        (NIPALSPLS(missing="use"), {}, "missing='use' cannot be used with Dask"),
        (LaplaceMixedModel(), {}, "Dask input needs group_column"),
        (
            LaplaceMixedModel(variance=PowerVariance("b")),
            {"groups": SPREAD.g},
            "variance=.* with Dask",
        ),
    ],
)
def test_options_that_need_all_rows_are_refused_at_once(model, further, message):
    with never_computing(), pytest.raises(ValueError, match=message):
        model.fit(SPREAD[COLUMNS], SPREAD.y, **further)
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((SPREAD[COLUMNS], y[1:]), "X has 600 rows but y has 599"),
        ((da.from_array(X, 100), da.from_array(y[1:], 100)), "X has 600 rows but y has 599"),
        ((SPREAD[COLUMNS], da.from_array(y, ((100, 200, 200, 100),))), "partitioned differently"),
        ((SPREAD[COLUMNS], SPREAD.y.map_partitions(lambda s: s[::-1])), "different indexes"),
        ((SPREAD[SPREAD.a > 99][COLUMNS], SPREAD[SPREAD.a > 99].y), "no rows"),
        ((SPREAD[COLUMNS], SPREAD.y, SPREAD.w * 0), "weight is zero"),
        ((SPREAD[COLUMNS], SPREAD.y, -SPREAD.w), "sample_weight.*negative"),
        ((SPREAD[["a", "g"]], SPREAD.y), "'g' of X is not numeric"),
        ((SPREAD[COLUMNS], None), "requires y"),
        ((SPREAD.a, SPREAD.y), "2D array"),
    ],
)
@pytest.mark.parametrize("model", [WeightedLSRegressor(), GLSRegressor(), SURRegressor()])
def test_bad_input_is_named(model, given, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*given)


def test_mistakes_after_the_fit_show_before_computing():
    model = SIMPLSPLS().fit(DATA[COLUMNS], DATA.y)
    with never_computing():
        with pytest.raises(NotFittedError):
            SIMPLSPLS().predict(SPREAD[COLUMNS])
        with pytest.raises(ValueError, match="feature names"):
            model.predict(SPREAD[["a", "b", "w"]])
        with pytest.raises(ValueError, match="needs all its rows in memory"):
            diagnostics.residuals(model, SPREAD[COLUMNS], SPREAD.y)
        with pytest.raises(ValueError, match="polars"):
            model.set_output(transform="polars").transform(SPREAD[COLUMNS])


@pytest.mark.parametrize("method", ["disk", "tasks"])
def test_arrays_from_a_merged_frame_are_paired_or_refused(method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        groups = dd.from_pandas(DATA[["g"]].drop_duplicates(), 3)
        merged = SPREAD.merge(groups, on="g", broadcast=False)
        arrays = merged[COLUMNS].to_dask_array(lengths=True), merged.y.to_dask_array(lengths=True)
        want = WeightedLSRegressor().fit(X, y).coef_
        assert_allclose(WeightedLSRegressor().fit(merged[COLUMNS], merged.y).coef_, want)
        if method == "tasks":
            assert_allclose(WeightedLSRegressor().fit(*arrays).coef_, want)
            return
        with pytest.raises(ValueError, match="each repeat a merge or shuffle.*persist"):
            WeightedLSRegressor().fit(*arrays)
        for given in [(arrays[0], y), (X, arrays[1])]:
            with pytest.warns(UserWarning, match="Only one of X and y comes from a merge"):
                WeightedLSRegressor().fit(*given)


def test_indexes_in_memory_are_compared_with_the_partitions():
    with pytest.warns(UserWarning, match="y has the index labels of X in another order"):
        WeightedLSRegressor().fit(SPREAD[COLUMNS], DATA.y.sample(frac=1, random_state=0))
    with pytest.warns(UserWarning, match="y has other index labels"):
        WeightedLSRegressor().fit(dd.from_pandas(DATA.drop(3)[COLUMNS], 4), DATA.y.drop(500))
    kept = DATA[DATA.a > 0]
    WeightedLSRegressor().fit(dd.from_pandas(kept[COLUMNS], 4), kept.y.reset_index(drop=True))


def test_a_subclass_keeps_its_attributes_and_predicts_once():
    class Centred(WeightedLSRegressor):
        def fit(self, X, y):
            self.mean_ = np.mean(y)
            return super().fit(X, y - self.mean_)

        def predict(self, X):
            return super().predict(X) + self.mean_

    model, want = Centred().fit(X, -y).fit(X, y), WeightedLSRegressor().fit(X, y)
    assert_allclose(model.predict(da.from_array(X, 200)).compute(), want.predict(X))
    assert_allclose(model.score(da.from_array(X, 200), y), want.score(X, y))
