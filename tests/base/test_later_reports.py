"""Small fits finish some reports only when they are read. No user may be able to tell."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import skls
from skls.covariance import AR1, Exchangeable

MODELS = {
    "weighted": lambda **options: skls.WeightedLSRegressor(**options),
    "known": lambda **options: skls.GLSRegressor(method="ml", **options),
    "series": lambda **options: skls.GLSRegressor(
        correlation=AR1(), time_column=2, method="ml", **options
    ),
    "groups": lambda **options: skls.GLSRegressor(
        correlation=Exchangeable(), group_column=3, method="ml", **options
    ),
}


def arguments(kind):
    rng, times = np.random.default_rng(0), np.arange(60.0)
    X = np.c_[rng.normal(size=(60, 2)), times, times // 6]
    given = {"X": X, "y": X[:, 0] + np.convolve(rng.normal(size=62), [1, 1, 1], "valid")}
    if kind == "known":
        given["sigma"] = 0.5 ** abs(np.subtract.outer(times, times))
    return given if kind == "series" else given | {"sample_weight": rng.uniform(1, 2, 60)}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", MODELS)
def test_later_changes_of_the_data_alter_no_report(kind, stored):
    small = MODELS[kind](features=[0]).fit(**arguments(kind))
    expected = MODELS[kind](features=[0, 1]).fit(**arguments(kind))
    given = arguments(kind)
    model = MODELS[kind](features=[0, 1]).fit(**given)
    for values in given.values():
        values[:] = np.random.default_rng(1).uniform(1, 2, values.shape)
    if stored:
        assert pickle.dumps(model) == pickle.dumps(expected)
        model = pickle.loads(pickle.dumps(model))
    assert str(model.summary()) == str(expected.summary())
    assert_array_equal(model.summary().df, expected.summary().df)
    found = model.likelihood_ratio_test(small)
    assert found.p_value == expected.likelihood_ratio_test(small).p_value


def test_later_parameters_alter_no_report():
    model, expected = (MODELS["series"]().fit(**arguments("series")) for _ in range(2))
    model.set_params(df_method="residual", method="reml", correlation__rho=0.1)
    assert_array_equal(model.summary().df, expected.summary().df)
    assert_array_equal(model.covariance_table(), expected.covariance_table())
