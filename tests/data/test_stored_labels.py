"""Wherever a label reaches a pickle, it is stored without pandas and comes back equal."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from skls import GLSRegressor, LinearMixedModel, PLSClassifier, SURRegressor, WeightedLSRegressor
from skls.covariance import (
    AR1,
    ExpVariance,
    PowerVariance,
    StratifiedVariance,
    Unstructured,
)

RNG = np.random.default_rng(0)
i = np.arange(96)
DATA = pd.DataFrame({"s": i // 8, "g": i // 4, "t": i // 4, "x": RNG.uniform(1, 3, 96)})
DATA["y"] = DATA.x + RNG.normal(size=96) + RNG.normal(size=24)[i // 4] + RNG.normal(size=4)[i % 4]
ZONED = pd.date_range("2020-03-27", periods=4, tz="Europe/Rome")
MONTHS = pd.period_range("2020-01", periods=4, freq="M")
LABELS = {
    "periods": MONTHS,
    "early periods": pd.PeriodIndex([f"{year}Q2" for year in range(1500, 1504)], freq="Q-JUN"),
    "intervals": pd.cut(np.arange(4), 4),
    "intervals of dates": pd.interval_range(ZONED[0], periods=4),
    "durations": pd.to_timedelta(np.arange(4), unit="D"),
    "nanoseconds": pd.Index(list(pd.to_timedelta(np.arange(4))), dtype=object),
    "dates": ZONED.tz_localize(None),
    "zoned dates": ZONED,
    "Python's zoned dates": pd.Index(ZONED.to_pydatetime(), dtype=object),
    "tuples": pd.Index(list(zip(MONTHS, ZONED)), tupleize_cols=False),
}
MODELS = {
    "groups": LinearMixedModel("y ~ x + (1 | q)"),
    "nested": LinearMixedModel("y ~ x + (1 | q/s)"),
    "crossed": LinearMixedModel("y ~ x + (1 | q) + (1 | g)"),
    "factor": WeightedLSRegressor(formula="y ~ x + factor(q)"),
    "clusters": WeightedLSRegressor(formula="y ~ x", cov_type="CR2", cluster_column="q"),
    "system": SURRegressor(["y ~ factor(q)", "x ~ 1"]),
    "strata": GLSRegressor(formula="y ~ x", variance=StratifiedVariance("q")),
    "mixed strata": LinearMixedModel("y ~ x + (1 | g)", variance=StratifiedVariance("q")),
    "powers": GLSRegressor(formula="y ~ x", variance=PowerVariance("x", by="q", constant=1.0)),
    "product": GLSRegressor(
        formula="y ~ x", variance=ExpVariance("x", by="q") * StratifiedVariance("q")
    ),
    "visits": GLSRegressor(
        formula="y ~ x", correlation=Unstructured(), group_column="g", time_column="q"
    ),
    "history": GLSRegressor(
        formula="y ~ x",
        correlation=AR1(),
        group_column="q",
        time_column="t",
        prediction="conditional",
    ),
}
every_kind = pytest.mark.parametrize("kind", LABELS)


class Checking(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] in ("skls", "numpy", "datetime", "zoneinfo", "builtins")
        return super().find_class(module, name)


def reopened(value):
    return Checking(io.BytesIO(pickle.dumps(value))).load()


def data_of(kind):
    return DATA.assign(q=pd.Series(LABELS[kind][i % 4], dtype=LABELS[kind].dtype))


@every_kind
@pytest.mark.parametrize("name", MODELS)
def test_a_fitted_model(kind, name):
    data = data_of(kind)
    model = clone(MODELS[name]).fit(data)
    copy = reopened(model)
    assert_array_equal(copy.predict_interval(data), model.predict_interval(data))
    assert str(copy.summary()) == str(model.summary())
    assert getattr(copy, "variance_", None) == getattr(model, "variance_", None)
    if name in ("groups", "nested"):
        for factor in model.effects_covs_:
            tables = (own.random_effects_table(factor=factor) for own in (copy, model))
            pd.testing.assert_frame_equal(*tables)


@every_kind
def test_a_structure_with_a_value_for_each_label(kind):
    ratios = dict(zip(LABELS[kind], [1.0, 2.0, 3.0, 4.0]))
    alone = reopened(StratifiedVariance("q", ratios))
    within = reopened(GLSRegressor(variance=StratifiedVariance("q", ratios))).variance
    for found in (alone.ratios, within.ratios):
        assert found == ratios
        assert [(type(key), str(key)) for key in found] == [(type(key), str(key)) for key in ratios]


@every_kind
def test_a_factor_keeps_its_levels(kind):
    model = reopened(clone(MODELS["factor"]).fit(data_of(kind)))
    assert list(model.marginal_means("q").index) == list(LABELS[kind])


@pytest.mark.parametrize("kind", ["periods", "intervals", "durations", "zoned dates"])
def test_classes(kind):
    data = data_of(kind)
    model = PLSClassifier(1).fit(data[["x", "y"]], data.q)
    assert list(reopened(model).classes_) == list(LABELS[kind])


@pytest.mark.parametrize("kind", [pd.Index, pd.Series])
def test_columns_listed_in_a_container_of_pandas(kind):
    model = WeightedLSRegressor(features=kind(["x", "t"])).fit(DATA, DATA.y)
    assert reopened(model).features.equals(model.features)
