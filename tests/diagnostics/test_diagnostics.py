"""The figures from R are those of lmtest, car and nlme."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import fractional_matrix_power, null_space
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skls
from skls import diagnostics as dg
from skls.covariance import AR1, StratifiedVariance
from skls.datasets import load_grunfeld, load_longley, load_orthodont

from ..mixed.dense import groups_of, panel
from ..oracles import regression, with_ones

TESTS = [
    dg.spearman_test,
    dg.glejser_test,
    dg.goldfeld_quandt_test,
    dg.breusch_pagan_test,
    dg.durbin_watson_test,
]
every_test = pytest.mark.parametrize("test", TESTS)


def fitted(X, y, **keywords):
    return skls.WeightedLSRegressor().fit(X, y, **keywords), X, y


@pytest.fixture
def grunfeld():
    X, y = load_grunfeld(return_X_y=True)
    return fitted(X[["value", "capital"]], y)


def test_heteroscedasticity_against_r(grunfeld):
    assert_allclose(dg.breusch_pagan_test(*grunfeld), [65.228009886, 6.8535821142e-15, 2], 1e-8)
    assert_allclose(dg.breusch_pagan_test(*grunfeld, studentize=False).statistic, 188.21948226)
    assert_allclose(dg.spearman_test(*grunfeld, "value"), [0.3792544808, 6.1809215013e-09, 218])
    result = dg.goldfeld_quandt_test(*grunfeld, "value", drop=0.2)
    assert_allclose([*result[:2], *result.df], [184.37957077, 5.427618028e-73, 85, 85])
    result = dg.goldfeld_quandt_test(*grunfeld, "capital", alternative="two-sided")
    assert_allclose(result[:2], [4.8657542367, 2 * 3.3368591897e-15])


@pytest.mark.parametrize("power", [1, 0.5, -1])
def test_glejser_against_statsmodels(grunfeld, power):
    model, X, y = grunfeld
    peer = sm.OLS(np.abs(y - model.predict(X)).to_numpy(), with_ones(X.value**power)).fit()
    want = [peer.tvalues[1], peer.pvalues[1], peer.df_resid]
    assert_allclose(dg.glejser_test(*grunfeld, "value", power=power), want, rtol=1e-9)


def test_durbin_watson_against_r(grunfeld):
    longley = fitted(*load_longley(return_X_y=True))
    assert_allclose(dg.durbin_watson_test(*longley)[:2], [2.5594876893, 0.48342422221])
    assert_allclose(dg.durbin_watson_test(*longley, alternative="negative")[1], 1 - 0.48342422221)
    _, X, y = grunfeld
    assert_allclose(
        dg.durbin_watson_test(*fitted(X[:40], y[:40]))[:2], [0.96640164961, 6.097394809e-5]
    )


def test_durbin_watson_approximation_meets_the_exact_value(monkeypatch):
    data = fitted(*regression(500)[:2])
    exact = dg.durbin_watson_test(*data).p_value
    monkeypatch.setattr("skls.diagnostics._autocorrelation._EXACT_UP_TO", 0)
    assert 0 < abs(dg.durbin_watson_test(*data).p_value - exact) < 1e-3


def test_durbin_watson_follows_groups_and_times():
    X, y = panel()
    model = skls.GLSRegressor(group_column="g", time_column="t").fit(X, y)
    r = X.assign(r=y - model.predict(X)).sort_values("t").groupby("g").r
    want = (r.diff() ** 2).sum() / np.sum((y - model.predict(X)) ** 2)
    assert_allclose(dg.durbin_watson_test(model, X, y).statistic, want)


def test_collinearity_against_r():
    model, X, _ = fitted(*load_longley(return_X_y=True))
    want = [135.53243828, 1788.5134827, 33.618890596, 3.5889301934, 399.15102231, 758.98059741]
    assert_allclose(dg.variance_inflation_factors(model, X)[X.columns], want)
    assert_allclose(dg.variance_inflation_factors(skls.SIMPLSPLS().fit(X, X.GNP), X), want)
    assert_allclose(dg.condition_number(model, X), np.linalg.cond((X - X.mean()) / X.std()))
    X, y = load_grunfeld(return_X_y=True)
    X, w = X[["value", "capital", "year"]], 1 / X.value
    factors = dg.variance_inflation_factors(*fitted(X, y, sample_weight=w), sample_weight=w)
    assert_allclose(factors, [1.1516372906, 1.2192627990, 1.0648355248])


def test_dependent_columns_inflate_without_bound():
    X, y, _ = regression()
    with pytest.warns(UserWarning, match="rank deficient"):
        data = fitted(np.column_stack([X, X[:, 0] + X[:, 1], np.full(len(X), 0.1)]), y)
    factors = dg.variance_inflation_factors(*data)
    assert_allclose(factors.iloc[2:4], dg.variance_inflation_factors(*fitted(X, y)).iloc[2:])
    assert np.isinf([*factors.iloc[[0, 1, 4, 5]], dg.condition_number(*data)]).all()


def test_influence_against_statsmodels():
    X, y, w = regression()
    w[0] = 0
    table = dg.influence(*fitted(X, y, sample_weight=w), sample_weight=w)
    peer = sm.OLS((y * w**0.5)[1:], (with_ones(X) * w[:, None] ** 0.5)[1:]).fit().get_influence()
    columns = ["hat_diag", "standard_resid", "student_resid", "cooks_d"]
    assert_allclose(table[1:], peer.summary_frame()[columns], rtol=1e-8)
    assert table.iloc[0].isna().all()


@every_test
def test_a_covariance_is_whitened_away(test):
    X, y, _ = regression(60, 2)
    sigma = 0.6 ** np.abs(np.subtract.outer(range(60), range(60)))
    known = skls.GLSRegressor().fit(X, y, sigma=sigma)
    want = test(skls.GLSRegressor(correlation=AR1(0.6)).fit(X, y), X, y)
    for form in [sigma, sparse.csr_array(sigma)]:
        assert_allclose(test(known, X, y, sigma=form)[:2], want[:2], rtol=1e-8)
    white = np.linalg.solve(np.linalg.cholesky(sigma), y - known.predict(X))
    assert_allclose(dg.residuals(known, X, y, sigma=sigma).whitened, white, atol=1e-12)


def test_normalized_residuals_against_nlme():
    X, y = load_orthodont(return_X_y=True)
    model = skls.GLSRegressor(
        correlation=AR1(), variance=StratifiedVariance("Sex"), group_column="Subject"
    ).fit(X, y)
    white = dg.residuals(model, X, y).whitened[:4] * model.variance_.ratios["Male"]
    assert_allclose(white, [4.3597595985, -2.1538148069, 5.5768310707, 3.1489378510], rtol=1e-4)


def test_mixed_residuals_are_whitened_by_the_marginal_covariance():
    X, y = panel()
    model = skls.LaplaceMixedModel(group_column="g", random_slopes=["t"]).fit(X, y)
    white = dg.residuals(model, X, y).whitened
    for label, group in enumerate(groups_of(model, X, y)):
        root = fractional_matrix_power(group.covariance(1) / model.sigma2_, -0.5)
        assert_allclose(white[X.g == label], root @ group.r, atol=1e-10)


def test_system_residuals_are_innovations():
    X, Y, _ = regression(n_targets=2)
    model = skls.SURRegressor([[0, 1], [2]], ar_order=1, ar_structure="full").fit(X, Y)
    r = Y - model.predict(X)
    want = np.r_[np.nan, r[1:, 1] - r[:-1] @ model.ar_coef_[0, 1]]
    assert_allclose(dg.residuals(model, X, Y, target=1).whitened, want, atol=1e-12)


@every_test
def test_equivalent_fits_get_one_result(test):
    X, y, w = regression()
    want = test(*fitted(X, y))[:2]
    pipeline = make_pipeline(StandardScaler(), skls.WeightedLSRegressor())
    search = GridSearchCV(pipeline, {"weightedlsregressor__solver": ["svd"]})
    others = [skls.SURRegressor(), skls.SIMPLSPLS(4), skls.LaplaceMixedModel(family="normal")]
    for model in [search, *others]:
        assert_allclose(test(model.fit(X, y), X, y)[:2], want, rtol=1e-7)
    assert_allclose(test(*fitted(X * 1e150, y * 1e-150))[:2], want, rtol=1e-7)
    counts = w.astype(int)
    model = skls.WeightedLSRegressor(weight_kind="frequency").fit(X, y, counts)
    repeated = fitted(np.repeat(X, counts, axis=0), np.repeat(y, counts))
    assert_allclose(test(model, X, y, sample_weight=counts)[:2], test(*repeated)[:2], rtol=1e-7)


def test_missing_values_leave_only_their_equation():
    X, Y, _ = regression(n_targets=2)
    Y[:5, 0], X[7, 2] = np.nan, np.nan
    model = skls.SURRegressor([[0, 1], [2]], missing="use").fit(X, Y)
    assert [dg.spearman_test(model, X, Y, target=g).df for g in (0, 1)] == [113, 117]


def test_forgotten_weights_are_noticed():
    X, y, w = regression()
    data = fitted(X, y, sample_weight=w)
    with pytest.warns(UserWarning, match="sample_weight.*missing"):
        dg.breusch_pagan_test(*data)
    with pytest.raises(ValueError, match="sample_weight.*missing"):
        dg.influence(*data)


def test_faults_are_named(grunfeld):
    model, X, y = grunfeld
    Y = pd.DataFrame({"a": y, "b": -y})
    for call, message in [
        (lambda: dg.spearman_test(LinearRegression().fit(X, y), X, y), "not LinearRegression"),
        (lambda: dg.spearman_test(*grunfeld, "size"), "column names 'size'"),
        (lambda: dg.spearman_test(*grunfeld, sigma=y), "sigma does not apply"),
        (lambda: dg.spearman_test(*fitted(X, Y)), "choose one of.*target="),
        (lambda: dg.spearman_test(*fitted(X, X.value)), "fits exactly"),
        (lambda: dg.residuals(model, X, y[1:]), "220 rows but y has 219"),
        (lambda: dg.glejser_test(*grunfeld, power=0.5), "undefined"),
        (lambda: dg.goldfeld_quandt_test(*grunfeld, drop=0.99), "too few"),
        (lambda: dg.durbin_watson_test(*grunfeld, alternative="less"), "alternative must be"),
        (lambda: dg.influence(skls.LaplaceMixedModel().fit(X, y), X, y), r"outliers\(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_row_of_weight_zero_is_no_lag():
    X, Y, w = regression(40, n_targets=2)
    w[10], Y[10] = 0, -999
    model = skls.SURRegressor(ar_order=1).fit(X, Y, w)
    found = skls.diagnostics.residuals(model, X, Y, target=0, sample_weight=w)
    assert not {0, 10, 11} & set(found.dropna().index) and len(found.dropna()) == 37


def test_durbin_watson_approximation_has_the_exact_moments(monkeypatch):
    """The statistic is the eigenvalues of MAM, weighted by a Dirichlet(1/2) vector."""
    model, X, y = fitted(*regression(14, 2)[:2])
    steps = np.diff(null_space(with_ones(X).T), axis=0)
    values, shares = np.linalg.eigvalsh(steps.T @ steps), stats.dirichlet(np.full(11, 0.5))
    normal = stats.norm(values @ shares.mean(), np.sqrt(values @ shares.cov() @ values))
    monkeypatch.setattr("skls.diagnostics._autocorrelation._EXACT_UP_TO", 0)
    statistic, p_value, df = dg.durbin_watson_test(model, X, y)
    assert_allclose([p_value, df], [normal.cdf(statistic), 11])
    above = dg.durbin_watson_test(model, X, y, alternative="negative").p_value
    assert_allclose(above, normal.sf(statistic))


def test_residuals_of_a_weighted_fit():
    X, y, w = regression()
    peer = sm.WLS(y, with_ones(X), w).fit()
    table = dg.residuals(*fitted(X, y, sample_weight=w), sample_weight=w)
    assert_allclose(table.T[:3], [peer.fittedvalues, peer.resid, peer.wresid])
