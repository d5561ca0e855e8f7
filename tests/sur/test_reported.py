"""Every number that a system reports, against dense formulas and figures from R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import SURRegressor

from ..oracles import column, with_ones
from .test_estimator import EQUATIONS, RESTRICTIONS, L, kronecker_fit, sample, solvers, stacked

WITHIN, ACROSS = ({(1, 1): 1, (1, 2): -1}, 0), ({(0, 0): 1, (1, 1): -1}, 0)
#: From systemfit: sigma's last row; the last error and p-value; McElroy's R2, loglik, AIC and BIC;
#: F, p and the denominator's degrees of freedom for equal intercepts.
SYSTEMFIT = [
    (
        [],
        [0.145850483868, 0.507470978807],
        [0.252087701094, 7.65056738182e-04],
        [0.598524242620, -39.986525653169, 95.973051306338, 109.484086939249],
        [37.0016441882, 6.00567305155e-07, 35],
    ),
    (
        [WITHIN],
        [0.127529355254, 0.521931309017],
        [0.218744077529, 2.77429351936e-06],
        [0.571142513364, -41.096947801013, 96.193895602026, 108.016051780824],
        [33.2781857370, 1.41603566733e-06, 36],
    ),
    (
        [WITHIN, ACROSS],
        [0.104657752975, 0.529354714519],
        [0.157798496191, 6.88274579552e-08],
        [0.555778426656, -41.638579830952, 95.277159661904, 105.410436386588],
        [33.1553000046, 1.33533750770e-06, 37],
    ),
]


def waves():
    t = np.arange(1, 21)
    a, b, c, noise = np.sin(t), np.cos(2 * t), np.sin(t**2), np.cos(t**2)
    return np.c_[a, b, c], np.c_[1 + a + noise, b + c + noise / 2 + np.sin(3 * t**2)]


def equation_table(model):
    return model.summary().details["Equations"]


@pytest.mark.parametrize("restrictions, sigma, last, goodness, test", SYSTEMFIT)
def test_as_in_systemfit(restrictions, sigma, last, goodness, test):
    model = SURRegressor([[0], [1, 2]], restrictions=restrictions, dof_correction="geomean")
    assert_allclose(model.fit(*waves()).sigma_[1], sigma)
    assert_allclose(model.summary().table[["std_error", "p_value"]].iloc[-1], last)
    assert_allclose([model.mcelroy_r2_, model.loglik_, model.aic_, model.bic_], goodness)
    found = model.wald_test([({(0, "(intercept)"): 1, (1, "(intercept)"): -1}, 0)])
    assert_allclose([found.statistic, found.p_value, found.df[1]], test)
    assert model.df_resid_ == test[2]


@pytest.mark.parametrize("correction", ["geomean", "max"])
def test_a_restriction_within_an_equation_is_a_merged_regressor(correction):
    X, Y = waves()
    restricted = SURRegressor([[0], [1, 2]], restrictions=[WITHIN], dof_correction=correction)
    merged = SURRegressor([[0], [1]], dof_correction=correction)
    merged.fit(np.c_[X[:, 0], X[:, 1] + X[:, 2]], Y)
    assert_allclose(restricted.fit(X, Y).sigma_, merged.sigma_)
    assert_allclose(equation_table(restricted), equation_table(merged))
    implied = [ACROSS, ({(0, 0): 1, (1, 2): -1}, 0)]
    restricted.set_params(restrictions=implied).fit(X, Y)
    assert list(equation_table(restricted).df_resid) == [18, 18]


@pytest.mark.parametrize(
    "equations, restricted", [(EQUATIONS, False), (EQUATIONS, True), ([[0, 1, 2, 3, 4]] * 3, False)]
)
def test_every_number_by_its_formula(equations, restricted):
    X, Y, w = sample()
    A, y, k = stacked(X, equations), Y.T.ravel(), np.array([len(c) + 1 for c in equations])
    first = (y - A @ kronecker_fit(A, y, np.diag(np.tile(1 / w, 3)), restricted)[0]).reshape(3, -1)
    S = first * w @ first.T / 30
    coef, covariance = kronecker_fit(A, y, np.kron(S, np.diag(1 / w)), restricted)
    E, centred = (y - A @ coef).reshape(3, -1), (Y - np.average(Y, 0, w)).T
    final, rank = E * w @ E.T / 30, k.sum() - 2 * restricted
    df = np.full(3, 90 - rank) if restricted else 30 - k
    model = SURRegressor(equations, restrictions=RESTRICTIONS * restricted).fit(X, Y, w)
    summary = model.summary(0.9)

    errors, t = covariance.diagonal() ** 0.5, stats.t(df.repeat(k))
    half, ratio = errors * t.ppf(0.95), coef / errors
    table = [coef, errors, ratio, 2 * t.sf(abs(ratio)), coef - half, coef + half]
    assert_allclose(summary.table.T, table)
    assert_allclose(X @ model.coef_.T + model.intercept_, Y - E.T)
    rss = E**2 @ w
    fits = [[30] * 3, 30 - k, np.sqrt(rss / (30 - k)), 1 - rss / (centred**2 @ w)]
    assert_allclose(equation_table(model)[["n_obs", "df_resid", "rmse", "r2"]].T, fits)
    assert_allclose(model.sigma_, S)
    assert_allclose(model.residual_corr_, final / np.sqrt(np.outer(rss, rss)) * 30)
    loglik = sum(stats.multivariate_normal.logpdf(e, cov=final / v) for e, v in zip(E.T, w))
    want = {
        "n_obs": 90,
        "rank": rank,
        "df_resid": 90 - rank,
        "loglik": loglik,
        "aic": 2 * (rank + 6) - 2 * loglik,
        "bic": np.log(90) * (rank + 6) - 2 * loglik,
        "mcelroy_r2": 1 - 90 / np.trace(np.linalg.solve(final, centred * w @ centred.T)),
    }
    assert_allclose([summary.stats[name] for name in want], list(want.values()))
    multiplier = 30 * np.triu(S**2 / np.outer(S.diagonal(), S.diagonal()), 1).sum()
    assert_allclose(model.breusch_pagan_test(), [multiplier, stats.chi2.sf(multiplier, 3), 3])

    mean = np.einsum("ij,jk,ik->i", A, covariance, A).reshape(3, -1).T
    for kind, variance in ("mean", mean), ("observation", mean + S.diagonal() / w[:, None]):
        upper = Y - E.T + np.sqrt(variance) * stats.t.ppf(0.95, df)
        assert_allclose(model.predict_interval(X, 0.9, kind, w)[..., 1], upper)


def test_degrees_of_freedom_of_tests_within_and_across_equations():
    model = SURRegressor(EQUATIONS).fit(*sample()[:2])
    assert model.wald_test([({(1, 1): 1, (1, 2): 1}, 0)]).df == (1, 26)
    assert model.wald_test([({(1, 1): 1}, 0), ({(0, 1): 1}, 0)]).df == (2, 90 - L.shape[1])


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_first_autoregression_and_its_counts(structure):
    X, Y, _ = sample(40)
    designs = [with_ones(X[:, c]) for c in EQUATIONS]
    E = np.column_stack(
        [y - A @ np.linalg.lstsq(A[1:], y[1:], rcond=None)[0] for A, y in zip(designs, Y.T)]
    )
    if structure == "full":
        ar = np.linalg.lstsq(E[:-1], E[1:], rcond=None)[0].T
    else:
        ar = np.diag((E[1:] * E[:-1]).sum(axis=0) / (E[:-1] ** 2).sum(axis=0))
    innovations = E[1:] - E[:-1] @ ar.T
    model = SURRegressor(EQUATIONS, ar_order=1, ar_structure=structure).fit(X, Y)
    assert_allclose(model.ar_coef_[0], ar)
    assert_allclose(model.sigma_, innovations.T @ innovations / 39)
    assert_allclose(model.aic_ + 2 * model.loglik_, 2 * (9 + 6 + np.count_nonzero(ar)))
    assert model.df_resid_ == 3 * 39 - 9


@solvers
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("restricted", [False, True])
def test_each_single_step(solver, restricted):
    X, Y, _ = sample()
    A, y = stacked(X), Y.T.ravel()
    coef = kronecker_fit(A, y, np.eye(90), restricted)[0]
    model = SURRegressor(
        EQUATIONS, method="iterated", solver=solver, restrictions=RESTRICTIONS * restricted
    )
    for steps in 1, 2, 3:
        E = (y - A @ coef).reshape(3, -1)
        coef, covariance = kronecker_fit(A, y, np.kron(E @ E.T / 30, np.eye(30)), restricted)
        model.set_params(max_iter=steps).fit(X, Y)
        assert_allclose(column(model, "estimate"), coef, rtol=1e-9)
        assert_allclose(column(model, "std_error") ** 2, covariance.diagonal(), rtol=1e-9)
        assert (model.n_iter_, model.converged_) == (steps, False)


@pytest.mark.parametrize(
    "options", [{}, {"ar_order": 1}, {"missing": "use"}, {"cov_type": "HC0"}], ids=str
)
@pytest.mark.parametrize("own", [[0, 1], [1]])
def test_regressors_that_span_the_constant(options, own):
    X, Y, w = sample()
    if "missing" in options:
        Y[:5, 1] = np.nan
    dummy = np.arange(30) % 2
    X = np.c_[X[:, :2], dummy, 1 - dummy]
    spanned = SURRegressor([[0, 1, 2, 3], [*own, 2, 3]], fit_intercept=False, **options)
    usual = SURRegressor([[0, 1, 2], [*own, 2]], **options).fit(X, Y[:, :2], w)
    assert_allclose(equation_table(spanned.fit(X, Y[:, :2], w)), equation_table(usual))
    assert_allclose([spanned.mcelroy_r2_, spanned.df_resid_], [usual.mcelroy_r2_, usual.df_resid_])


def test_r2_is_uncentred_only_in_equations_without_the_constant():
    X, Y, _ = sample()
    X[:, 0] = 3
    model = SURRegressor([[0, 1], [1, 2], [4]], fit_intercept=False).fit(X, Y)
    rss = ((Y - model.predict(X)) ** 2).sum(axis=0)
    totals = ((Y - [Y[:, 0].mean(), 0, 0]) ** 2).sum(axis=0)
    assert_allclose(equation_table(model).r2, 1 - rss / totals)
