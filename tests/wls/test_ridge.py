"""Ridge, in the weighted and the generalized regressor, against dense formulas."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from sklearn.linear_model import Ridge

from skls import GLSRegressor, WeightedLSRegressor, diagnostics
from skls.covariance import AR1
from skls.datasets import load_orthodont

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = [(40, 4), (12, 30), (9, 8), (2, 3)]


def data(n, p):
    rng = np.random.default_rng(n + p)
    X = rng.normal(size=(n, p)) * rng.uniform(0.3, 3, p) + 2
    return X, X @ rng.normal(size=p) / p + rng.normal(size=n), rng.uniform(0.5, 2, n)


def naive(X, y, precision, alpha, intercept=True):
    """The parameters, their posterior covariance at unit variance, the RSS and the edf."""
    A = np.column_stack([np.ones((len(X), int(intercept))), X])
    gram = A.T @ precision @ A
    inverse = np.linalg.inv(gram + np.diag([0] * intercept + [alpha] * X.shape[1]))
    params = inverse @ A.T @ precision @ y
    residuals = y - A @ params
    return params, inverse, residuals @ precision @ residuals, np.trace(inverse @ gram)


def check(model, X, y, precision, alpha, intercept=True, **new_rows):
    params, inverse, rss, edf = naive(X, y, precision, alpha, intercept)
    assert_allclose(np.r_[[model.intercept_] * intercept, model.coef_], params, rtol=1e-7)
    df = len(X) - edf
    found = [model.summary().stats["edf"], model.df_resid_, model.sigma2_, model.alpha_]
    assert_allclose(found, [edf, df, rss / df, alpha], rtol=1e-7)
    covariance = np.linalg.inv(precision) * rss / len(X)
    loglik = stats.multivariate_normal(model.predict(X), covariance).logpdf(y)
    assert_allclose([model.loglik_, model.aic_], [loglik, 2 * (edf + 1 - loglik)], rtol=1e-7)
    new = np.random.default_rng(0).normal(size=(3, X.shape[1]))
    rows = np.column_stack([np.ones((3, int(intercept))), new])
    for kind, noise in [("mean", 0), ("observation", 1)]:
        sd = np.sqrt(rss / df * (noise + np.einsum("ij,jk,ik->i", rows, inverse, rows)))
        want = np.transpose(stats.t.interval(0.9, df, rows @ params, sd))
        assert_allclose(model.predict_interval(new, 0.9, kind, **new_rows), want, rtol=1e-6)
    if "sigma" not in new_rows:  # which only the intervals take
        assert_allclose(model.predict(new, return_std=True, **new_rows)[1], sd, rtol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_weighted_ridge_and_its_bayesian_intervals(shape, intercept):
    X, y, w = data(*shape)
    model = WeightedLSRegressor(alpha=2.5, fit_intercept=intercept).fit(X, y, w)
    check(pickle.loads(pickle.dumps(model)), X, y, np.diag(w), 2.5, intercept, sample_weight=1.0)


@pytest.mark.parametrize("solver", ["auto", "paige"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_generalized_ridge(shape, intercept, solver):
    X, y, w = data(*shape)
    sigma = 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(X))] * 2)) * np.outer(w, w)
    model = GLSRegressor(alpha=0.7, fit_intercept=intercept, solver=solver).fit(X, y, sigma=sigma)
    check(model, X, y, np.linalg.inv(sigma), 0.7, intercept, sigma=np.ones(3))


@pytest.mark.parametrize("solver", ["cholesky", "gram-schmidt", "gentleman", "householder", "svd"])
@pytest.mark.parametrize("shape", SHAPES[:2])
def test_every_solver_takes_several_targets(shape, solver):
    X, y, w = data(*shape)
    Y = np.column_stack([y, y**2])
    model = WeightedLSRegressor(alpha=3, solver=solver).fit(X, Y, w)
    assert_allclose(model.predict(X + 1), Ridge(3).fit(X, Y, w).predict(X + 1), rtol=1e-9)


@pytest.mark.parametrize("alpha", [1.5, "gcv"])
@pytest.mark.parametrize("shape", SHAPES[:2])
def test_batches_give_the_whole_fit(shape, alpha):
    X, y, w = data(*shape)
    want = WeightedLSRegressor(alpha=alpha).fit(X, y, w).predict(X + 1)
    for model in WeightedLSRegressor(alpha=alpha), GLSRegressor(alpha=alpha):
        for at in slice(1), slice(1, 5), slice(5, None):
            model.partial_fit(X[at], y[at], w[at])
        assert_allclose(model.predict(X + 1), want, rtol=1e-5)


def test_forget():
    X, y, _ = data(40, 4)
    model = WeightedLSRegressor(alpha=4.0).fit(X, y).forget(X[:10], y[:10])
    check(model, X[10:], y[10:], np.eye(30), 4.0)


@pytest.mark.parametrize("shape", [(30, 20), (25, 60), (20, 50), (15, 40)])
def test_gcv_finds_the_minimum(shape):
    X, y, w = data(*shape)
    contrasts = null_space(np.sqrt(w)[None]).T * np.sqrt(w)  # what the intercept leaves
    kernel = contrasts @ X @ X.T @ contrasts.T

    def gcv(alpha):
        """I - H is alpha times this inverse, which keeps its digits as wide data interpolate."""
        inverse = np.linalg.inv(kernel + alpha * np.eye(len(kernel)))
        return np.sum((inverse @ contrasts @ y) ** 2) / np.trace(inverse) ** 2

    chosen = WeightedLSRegressor(alpha="gcv").fit(X, y, w).alpha_
    others = [*np.geomspace(0.01, 1e4, 40), chosen * 1.01, chosen / 1.01]
    assert gcv(chosen) <= min(map(gcv, others)) * (1 + 1e-9)
    in_other_units = WeightedLSRegressor(alpha="gcv").fit(X * 1e6 + 1e7, y * 1e-9, w).alpha_
    assert_allclose(in_other_units, chosen * 1e12, rtol=1e-4)


def test_frequencies_are_repeated_rows():
    X, y, _ = data(20, 6)
    counts = np.arange(20) % 3
    model = WeightedLSRegressor(alpha="gcv", weight_kind="frequency").fit(X, y, counts)
    repeated = WeightedLSRegressor(alpha="gcv").fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(model.predict_interval(X), repeated.predict_interval(X), rtol=1e-5)


@pytest.mark.parametrize("alpha", [1e-30, 1.0, 1e30])
def test_any_size_of_penalty_keeps_its_digits(alpha):
    x, y = [1, 2, 4, 9], [3, 1, 4, 8]
    slope = Fraction(sum((a - 4) * (b - 4) for a, b in zip(x, y))) / (2 * 38 + Fraction(alpha))
    model = WeightedLSRegressor(alpha=alpha).fit(np.column_stack([x, x]), y)
    assert_allclose(model.coef_, float(slope), rtol=1e-12)


@pytest.mark.parametrize("X", [np.ones((5, 2)), np.ones((1, 2))])
def test_gcv_without_variation_fits_the_mean(X):
    y = np.arange(len(X))
    assert_allclose(WeightedLSRegressor(alpha="gcv").fit(X, y).predict(X), y.mean())


@pytest.mark.parametrize("estimator", [WeightedLSRegressor, GLSRegressor])
def test_a_penalised_fit_has_estimates_but_no_tests(estimator):
    frame = load_orthodont().frame
    model = estimator("distance ~ age + Subject", alpha=2.0).fit(frame)
    summary = model.summary()
    assert "no standard errors or tests" in str(summary)
    assert "Std. error" not in str(summary)
    tables = [summary.table, model.contrast("age"), model.marginal_means("Subject")]
    tables += [model.pairwise("Subject", adjust=adjust) for adjust in ("tukey", "holm")]
    for table in map(pd.DataFrame, tables):
        assert table.pop("estimate").notna().all()
        assert table.isna().all(axis=None)
    plain = estimator("distance ~ age").fit(frame)
    for refused in [
        lambda: model.wald_test("age = 0"),
        model.anova,
        model.cov_params,
        lambda: plain.likelihood_ratio_test(model),
    ]:
        with pytest.raises(ValueError, match="alpha=0"):
            refused()
    with pytest.raises(ValueError, match="Influence is defined for least squares"):
        diagnostics.influence(model, frame)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (WeightedLSRegressor(alpha=-1), {}, "'alpha' parameter"),
        (GLSRegressor(alpha="gcv", correlation=AR1()), {}, "correlation=.* alpha='gcv'"),
        (GLSRegressor(alpha=1), {"sigma": np.arange(40.0)}, "alpha=1 .* singular sigma"),
    ],
)
def test_refusals(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*data(40, 4)[:2], **arguments)


@pytest.mark.parametrize("option", [{"cov_type": "HC1"}, {"refine": True}])
def test_an_option_without_effect_says_so(option):
    X = np.random.default_rng(0).normal(size=(20, 3))
    with pytest.warns(UserWarning, match="has no effect with alpha=1"):
        model = WeightedLSRegressor(alpha=1, **option).fit(X[:, 1:], X[:, 0])
    assert_allclose(model.coef_, Ridge(1).fit(X[:, 1:], X[:, 0]).coef_)


def test_a_fixed_correlation_is_a_known_covariance():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(30), range(30)))
    X, y, weights = rng.normal(5, size=(30, 3)), 9 * rng.normal(size=30), rng.uniform(1, 9, 30)
    V, ones = 0.6**lags / np.sqrt(np.outer(weights, weights)), np.c_[np.ones(30), X]
    white = np.linalg.solve(V, ones).T
    expected = np.linalg.solve(white @ ones + np.diag([0, 40, 40, 40]), white @ y)
    model = GLSRegressor(correlation=AR1(0.6), alpha=40).fit(X, y, sample_weight=weights)
    model, known = pickle.loads(pickle.dumps(model)), GLSRegressor(alpha=40).fit(X, y, sigma=V)
    assert_allclose([model.intercept_, *model.coef_], expected)
    assert_allclose([model.loglik_, model.sigma2_], [known.loglik_, known.sigma2_])
    assert_allclose(*(m.predict_interval(X, kind="mean") for m in (model, known)))
    assert_allclose(model.summary().stats["edf"], known.summary().stats["edf"])
    model.set_params(alpha="gcv").fit(X, y + 2 * X[:, 2], sample_weight=weights)
    known.set_params(alpha="gcv").fit(X, y + 2 * X[:, 2], sigma=V)
    assert_allclose(model.alpha_, known.alpha_, rtol=1e-4)
