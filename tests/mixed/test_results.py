import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline

from skls import LaplaceMixedModel, LinearMixedModel
from skls.covariance import AR1

from ..oracles import column, params, with_ones
from .dense import groups_of, panel
from .test_fit import families, model_of


@families
def test_effects_and_weights_are_conditional_moments(family):
    X, y = panel(12)
    model = model_of(family).fit(X, y)
    groups = list(groups_of(model, X, y))
    means, errors = np.transpose([group.effects() for group in groups], (1, 0, 2))
    assert_allclose(model.random_effects_, means, atol=1e-7)
    assert_allclose(model.random_effects_se_, errors, rtol=1e-6)
    assert_allclose(model.group_weights_, [g.mix(np.reciprocal) / g.mix() for g in groups], 1e-5)
    assert_allclose(model.random_effects_table()["estimate"], means.ravel(), atol=1e-7)
    own = means[X.g, 0] + means[X.g, 1] * X.t
    fixed = X @ model.coef_ + model.intercept_
    assert_allclose(model.transform(X), np.column_stack([fixed, own]), atol=1e-6)
    assert_allclose(model.predict(X), fixed + own, atol=1e-6)
    assert_allclose(model.predict(X.assign(g=-1)), model.predict(X, level="population"))


@pytest.mark.parametrize("family", ["normal", "laplace", "t"])
def test_standard_errors_and_degrees_of_freedom(family):
    X, y = panel()
    model = model_of(
        family, df=4 if family == "t" else None, df_method="between-within", cov_type="classical"
    )
    model.fit(X, y)
    factor = {"normal": lambda n: 1, "laplace": lambda n: 1 + 1 / n, "t": lambda n: 1 - 2 / (n + 6)}
    information = sum(
        factor[family](len(g.r)) * g.A.T @ np.linalg.solve(g.covariance(1), g.A)
        for g in groups_of(model, X, y)
    )
    errors, within = np.linalg.inv(information).diagonal() ** 0.5, len(X) - 25 - 2
    assert_allclose(column(model, "std_error"), errors, rtol=1e-8)
    p_values = 2 * stats.t.sf(np.abs(params(model)[:4]) / errors, [within, within, within, 23])
    assert_allclose(column(model, "p_value"), p_values, rtol=1e-6)
    assert_allclose(model.wald_test([({"b": 1}, 0)]).p_value, p_values[3], rtol=1e-6)


def test_cluster_covariance_against_statsmodels():
    X, y = panel()
    model = model_of("normal", random_slopes=None, random_intercept=False, cov_type="cluster")
    model.set_params(df_method="between-within")
    keywords = {"groups": X.g, "use_correction": False}
    peer = sm.OLS(y, with_ones(X[["t", "a", "b"]])).fit(cov_type="cluster", cov_kwds=keywords)
    assert_allclose(column(model.fit(X, y), "std_error"), peer.bse * (25 / 24) ** 0.5, rtol=1e-8)


def test_outliers_split_the_distance():
    X, y = panel()
    y = y + 40 * (X.g == 3) + 15 * (X.g == 7) * np.where(X.t % 2, 1, -1)
    model = model_of().fit(X, y.to_numpy())
    table = model.outliers()
    assert set(table.index[:2]) == {3, 7}
    assert table.random_effects.idxmax() == 3 and table.within_group.idxmax() == 7
    groups = list(groups_of(model, X, y.to_numpy()))
    distances = [g.r @ np.linalg.solve(g.covariance(1), g.r) for g in groups]
    assert_allclose(table.sort_index().distance, distances, rtol=1e-8)


def test_intervals_against_the_mixed_model_equations():
    X, y = panel()
    model = model_of("normal", df_method="between-within").fit(X, y)
    Z = np.hstack([with_ones(X.t) * (X.g == g).to_numpy()[:, None] for g in range(25)])
    C = np.hstack([with_ones(X[["t", "a", "b"]]), Z])
    precision = C.T @ C / model.sigma2_
    precision[4:, 4:] += np.kron(np.eye(25), np.linalg.inv(model.effects_cov_))
    variances = np.einsum("ij,ji->i", C, np.linalg.solve(precision, C.T))
    for kind, noise in [("mean", 0), ("observation", model.sigma2_)]:
        half = np.diff(model.predict_interval(X, kind=kind))[:, 0] / 2
        assert_allclose(half, stats.t.ppf(0.975, 23) * np.sqrt(variances + noise), rtol=1e-7)
    assert (np.diff(model.predict_interval(X.assign(g=-1)))[:, 0] > 2 * half).all()


def test_likelihood_ratio_test():
    X, y = panel()
    small, large = model_of(random_slopes=None).fit(X, y), model_of().fit(X, y)
    statistic = 2 * (large.loglik_ - small.loglik_)
    assert_allclose(small.likelihood_ratio_test(large), [statistic, stats.chi2.sf(statistic, 2), 2])
    for other, message in [
        (model_of().fit(X, y + 1), "different targets"),
        (model_of("normal").fit(X, y), "families"),
        (small, "neither is nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            small.likelihood_ratio_test(other)


@pytest.mark.parametrize(
    "relabel",
    [lambda g: g + 2**60, lambda g: "no. " + g.astype(str), lambda g: g.astype("category")],
    ids=["large", "text", "categorical"],
)
def test_kinds_of_labels(relabel):
    X, y = panel()
    other = X.assign(g=relabel(X.g))
    assert_allclose(model_of().fit(other, y).predict(other), model_of().fit(X, y).predict(X), 1e-4)


def test_groups_as_an_argument():
    X, y = panel()
    rest, want = X.drop(columns="g"), model_of().fit(X, y).predict(X)
    model = model_of(group_column=None).fit(rest, y, groups=X.g)
    assert_allclose(model.predict(rest, groups=X.g), want)
    with pytest.warns(UserWarning, match="group_column"):
        assert_allclose(model.predict(rest), model.predict(rest, level="population"))


def test_cross_validation_uses_the_groups():
    X, y = panel(40, (6, 10))
    seen = cross_val_predict(model_of(), X, y, cv=KFold(4))
    unseen = cross_val_predict(model_of(), X, y, groups=X.g, cv=GroupKFold(4))
    assert np.var(y - seen) < 0.4 * np.var(y - unseen)
    grid = {"laplacemixedmodel__family": ["normal", "t"]}
    assert GridSearchCV(make_pipeline(model_of()), grid, cv=3).fit(X, y).best_score_ > 0.6


def test_dependent_columns_change_no_degrees_of_freedom():
    X, y = panel(8)
    want = model_of("normal").fit(X, y).summary().table.loc[["(intercept)", "b"]]
    with pytest.warns(UserWarning, match="rank deficient"):
        model = model_of("normal").fit(X.assign(c=2 * X.a), y)
    assert_allclose(model.summary().table.loc[want.index], want, rtol=1e-4)


@pytest.mark.parametrize("family, n_parameters", [("normal", 8), ("laplace", 8), ("t", 9)])
def test_every_statistic(family, n_parameters):
    X, y = panel(12)
    model = model_of(family).fit(X, y)
    summary, groups = model.summary(), list(groups_of(model, X, y))
    loglik = sum(np.log(group.mix()) for group in groups)
    want = {"n_obs": len(X), "df_resid": len(X) - 14, "rank": 4, "n_groups": 12, "loglik": loglik}
    want |= {
        "aic": 2 * n_parameters - 2 * loglik,
        "bic": np.log(len(X)) * n_parameters - 2 * loglik,
    }
    assert_allclose([summary.stats[name] for name in want], list(want.values()))
    components, D = summary.details["Variance components"], model.effects_cov_
    variances = np.r_[D.diagonal(), model.sigma2_]
    variances *= stats.t.var(model.df_) if family == "t" else 1
    assert_allclose(components[["variance", "sd"]].T, [variances, variances**0.5])
    assert_allclose(components.iloc[1, 2], D[0, 1] / np.sqrt(D[0, 0] * D[1, 1]))
    white = [np.linalg.solve(g.covariance(1), g.r) for g in groups]
    parts = [[v @ g.Z @ D @ g.Z.T @ v, v @ g.R @ v, len(v)] for v, g in zip(white, groups)]
    outliers = model.outliers().sort_index()
    assert_allclose(outliers[["random_effects", "within_group", "n_rows"]], parts, rtol=1e-7)


def test_intervals_of_normal_effects():
    X, y = panel(12)
    model = model_of("normal").fit(X, y)
    mean, sd = np.hstack([group.effects() for group in groups_of(model, X, y)])
    table = model.random_effects_table(0.9)
    assert_allclose(table[["ci_low", "ci_high"]].T, stats.norm.interval(0.9, mean, sd), atol=1e-7)


def test_a_constant_in_x_has_the_degrees_of_freedom_of_an_intercept():
    X, y = panel()
    X = X.assign(odd=X.t % 2)
    want = model_of("normal").fit(X, y)
    ones = model_of("normal", fit_intercept=False).fit(X.assign(one=1.0), y)
    assert_allclose(column(ones, "p_value"), np.roll(column(want, "p_value"), -1), rtol=1e-4)
    dummies = model_of("normal", fit_intercept=False).fit(X.assign(even=1 - X.odd), y)
    assert_allclose(column(dummies, "p_value")[:3], column(want, "p_value")[1:4], rtol=1e-4)
    assert ones.df_resid_ == dummies.df_resid_ == len(X) - 25 - 3


@pytest.mark.parametrize(
    "options", [{}, {"effects_structure": "diagonal"}, {"correlation": AR1(0.3)}]
)
@pytest.mark.parametrize("effect", ["intercept", "slope"])
def test_a_random_effect_that_the_fixed_ones_span(effect, options):
    X, y = panel(8, (6, 9))
    own = {f"d{g}": (X.g == g) * (X.t if effect == "slope" else 1.0) for g in range(1, 8)}
    with pytest.warns(UserWarning, match="not identified.*dummies"):
        model_of("normal", **options).fit(X.drop(columns="b").assign(**own), y)
    del own["d7"]
    assert model_of("normal", **options).fit(X.drop(columns="b").assign(**own), y).converged_


@pytest.mark.parametrize("tails", ["groups", "rows"])
def test_the_t_family_calls_its_scales_scales(tails):
    model = LaplaceMixedModel(formula="t + (1 | g)", family="t", df=5, tails=tails)
    table = model.fit(*panel()).summary().details["Variance components"]
    effect, error = model.effects_cov_[0, 0] ** 0.5, model.sigma2_**0.5
    by_groups = tails == "groups"
    assert_allclose(table.scale, [effect if by_groups else np.nan, error])
    assert_allclose(table.sd, [effect * stats.t.std(5) ** by_groups, error * stats.t.std(5)])
    heavy = model.set_params(df=2).fit(*panel()).summary()
    assert heavy.details["Variance components"].sd.iloc[-1] == np.inf
    assert "Scale" in str(heavy)


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"formula": "t + (1 | g)"}, "g"),
        ({"formula": "t + (1 | site/g)"}, "site:g"),
        ({"group_column": ["site", "g"]}, "g"),
        ({"group_column": 3}, "g"),
        ({"features": ["t"]}, "groups"),
    ],
)
def test_the_summary_names_the_group_of_the_correlation(options, within):
    X, y = panel()
    model = LinearMixedModel(correlation=AR1(), **options)
    model.fit(X.assign(site=X.g // 3), y, groups=X.g if within == "groups" else None)
    assert re.search(rf"Within +{within}\s", str(model.summary()))


def test_many_covariances_show_their_progress(capsys):
    rng, slopes = np.random.default_rng(0), [f"x{j}" for j in range(19)]
    X = pd.DataFrame(rng.normal(size=(750, 19)), columns=slopes).assign(g=np.arange(750) // 25)
    y = (X[slopes] * rng.normal(size=(30, 19))[X.g]).sum(axis=1) + rng.normal(size=750)
    model = LinearMixedModel(group_column="g", random_slopes=slopes, features=[], tol=1e3)
    model.fit(X, y)
    assert "210 variances and covariances" in capsys.readouterr().err
    model.set_params(effects_structure="diagonal").fit(X, y)
    assert not capsys.readouterr().err
