"""`predict(X, return_std=True)`, and a formula as the first argument."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

import skls
from skls.covariance import AR1, ExpVariance

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.repeat(np.arange(20), 6), "t": np.tile(np.arange(6.0), 20)})
DATA["x"], WEIGHTS = rng.normal(size=120), rng.uniform(1, 3, 120)
DATA["y"] = DATA.x + rng.normal(size=20)[DATA.g] + rng.normal(size=120)
A = np.c_[np.ones(120), DATA.x]
FUTURE = DATA.assign(t=DATA.t + 6)


def of_the_line(model):
    return np.einsum("ij,jk,ik->i", A, model.cov_params(), A)


@pytest.mark.parametrize("estimator", [skls.WeightedLSRegressor, skls.GLSRegressor])
def test_weights_divide_the_errors_variance(estimator):
    model = estimator(formula="y ~ x").fit(DATA, sample_weight=WEIGHTS)
    mean, sd = model.predict(DATA, return_std=True, sample_weight=WEIGHTS)
    assert_allclose(mean, model.predict(DATA))
    assert_allclose(sd**2, of_the_line(model) + model.sigma2_ / WEIGHTS)
    with pytest.warns(skls.exceptions.InputWarning, match="weight one"):
        model.predict(DATA, return_std=True)


def test_weights_without_a_use_are_refused():
    with pytest.raises(ValueError, match="only with return_std"):
        skls.WeightedLSRegressor(formula="y ~ x").fit(DATA).predict(DATA, sample_weight=WEIGHTS)


def test_a_system_of_one_formula():
    model = skls.SURRegressor("y ~ x").fit(DATA)
    _, sd = model.predict(DATA, return_std=True)
    assert_allclose(np.ravel(sd) ** 2, of_the_line(model) + model.sigma_[0, 0])
    assert_allclose(np.ravel(model.coef_), np.polyfit(DATA.x, DATA.y, 1)[0])


@pytest.mark.parametrize(
    "options",
    [
        {"variance": ExpVariance("t")},
        {"correlation": AR1(), "group_column": "g", "time_column": "t"},
        {
            "correlation": AR1(),
            "group_column": "g",
            "time_column": "t",
            "prediction": "conditional",
        },
    ],
)
def test_it_is_the_unit_of_a_generalized_interval(options):
    model = skls.GLSRegressor(formula="y ~ x", df_method="residual", **options).fit(DATA)
    mean, sd = model.predict(FUTURE, return_std=True)
    half = stats.t.ppf(0.975, 118) * sd
    assert_allclose(np.c_[mean - half, mean + half], model.predict_interval(FUTURE))


def test_a_mixed_model_against_hendersons_equations():
    model = skls.LinearMixedModel("y ~ x + (1 | g)").fit(DATA)
    W, sigma2, tau2 = np.c_[A, np.eye(20)[DATA.g]], model.sigma2_, model.effects_cov_[0, 0]
    precision = W.T @ W / sigma2 + np.diag([0, 0] + [1 / tau2] * 20)
    known = np.einsum("ij,ji->i", W, np.linalg.solve(precision, W.T))
    assert_allclose(model.predict(DATA, return_std=True)[1] ** 2, known + sigma2)
    mean, sd = model.predict(DATA, level="population", return_std=True)
    assert_allclose(mean, model.predict(DATA, level="population"))
    assert_allclose(sd**2, of_the_line(model) + tau2 + sigma2)


@pytest.mark.parametrize("tails", ["groups", "rows"])
def test_a_t_family_has_more_than_its_scale(tails):
    model = skls.LaplaceMixedModel("y ~ x + (1 | g)", family="t", df=5, tails=tails).fit(DATA)
    effects = model.effects_cov_[0, 0] * (5 / 3 if tails == "groups" else 1)
    _, sd = model.predict(DATA.assign(g=-1), return_std=True)
    assert_allclose(sd**2, of_the_line(model) + effects + model.sigma2_ * 5 / 3)


def test_a_pipeline_and_dask_pass_it_on():
    pipeline = make_pipeline("passthrough", skls.WeightedLSRegressor(formula="y ~ x")).fit(DATA)
    want = pipeline.predict(DATA, return_std=True)
    lazy = pipeline.predict(dd.from_pandas(DATA, npartitions=3), return_std=True)
    assert_allclose([part.compute() for part in lazy], want)
