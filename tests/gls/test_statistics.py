"""Every statistic of the summary, correlations at a bound, and what Paige's method may use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import GLSRegressor, LaplaceMixedModel
from skls.covariance import AR1, Exchangeable, PowerVariance, Unstructured
from skls.linalg._factor import Cholesky

from ..oracles import blue, exact_gls, gaussian_loglik, params, regression, with_ones
from .test_structured import ROLES, dense, panel


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_every_statistic(method):
    X, y, w = panel()
    model = GLSRegressor(correlation=AR1(), variance=PowerVariance("x"), method=method, **ROLES)
    model.set_params(df_method="residual")
    summary, A = model.fit(X, y, w).summary(0.9), with_ones(X[["x", "t"]])
    V, m = dense(X, model.correlation_, model.variance_, w), 137 if method == "reml" else 140
    beta, covariance = blue(A, y, V)
    squares = (y - A @ beta) @ np.linalg.solve(V, y - A @ beta)
    loglik = gaussian_loglik(A, y, V, method == "reml")
    want = {"n_obs": 140, "df_resid": 137, "rank": 3, "sigma": (squares / m) ** 0.5}
    want |= {"rho": model.correlation_.rho, "power": model.variance_.power, "loglik": loglik}
    want |= {"aic": 12 - 2 * loglik, "bic": 6 * np.log(m) - 2 * loglik}
    assert set(summary.stats) - set(want) == {"method", "df_method", "solver"}
    assert_allclose([summary.stats[name] for name in want], list(want.values()))
    covariance, t = covariance * squares / 137, stats.t(137)
    errors = covariance.diagonal() ** 0.5
    tests = [beta / errors, 2 * t.sf(np.abs(beta / errors))]
    ends = [beta + t.ppf(share) * errors for share in (0.05, 0.95)]
    assert_allclose(summary.table.T, [beta, errors, *tests, *ends], rtol=1e-6)
    half = t.ppf(0.975) * np.sqrt(np.diag(A @ covariance @ A.T))
    assert_allclose(model.predict_interval(X, kind="mean").T, [A @ beta - half, A @ beta + half])


def test_intervals_with_known_variances():
    X, y, variances = regression(30, 2)
    model, A = GLSRegressor().fit(X, y, sigma=variances), with_ones(X)
    beta, covariance = blue(A, y, np.diag(variances))
    sigma2 = np.sum((y - A @ beta) ** 2 / variances) / 27
    for given, noise in [(variances, variances), (None, variances.mean())]:
        half = stats.t.ppf(0.975, 27) * np.sqrt(sigma2 * (np.diag(A @ covariance @ A.T) + noise))
        assert_allclose(model.predict_interval(X, sigma=given)[:, 1], A @ beta + half)


def test_paige_forms_no_cross_products(monkeypatch):
    X, y, variances = regression(200)
    monkeypatch.setattr(Cholesky, "add", lambda *arguments: pytest.fail("cross-products"))
    model = GLSRegressor(solver="paige").fit(X[:150], y[:150], sigma=variances[:150])
    model.partial_fit(X[150:], y[150:], sigma=variances[150:])
    assert_allclose(params(model), exact_gls(with_ones(X), y, weights=1 / variances), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [GLSRegressor(method="ml"), LaplaceMixedModel(family="normal", random_intercept=False)],
    ids=["gls", "mixed"],
)
@pytest.mark.parametrize(
    "correlation, mixing",
    [
        (AR1(), np.ones((1, 3))),
        (AR1(), [[1, -1, 1]]),
        (Exchangeable(), np.ones((1, 3))),
        (Exchangeable(), np.eye(3) - 1 / 3),
        (Unstructured(), [[1, 0, 0], [0, 1, -1]]),
    ],
)
def test_a_correlation_at_a_bound_is_reported(model, correlation, mixing):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": np.arange(60) // 3, "x": rng.normal(size=60)})
    y = X.x + (rng.normal(size=(20, len(mixing))) @ mixing).ravel()
    with pytest.warns(UserWarning, match="at a bound"):
        model.set_params(correlation=correlation, group_column="g").fit(X, y)
