"""The strength of instruments under a robust covariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space

from skls import IVRegressor, SURRegressor

from .market import COMMON, EQUATIONS, market, matrices, three_stage, with_ones

DATA = market().assign(twin=lambda d: 4 * d.tax + 3 * d.rain + d.noise)
CLUSTER = {"cov_type": "cluster", "cluster_column": "town"}
COVARIANCES = [
    ({"cov_type": "HC0"}, {}),
    (CLUSTER, {"groups": DATA.town}),
    ({"cov_type": "HAC", "max_lag": 3}, {"maxlags": 3, "use_correction": True}),
]


def first_stage(model):
    return model.summary().details["First stage"]


def peer_test(column, Z, n_excluded, cov_type, keywords):
    """Of the last columns of Z."""
    fit = sm.WLS(column, Z, DATA.w).fit(cov_type=cov_type, cov_kwds=keywords)
    return fit.f_test(np.eye(Z.shape[1])[-n_excluded:])


@pytest.mark.parametrize("options, keywords", COVARIANCES)
def test_f_is_the_robust_wald_test_of_the_excluded_instruments(options, keywords):
    model = SURRegressor(EQUATIONS, instruments=COMMON, **options).fit(DATA, sample_weight=DATA.w)
    for name, order, n_excluded in [
        ("demand", COMMON, 3),
        ("supply", ["cost", "rain", "income", "tax"], 2),
    ]:
        want = peer_test(DATA.p, with_ones(DATA, order), n_excluded, options["cov_type"], keywords)
        row = first_stage(model).loc[name, "p"]
        assert_allclose([row.f_statistic, row.conditional_f], want.fvalue)
        assert_allclose([row.df_den, row.p_value], [want.df_denom, want.pvalue], rtol=1e-6)


@pytest.mark.parametrize("options, keywords", COVARIANCES)
def test_conditional_f(options, keywords):
    model = SURRegressor(["q ~ p + twin + income"], instruments=COMMON, **options)
    row = first_stage(model.fit(DATA, sample_weight=DATA.w)).loc["q", "p"]
    others, Z = with_ones(DATA, ["twin", "income"]), with_ones(DATA, COMMON)
    left = DATA.p - others @ three_stage([DATA.p.to_numpy()], [others], [Z], DATA.w).params
    want = peer_test(left, Z, 3, options["cov_type"], keywords)
    assert_allclose(row.conditional_f, want.fvalue * 3 / 2)


@pytest.mark.parametrize("zero", ["", "0 + "])
def test_an_equation_without_an_intercept(zero):
    model = SURRegressor(["q ~ 0 + p"], instruments=f"~ {zero}income + cost", **CLUSTER)
    Z = with_ones(DATA, ["income", "cost"])[:, bool(zero) :]
    want = peer_test(DATA.p, Z, Z.shape[1], "cluster", {"groups": DATA.town})
    assert_allclose(first_stage(model.fit(DATA, sample_weight=DATA.w)).f_statistic, want.fvalue)


def test_an_instrument_that_only_looks_strong_because_rows_are_clustered():
    rng, g = np.random.RandomState(1), np.repeat(np.arange(30), 100)
    z, shock = rng.normal(size=(2, 30))[:, g]
    x, y = shock + rng.normal(size=(2, len(g)))
    data = pd.DataFrame({"town": g, "z": z, "x": x + z / 2, "y": y})
    assert first_stage(SURRegressor(["y ~ x"], instruments="z").fit(data)).f_statistic.item() > 10
    with pytest.warns(UserWarning, match="are weak for 'x'"):
        SURRegressor(["y ~ x"], instruments="z", **CLUSTER).fit(data)


@pytest.mark.parametrize("instruments", ["factor(town)", "poly(cost, 8) + poly(rain, 8)"])
def test_clusters_that_cannot_test_the_instruments(instruments):
    with pytest.warns(UserWarning) as caught:
        model = SURRegressor(["q ~ p"], instruments=instruments, **CLUSTER).fit(DATA)
    assert any("no first-stage F" in str(warning.message) for warning in caught)
    assert first_stage(model).f_statistic.isna().all()


@pytest.mark.parametrize("restrictions", [None, "demand.p = -supply.p"])
@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, CLUSTER])
def test_hansen_is_the_least_gmm_criterion(options, restrictions):
    model = SURRegressor(
        EQUATIONS,
        instruments=COMMON,
        restrictions=restrictions,
        sigma_structure="diagonal",
        **options,
    ).fit(DATA)
    ys, Xs, Zs = matrices(DATA)
    row = [0, 1, 0, 0, 1, 0, 0] if restrictions else None
    u = three_stage(ys, Xs, Zs, steps=0, restriction=row).residuals
    scores = pd.DataFrame(np.hstack([Z * u[:, [g]] for g, Z in enumerate(Zs)]))
    scores = scores.groupby(DATA.town).sum() if options is CLUSTER else scores
    white = np.linalg.solve(np.linalg.cholesky(scores.T @ scores), block_diag(*Zs).T)
    slopes = white @ block_diag(*Xs) @ (null_space([row]) if row else np.eye(7))
    want = np.linalg.lstsq(slopes, white @ np.hstack(ys), rcond=None)[1][0]
    assert_allclose(model.sargan_test().statistic, want)
    assert model.sargan_test().df == 3 + bool(row)
    single = IVRegressor("q ~ income | p ~ cost + rain + tax", **options).fit(DATA)
    own = model.summary().details["Sargan tests"].statistic["demand"]
    assert_allclose(own, single.sargan_test().statistic)
    assert_allclose(model.first_stage().loc["demand"], single.first_stage())
