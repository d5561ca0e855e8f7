"""skops stores an estimator's state as JSON and arrays, so it takes less than pickle does."""

import datetime

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skls
from skls.covariance import StratifiedVariance

from .models import DATA, MODELS, fit, results

io = pytest.importorskip("skops.io")
pytestmark = pytest.mark.filterwarnings("ignore:The design is rank deficient")


def reloaded(model):
    stored = io.dumps(model)
    return io.loads(stored, trusted=io.get_untrusted_types(data=stored))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_survives(name):
    model = fit(name)
    found = results(name, reloaded(model))
    for key, expected in results(name, model).items():
        assert_allclose(found[key], expected, rtol=1e-12, atol=1e-14, err_msg=key)


@pytest.mark.parametrize(
    "labels",
    [
        [False, True],
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        pd.to_datetime(["2020-01-01", "2021-01-01"], utc=True),
        pd.to_timedelta([1, 2], unit="D"),
    ],
    ids=["truth", "dates", "times", "spans"],
)
def test_labels_that_are_keys_survive(labels):
    data = DATA.assign(arm=[labels[i % 2] for i in DATA.index])
    model = skls.GLSRegressor(formula="y ~ a", variance=StratifiedVariance("arm")).fit(data)
    loaded = reloaded(model)
    assert loaded.variance_.ratios == model.variance_.ratios
    assert_array_equal(loaded.predict_interval(data), model.predict_interval(data))
