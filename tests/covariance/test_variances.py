"""Variance functions by stratum, with a constant, of the fitted values, and their products."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold

from skls import GLSRegressor, LaplaceMixedModel, LinearMixedModel, WeightedLSRegressor
from skls.covariance import (
    Correlation,
    Exchangeable,
    ExpVariance,
    PowerVariance,
    ProductVariance,
    StratifiedVariance,
    Unstructured,
    Variance,
)
from skls.datasets import load_orthodont
from skls.diagnostics import breusch_pagan_test

FITTED = "(fitted)"
TEETH = pd.concat(load_orthodont(return_X_y=True), axis=1)
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(1, 9, 300), "g": np.arange(300) // 6})
DATA["lab"] = np.tile(["a", "b", "c"], 100)
MEAN = 3 + 2 * DATA.x + RNG.normal(size=50)[DATA.g]
DATA["y"] = MEAN + RNG.normal(size=300) * (1 + MEAN**2 / 100)


def gls(variance, formula="y ~ x", **options):
    return GLSRegressor(formula=formula, variance=variance, **options)


def teeth(variance, right="age", correlation=None):
    return gls(variance, f"distance ~ {right}", correlation=correlation, group_column="Subject")


@pytest.mark.parametrize(
    "model, loglik, parameters",
    [
        (teeth(PowerVariance("age", by="Sex")), -254.072315, [0.318981, 0.302870]),
        (
            teeth(ExpVariance("age", by="Sex"), "age", Unstructured()),
            -212.573316,
            [0.02208, 0.07793],
        ),
        (teeth(PowerVariance(FITTED), "age + Sex"), -242.147545, [0.457421]),
        (
            teeth(ExpVariance(FITTED) * StratifiedVariance("Sex"), "age + Sex", Exchangeable()),
            -213.549208,
            [0.026439, 1, 1 / 0.605363],
        ),
        (
            LinearMixedModel(
                "distance ~ age + (1 | Subject)", variance=PowerVariance(FITTED, by="Sex")
            ),
            -214.866346,
            [-0.3416, -0.0860],
        ),
    ],
)
def test_figures_of_nlme(model, loglik, parameters):
    model.fit(TEETH)
    assert_allclose(model.loglik_, loglik, atol=2e-5)
    assert_allclose([row[1] for row in model.variance_._reported()], parameters, atol=1e-3)


def test_constants_by_stratum_maximise_the_normal_density():
    model = gls(PowerVariance("x", 2, by="lab", constant=None), method="ml").fit(DATA)
    constants = model.variance_.constant

    def loglik(factors):
        own = DATA.lab.map({k: c * f for (k, c), f in zip(constants.items(), factors)})
        sd = model.sigma2_**0.5 * (own + DATA.x**2)
        return stats.norm.logpdf(DATA.y, model.predict(DATA), sd).sum()

    assert_allclose(loglik([1, 1, 1]), model.loglik_)
    assert all(loglik(1 + h) < model.loglik_ for h in 0.01 * np.r_[np.eye(3), -np.eye(3)])
    assert "PowerVariance: constant[b]" in model.covariance_table().index


def test_a_constant_does_not_depend_on_the_unit_and_allows_zeros():
    data = DATA.assign(v=np.floor(DATA.x - 1))
    first, second = (
        gls(PowerVariance("v", constant=None)).fit(data.assign(v=data.v * unit))
        for unit in (1, 1e6)
    )
    assert_allclose(
        first.predict_interval(data),
        second.predict_interval(data.assign(v=data.v * 1e6)),
        rtol=1e-5,
    )
    assert np.isfinite(first.predict_interval(data.assign(v=0))).all()


@pytest.mark.parametrize("kind", [PowerVariance, ExpVariance])
@pytest.mark.parametrize(
    "make",
    [
        gls,
        lambda variance: LinearMixedModel("y ~ x + (1 | g)", variance=variance),
        lambda variance: LaplaceMixedModel(
            formula="y ~ x + (1 | g)", family="t", df=5, variance=variance
        ),
    ],
)
def test_the_fitted_values_are_a_fixed_point(kind, make):
    weights = 1.0 + DATA.g % 2
    model = make(kind(FITTED)).fit(DATA, sample_weight=weights)
    data = DATA.assign(v=model.predict(DATA))
    held = make(kind("v")).fit(data, sample_weight=weights)
    assert_allclose(model.covariance_table(), held.covariance_table(), rtol=1e-3)
    new = DATA.assign(x=DATA.x + 3, g=DATA.g + 25)  # half of the groups are unseen
    intervals = held.predict_interval(new.assign(v=model.predict(new)), sample_weight=weights)
    stored = pickle.loads(pickle.dumps(model))
    assert_allclose(stored.predict_interval(new, sample_weight=weights), intervals, atol=1e-3)
    ours, theirs = (breusch_pagan_test(m, data, sample_weight=weights) for m in (model, held))
    assert_allclose(ours.statistic, theirs.statistic, rtol=1e-2, atol=1e-4)


def test_a_fixed_power_of_the_fitted_values_is_reweighted_least_squares():
    model = gls(PowerVariance(FITTED, 1)).fit(DATA)
    weighted = WeightedLSRegressor().fit(DATA[["x"]], DATA.y, model.predict(DATA) ** -2)
    assert_allclose(model.coef_, weighted.coef_, rtol=1e-6)
    with pytest.warns(ConvergenceWarning, match="did not reach a fixed point"):
        assert not gls(PowerVariance(FITTED, 1), max_iter=1).fit(DATA).converged_


def test_strata_follow_the_rule_for_labels():
    data = DATA.assign(lab=DATA.g % 3)
    model = GLSRegressor(variance=ExpVariance("x", by="lab")).fit(data[["x", "lab"]], data.y)
    assert model.coef_[1] == 0
    new = data[["x", "lab"]].tail(7)
    assert_allclose(model.predict_interval(new.astype(float)), model.predict_interval(new))
    with pytest.raises(ValueError, match="stratum 7 of 'lab'"):
        model.predict_interval(new.assign(lab=7))
    fixed = gls(ExpVariance("x", model.variance_.rate, by="lab")).fit(data)
    assert_allclose(fixed.loglik_, model.loglik_)


@pytest.mark.parametrize(
    "small, large, df",
    [
        (None, PowerVariance(FITTED), 1),
        (PowerVariance("x"), PowerVariance("x", by="lab"), 2),
        (PowerVariance("x"), PowerVariance("x", constant=None), 1),
        (PowerVariance(FITTED), PowerVariance(FITTED) * StratifiedVariance("lab"), 2),
        (PowerVariance(FITTED), ExpVariance(FITTED, by="lab"), None),
        (ExpVariance("x"), PowerVariance("x", constant=None), None),
    ],
)
def test_nesting(small, large, df):
    small, large = gls(small).fit(DATA), gls(large).fit(DATA)
    if df is None:
        with pytest.warns(UserWarning, match="not known to contain the variance function"):
            large.likelihood_ratio_test(small)
    else:
        assert_allclose(
            large.likelihood_ratio_test(small).statistic, 2 * (large.loglik_ - small.loglik_)
        )


def test_a_search_reaches_into_a_product():
    model, grid = gls(PowerVariance("x") * StratifiedVariance("lab")), [0.0, 1.0]
    search = GridSearchCV(model, {"variance__first__power": grid}, cv=KFold(2)).fit(DATA)
    assert search.best_estimator_.variance_.first.power in grid
    assert len(set(search.cv_results_["mean_test_score"])) == 2


@pytest.mark.parametrize(
    "variance, message",
    [
        (PowerVariance("x") * PowerVariance("x", by="lab"), "one factor can do"),
        (ProductVariance(PowerVariance("x"), 2), "second of ProductVariance"),
        (PowerVariance("x", constant=-1), "at least zero"),
        (PowerVariance("x", {"a": 1.0}), "needs by"),
        (PowerVariance("x", {"a": 1.0}, by="lab"), "stratum 'b'"),
        (ExpVariance("g", by="g"), "varies too little"),
        (ExpVariance("g", by="x"), "only one row"),
        (PowerVariance("two", constant=None), "too few distinct values"),
        (StratifiedVariance(FITTED), "needs labels"),
    ],
    ids=repr,
)
def test_refusals(variance, message):
    with pytest.raises(ValueError, match=message):
        gls(variance).fit(DATA.assign(two=1 + DATA.g % 2))


class OwnExponential(Variance):
    def __init__(self, column, slope=None):
        self.column, self.slope = column, slope

    def starts(self, values):
        return [np.zeros(1)]

    def at(self, theta, values):
        return type(self)(self.column, theta[0] / values.std())

    def log_sd(self, values):
        return self.slope * values


class OwnPower(PowerVariance):
    def __init__(self, column, power=None):  # knows nothing of `by` and `constant`
        self.column, self.power = column, power


class OwnConstant(Correlation):
    def __init__(self, rho=None):
        self.rho = rho

    def starts(self, layout):
        return [np.zeros(1)]

    def at(self, theta, layout):
        return type(self)(np.tanh(theta[0]) / 5)

    def matrix(self, times):
        return np.where(np.eye(len(times)), 1, self.rho)


@pytest.mark.parametrize(
    "own, built_in",
    [
        (OwnExponential("x"), ExpVariance("x")),
        (OwnPower("x"), PowerVariance("x")),
        (OwnExponential(FITTED) * OwnPower("x"), ExpVariance(FITTED) * PowerVariance("x")),
    ],
    ids=repr,
)
def test_a_users_structures(own, built_in):
    ours = gls(own, correlation=OwnConstant(), group_column="g").fit(DATA)
    theirs = gls(built_in, correlation=Exchangeable(), group_column="g").fit(DATA)
    assert_allclose(ours.covariance_table(), theirs.covariance_table(), atol=1e-3)
    assert_allclose(ours.predict_interval(DATA), theirs.predict_interval(DATA), atol=1e-3)
