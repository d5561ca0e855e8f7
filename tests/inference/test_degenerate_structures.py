"""Intervals and warnings where the data say little of a structure."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import GLSRegressor, LinearMixedModel
from skls.covariance import AR1, ARMA, Exchangeable, PowerVariance, Spatial, StratifiedVariance
from skls.datasets import load_orthodont

CHILDREN = load_orthodont().frame.assign(visit=lambda d: (d.age - 8) // 2)
INTERCEPTS = "distance ~ age + (1 | Subject)"


def noise(seed, n_groups, size):
    rng, n = np.random.default_rng(seed), n_groups * size
    d = pd.DataFrame({"g": np.arange(n) // size, "x": rng.normal(size=n)})
    d = d.assign(v=rng.uniform(1, 5, (3, n))[-1], z=rng.normal(size=n_groups)[d.g])
    d = d.assign(stratum=np.where(np.arange(n) < 2, "a", "b"), h=rng.integers(4, size=n))
    return d.assign(y=rng.normal(size=n))


def test_a_seen_groups_interval_has_the_degrees_of_freedom_of_the_mean_squares():
    """In a balanced one-way design its variance is a function of the two mean squares."""
    d = noise(0, 6, 3)
    d["y"] += 0.8 * d.z + d.g / 3
    between = 3 * d.groupby("g").y.mean().var()
    within = d.groupby("g").y.var().mean()

    def variance(between, within):
        shrunk = within / between
        return within + within / 3 * (1 - shrunk) + shrunk**2 * between / 18

    def held_response(b, w):  # the share of the mean's error that reaches the row stays fixed
        return w + w / 3 * (1 - w / b) + (within / between) ** 2 * b / 18

    slopes = [
        held_response(between * (1 + 1e-20j), within),
        held_response(between, within * (1 + 1e-20j)),
    ]
    df = variance(between, within) ** 2 / ((np.imag(slopes) * 1e20) ** 2 / [5, 12]).sum()
    low, high = LinearMixedModel("y ~ 1 + (1 | g)").fit(d).predict_interval(d)[0]
    assert between > within
    assert_allclose(
        (high - low) / 2, stats.t.ppf(0.975, df) * variance(between, within) ** 0.5, 1e-5
    )


def test_a_groups_mean_keeps_its_interval_when_the_variance_reaches_zero():
    """The estimate is zero just where the two mean squares are equal."""
    d = noise(0, 12, 4)
    means = d.groupby("g").y.transform("mean")
    ratio = d.groupby("g").y.var().mean() / (4 * d.groupby("g").y.mean().var())
    above, at_zero = (
        LinearMixedModel("y ~ 1 + (1 | g)").fit(d.assign(y=d.y + means * (k * ratio**0.5 - 1)))
        for k in (1.0001, 0.9999)
    )
    assert at_zero.singular_
    assert not above.singular_
    for rows in d, d.assign(g=-1):
        widths = [np.ptp(fit.predict_interval(rows, kind="mean"), 1) for fit in (above, at_zero)]
        assert_allclose(*widths, rtol=0.01)
    line = at_zero.predict_interval(d, kind="mean", population=True)
    assert_allclose(line, np.tile(at_zero.summary().table[["ci_low", "ci_high"]], (len(d), 1)))


def test_a_needless_intercept_leaves_the_interval_of_the_correlation_alone():
    shared = {"correlation": ARMA(1, 1), "time_column": "visit"}
    mixed = LinearMixedModel(INTERCEPTS, **shared).fit(CHILDREN)
    plain = GLSRegressor(formula="distance ~ age", group_column="Subject", **shared).fit(CHILDREN)
    assert mixed.singular_
    assert_allclose(mixed.predict_interval(CHILDREN), plain.predict_interval(CHILDREN), atol=0.05)


def test_a_small_stratum_does_not_widen_the_other_rows_intervals():
    d = noise(1, 20, 5)
    model = LinearMixedModel("y ~ x + (1 | g)", variance=StratifiedVariance("stratum")).fit(d)
    alone = LinearMixedModel("y ~ x + (1 | g)").fit(d[2:])
    widths = [np.ptp(fit.predict_interval(d[50:]), axis=1) for fit in (model, alone)]
    assert_allclose(*widths, rtol=0.01)


@pytest.mark.parametrize(
    "model",
    [
        LinearMixedModel(INTERCEPTS, correlation=AR1(), time_column="visit"),
        GLSRegressor(
            formula="distance ~ age",
            correlation=Spatial(["age"], nugget=None),
            group_column="Subject",
        ),
    ],
)
def test_two_visits_cannot_identify_two_correlations(model):
    with pytest.warns(UserWarning, match="not identified"):
        model.fit(CHILDREN[CHILDREN.visit < 2])


def test_a_power_that_runs_away_is_reported():
    d = noise(3, 10, 4)
    d.loc[d.v.idxmin(), "y"] = 30
    with pytest.warns(UserWarning, match="PowerVariance are not identified"):
        GLSRegressor(formula="y ~ x", variance=PowerVariance("v", constant=None)).fit(d)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("df_method", ["satterthwaite", "kenward-roger"])
def test_a_stratum_that_collapses_is_reported(df_method):
    model = LinearMixedModel(
        "y ~ x + z + (1 | g)", variance=StratifiedVariance("stratum"), df_method=df_method
    )
    with pytest.warns(UserWarning, match=r"gives 2 row\(s\) a deviation"):
        model.fit(noise(35, 20, 5))


def test_group_means_that_agree_by_chance_are_reported():
    d = noise(0, 3, 20)
    d["y"] += 0.001 * d.g - d.groupby("g").y.transform("mean")
    with pytest.warns(UserWarning, match="Exchangeable correlation is at a bound"):
        GLSRegressor(formula="y ~ 1", correlation=Exchangeable(), group_column="g").fit(d)


def test_a_slope_without_variance_keeps_about_the_first_order_degrees_of_freedom():
    d = noise(1, 10, 4)
    default, first_order = (
        LinearMixedModel("y ~ x + z + (x | g)", df_method=method).fit(d).summary().df["x"]
        for method in ("satterthwaite", "kenward-roger")
    )
    assert_allclose(default, min(first_order, 3))


def test_a_mean_is_hardly_less_sure_than_an_observation_in_an_unseen_group():
    """The intercepts and the correlation mimic each other, so each alone is poorly known."""
    ratios = []
    for seed in range(10):
        d = noise(seed, 30, 4).assign(t=lambda d: d.index % 4)
        d["y"] = d.z + d.groupby("g").y.cumsum()
        model = LinearMixedModel("y ~ t + (t | g)", correlation=AR1())
        with warnings.catch_warnings(action="ignore"):  # some end at a bound
            model.fit(d)
        seen, unseen = d[:4], d[:4].assign(g=-1)
        widest = np.ptp(model.predict_interval(unseen), axis=1)
        for rows, kind in (seen, "observation"), (seen, "mean"), (unseen, "mean"):
            ratios.append(np.ptp(model.predict_interval(rows, kind=kind), axis=1) / widest)
    assert np.max(ratios) < 1.1


def test_precise_rows_that_outnumber_the_coefficients_are_no_collapse():
    d = noise(0, 12, 5).assign(is_reference=lambda d: d.index < 10)
    d["y"] = d.x + np.where(d.is_reference, 1e-4, 1) * d.y
    model = GLSRegressor(formula="y ~ x", variance=StratifiedVariance("is_reference")).fit(d)
    assert_allclose(model.coef_, 1, atol=2e-4)
