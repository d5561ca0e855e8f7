import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning

from skls import WeightedLSRegressor
from skls.datasets import load_longley

from ..oracles import column, conditioned, exact_gls, params, regression, with_ones

SOLVERS = ["auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd"]
solvers = pytest.mark.parametrize("solver", SOLVERS)
COV_TYPES = ["classical", "HC0", "HC1", "HC2", "HC3"]


@solvers
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("refine", [True, False])
def test_agrees_with_statsmodels(solver, intercept, refine):
    X, y, w = regression()
    A = with_ones(X) if intercept else X
    peer = sm.WLS(y, A, w).fit()
    model = WeightedLSRegressor(solver=solver, fit_intercept=intercept, refine=refine).fit(X, y, w)
    want = [peer.params, peer.bse, peer.tvalues, peer.pvalues, *peer.conf_int(0.1).T]
    assert_allclose(model.summary(0.9).table.T, want, rtol=1e-8)
    stats = model.summary().stats
    assert_allclose(
        [model.loglik_, model.aic_, model.sigma2_, stats["r2_adjusted"], stats["f_statistic"]],
        [peer.llf, peer.aic + 2, peer.scale, peer.rsquared_adj, peer.fvalue],
    )
    predicted = peer.get_prediction(A[:8], weights=w[:8])
    assert_allclose(model.predict_interval(X[:8], kind="mean"), predicted.conf_int())
    assert_allclose(
        model.predict_interval(X[:8], sample_weight=w[:8]), predicted.conf_int(obs=True)
    )


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_covariances_and_wald_tests(cov_type):
    X, Y, w = regression(n_targets=2)
    model = WeightedLSRegressor(cov_type=cov_type).fit(X, Y, w)
    kind = cov_type.replace("classical", "nonrobust")
    peer = sm.WLS(Y[:, 1], with_ones(X), w).fit(cov_type=kind, use_t=True)
    assert_allclose(model.summary().table.loc["y1", "std_error"], peer.bse)
    test = model.wald_test([({("y1", "x0"): 1, (1, 1): -1}, 0.5), ({("y1", "(intercept)"): 2}, 2)])
    want = peer.f_test(([[0, 1, -1, 0, 0], [2, 0, 0, 0, 0]], [0.5, 2]))
    assert_allclose([test.statistic, test.p_value], [want.fvalue, want.pvalue])
    assert test.df == (2, 115)


@pytest.mark.parametrize("cov_type", ["classical", "HC3"])
def test_wald_test_across_targets_is_a_test_of_their_difference(cov_type):
    X, Y, w = regression(n_targets=2)
    model = WeightedLSRegressor(cov_type=cov_type)
    across = model.fit(X, Y, w).wald_test(({(0, 2): 1, (1, 2): -1}, 0))
    assert_allclose(across.statistic, column(model.fit(X, Y @ [1, -1], w), "statistic")[3] ** 2)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_frequency_weights_equal_repeated_rows(cov_type):
    X, y, _ = regression(40)
    counts = np.arange(40) % 4
    model = WeightedLSRegressor(cov_type=cov_type, weight_kind="frequency").fit(X, y, counts)
    long = WeightedLSRegressor(cov_type=cov_type).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_allclose(model.summary().table, long.summary().table)
    assert_allclose([model.loglik_, model.bic_], [long.loglik_, long.bic_])


def test_longley_to_the_last_digit():
    X, y = load_longley(return_X_y=True, as_frame=False)
    assert_allclose(params(WeightedLSRegressor().fit(X, y)), exact_gls(with_ones(X), y), rtol=1e-15)


def test_choice_of_solver():
    X, y, _ = regression()
    assert WeightedLSRegressor().fit(X, y).solver_ == "cholesky"
    X = conditioned(np.random.default_rng(0), 120, 4, 1e6)
    assert WeightedLSRegressor().fit(X, y).solver_ == "householder"
    with pytest.warns(LinAlgWarning, match="condition number"):
        WeightedLSRegressor(solver="cholesky").fit(X, y)


@solvers
def test_variance_of_a_very_close_fit(solver):
    X, y, _ = regression(60_000)
    noise = y - WeightedLSRegressor().fit(X, y).predict(X)
    model = WeightedLSRegressor(solver=solver).fit(X, X.sum(axis=1) + 1e-8 * noise)
    assert_allclose(model.sigma2_, 1e-16 * (noise @ noise) / 59_995, rtol=1e-6)


def test_only_estimable_quantities_get_inference():
    X, y, _ = regression(42, 1)
    X = pd.DataFrame(np.c_[X, np.eye(3)[np.arange(42) % 3], np.zeros(42)], columns=list("xabcz"))
    with pytest.warns(UserWarning, match="rank deficient.*'a', 'b', 'c', 'z'"):
        model = WeightedLSRegressor().fit(X, y)
    reduced = WeightedLSRegressor().fit(X[["x", "a", "b"]], y)
    contrast = model.wald_test([({"a": 1, "c": -1}, 0)])
    assert_allclose(contrast.p_value, reduced.summary().table.p_value["a"])
    assert_allclose(model.predict_interval(X), reduced.predict_interval(X[["x", "a", "b"]]))
    assert np.isnan(model.predict_interval(X.assign(z=1e-9))).all()
    assert np.isnan(model.predict_interval(X.assign(a=3))).all()
    with pytest.raises(ValueError, match="not estimable"):
        model.wald_test([({"a": 1}, 0)])


@solvers
def test_rolling_window_does_not_drift(solver):
    X, y, w = regression(1040, 3)
    X[:, 0] = 1.7e9 + np.arange(1040)
    model = WeightedLSRegressor(solver=solver).fit(X[:40], y[:40], w[:40])
    for start in range(0, 1000, 2):
        new, old = slice(start + 40, start + 42), slice(start, start + 2)
        model.partial_fit(X[new], y[new], w[new]).forget(X[old], y[old], w[old])
    fresh = WeightedLSRegressor().fit(X[1000:], y[1000:], w[1000:])
    assert_allclose(model.summary().table, fresh.summary().table, rtol=1e-7)
    assert_allclose(model.loglik_, fresh.loglik_)


def test_forgetting_all_of_a_column_is_reported():
    X, y, _ = regression(50, 2)
    X[:, 1] = np.arange(50) < 5
    model = WeightedLSRegressor().fit(X, y)
    with pytest.warns(LinAlgWarning, match="'x1'"), pytest.warns(UserWarning, match="rank"):
        model.forget(X[:5], y[:5])
    assert_allclose(params(model), [*params(WeightedLSRegressor().fit(X[5:, :1], y[5:])), 0])


@pytest.mark.parametrize("method", ["partial_fit", "forget"])
def test_refused_batch_changes_nothing(method):
    X, y, _ = regression()
    model = WeightedLSRegressor().fit(X, y)
    before = dict(vars(model))
    for batch, message in [((X[:2] * np.nan, y[:2]), "NaN"), ((X[:2], X[:2]), "y has")]:
        with pytest.raises(ValueError, match=message):
            getattr(model, method)(*batch)
        assert all(vars(model)[name] is value for name, value in before.items())
    for name, value in [("cov_type", "HC0"), ("refine", True), ("fit_intercept", False)]:
        changed = WeightedLSRegressor().fit(X, y).set_params(**{name: value})
        with pytest.raises(ValueError, match=name):
            getattr(changed, method)(X[:2], y[:2])


def test_robust_f_statistic_as_in_statsmodels():
    X, Y, w = regression(n_targets=2)
    found = WeightedLSRegressor(cov_type="HC3").fit(X, Y, w).summary().stats
    peers = [sm.WLS(y, with_ones(X), w).fit(cov_type="HC3") for y in Y.T]
    assert_allclose(found["f_statistic"], [peer.fvalue for peer in peers])
    assert_allclose(found["f_p_value"], [peer.f_pvalue for peer in peers], rtol=1e-6)
