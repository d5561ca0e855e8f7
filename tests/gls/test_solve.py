"""The solve alone, as a bootstrap calls it, and the reports that a small fit puts off."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skls
from skls.covariance import AR1, ARMA, ExpVariance, PowerVariance, Spatial, StratifiedVariance
from skls.gls._solve import solve

OPTIONS = {
    "known": {},
    "series": {"correlation": AR1(), "df_method": "kenward-roger"},
    "moving": {"correlation": ARMA(0, 1)},
    "places": {"correlation": Spatial([2])},
    "power": {"variance": PowerVariance(4)},
    "strata": {"variance": StratifiedVariance(5)},
    "fitted": {"variance": ExpVariance("(fitted)"), "cov_type": "CR2"},
}


def data(seed=0):
    rng, rows = np.random.default_rng(seed), np.arange(120.0)
    X = np.c_[np.sin(rows), np.cos(3 * rows), rows % 6, rows // 6, 1 + rows / 60, rows % 2]
    return X, X[:, 0] + np.convolve(rng.normal(size=121), [1, 0.6], "valid")


def model_of(kind):
    return skls.GLSRegressor(features=[0, 1], time_column=2, group_column=3, **OPTIONS[kind])


def problem_of(model, X, y):
    return model._problem(model._reader().read(X, y, sigma=None, sigma_factor=None, groups=None))


@pytest.mark.parametrize("kind", OPTIONS)
def test_another_response_and_a_start_give_a_fresh_fit(kind):
    (X, y), other, model = data(), data(1)[1], model_of(kind)
    before, problem = dict(vars(model)), problem_of(model, X, y)
    first = solve(problem, model._options())
    found = solve(problem.with_response(other), model._options(), first.theta)
    assert vars(model) == before
    fresh = model.fit(X, other)
    (equation,) = (found.inference.get() if found.inference else found.estimates).equations
    assert_allclose(found.likelihood.value, fresh.loglik_, atol=1e-4)
    assert_allclose(equation.values[1:], fresh.coef_[:2], atol=1e-5)
    assert_allclose(equation.std_errors(), fresh.summary().table["std_error"], rtol=1e-4)


def test_the_search_begins_at_the_start():
    model = model_of("power").set_params(correlation=ARMA(1, 1))
    problem = problem_of(model, *data())
    first = solve(problem, model._options())
    again = solve(problem, model._options(), first.theta)
    assert first.n_iter > 2 and again.n_iter == 1
    assert_array_equal(again.theta, first.theta)


def test_warnings_are_returned_and_not_raised(recwarn):
    model = model_of("power").set_params(correlation=ARMA(1, 1), max_iter=1)
    found = solve(problem_of(model, *data()), model._options())
    assert not found.converged and not recwarn.list
    assert any("did not converge" in message for message, _ in found.warnings)


@pytest.mark.parametrize("kind", OPTIONS)
def test_later_changes_of_the_data_alter_no_report(kind):
    given = [*data(), np.linspace(1, 2, 120)]
    expected = model_of(kind).fit(*(values.copy() for values in given))
    model = model_of(kind).fit(*given)
    for values in given:
        values[:] = np.random.default_rng(1).uniform(1, 2, values.shape)
    assert_array_equal(model.summary().table, expected.summary().table)
    assert_array_equal(model.covariance_table(), expected.covariance_table())
    moments = (fit._fingerprint_.equations[0] for fit in (model, expected))
    assert_array_equal(*(own.columns for own in moments))


@pytest.mark.parametrize("form", ["variances", "matrix", "factor"])
def test_a_diagonal_covariance_is_nested_like_weights(form):
    (X, y), variances = data(), np.geomspace(1e-2, 1e2, 120)
    known = {
        "variances": {"sigma": 7 * variances},
        "matrix": {"sigma": np.diag(variances)},
        "factor": {"sigma_factor": np.diag(variances**0.5)},
    }[form]
    large = skls.GLSRegressor(method="ml").fit(X[:, :2], y, **known)
    small, same = (skls.WeightedLSRegressor().fit(X[:, :k], y, 1 / variances) for k in (1, 2))
    expected = same.likelihood_ratio_test(small).statistic
    assert_allclose(large.likelihood_ratio_test(small).statistic, expected, rtol=1e-8)
    with pytest.raises(ValueError, match="weights or variances differ"):
        large.likelihood_ratio_test(skls.WeightedLSRegressor().fit(X[:, :1], y))


def test_fitted_values_in_a_variance_include_the_offset():
    X, y = data()
    frame = pd.DataFrame({"x": X[:, 0], "known": 3 * X[:, 4], "y": y + 3 * X[:, 4]})
    variance = ExpVariance("(fitted)", 0.3)
    model = skls.GLSRegressor(formula="y ~ x + offset(known)", variance=variance).fit(frame)
    weights = np.exp(-0.6 * model.predict(frame))
    expected = skls.WeightedLSRegressor().fit(X[:, :1], y, weights)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-5)


@pytest.mark.parametrize(("method", "count"), [("ml", 120), ("reml", 116)])
def test_sigmas_interval_is_by_the_likelihood_that_was_maximised(method, count):
    """With two equal strata that have coefficients of their own, log sd has variance 1 / count."""
    X, y = data()
    odd = X[:, 5]
    design = np.c_[odd, X[:, 0] * odd, X[:, 0] * (1 - odd), odd]
    model = skls.GLSRegressor(variance=StratifiedVariance(3), method=method).fit(design, y)
    estimate, _, high = model.covariance_table().iloc[0]
    assert_allclose(np.log(high / estimate), 1.959964 / count**0.5, rtol=1e-5)


def test_a_ratio_test_of_a_clustered_fit_warns():
    X, y = data()
    small, large = (
        skls.GLSRegressor(features=columns, group_column=3, method="ml", cov_type="cluster")
        for columns in ([0], [0, 1])
    )
    with pytest.warns(UserWarning, match="wald_test"):
        large.fit(X, y).likelihood_ratio_test(small.fit(X, y))


def test_cr2_with_weights_takes_no_short_cut_for_equal_variances():
    """A correlation of zero makes it decompose each whole cluster."""
    (X, y), weights = data(), np.random.default_rng(2).lognormal(size=120)
    plain, whole = (
        skls.GLSRegressor(correlation=correlation, features=[0], group_column=3, cov_type="CR2")
        .fit(X, y, weights)
        .summary()
        for correlation in (None, AR1(0.0))
    )
    assert_allclose(plain.table, whole.table, rtol=1e-9)
    assert_allclose(plain.df, whole.df, rtol=1e-9)
