"""Fits with several terms against the dense model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.optimize import minimize_scalar
from sklearn.base import clone

from skls import LaplaceMixedModel, LinearMixedModel
from skls.covariance import AR1, StratifiedVariance

from . import dense
from .designs import NESTED, TERMS, formula_of, simulate

SOLVERS = ["auto", "ecm", "ecme"]


@pytest.fixture(scope="module", params=range(2 * len(TERMS)))
def case(request):
    """A model, its data, and V. The second of each design has the other method, and weights."""
    seed, terms = request.param, list(TERMS.values())[request.param // 2]
    data = simulate(terms, seed)
    data = data if seed % 2 else data.assign(weight=1.0)
    model = LinearMixedModel(formula_of(terms), method="ml" if seed % 4 in (0, 3) else "reml")
    model.fit(data, sample_weight=data.weight if seed % 2 else None)
    errors = np.diag(model.sigma2_ / data.weight)
    return model, data, dense.between(data, data, model.effects_covs_) + errors


def test_likelihood_and_coefficients(case):
    model, data, V = case
    beta, covariance, _ = dense.gls(V, data)
    assert_allclose(model.loglik_, dense.normal_loglik(V, data, model.method), rtol=1e-10)
    assert_allclose([model.intercept_, *model.coef_], beta, rtol=1e-8)
    assert_allclose(model.summary().table["std_error"], np.sqrt(covariance.diagonal()), rtol=1e-8)


def test_effects_and_their_errors(case):
    model, data, V = case
    r = dense.gls(V, data)[2]
    for factor, D in model.effects_covs_.items():
        G, Z = np.kron(np.eye(data[factor].nunique()), D), dense.effect_design(data, factor, D)
        gain, table = G @ np.linalg.solve(V, Z).T, model.random_effects_table(factor=factor)
        assert_allclose(table.estimate, gain @ r, atol=1e-8)
        assert_allclose(table.std_error**2, np.diag(G - gain @ Z @ G), atol=1e-8)


def test_predictions_with_partly_unseen_levels(case):
    model, data, V = case
    model = clone(model).set_params(df_method="residual").fit(data, sample_weight=data.weight)
    rng, new = np.random.default_rng(0), data.head(40).copy()
    for factor in model.effects_covs_:
        new[factor] = np.where(rng.random(40) < 0.3, 999, rng.permutation(new[factor]))
    beta, covariance, r = dense.gls(V, data)
    C = dense.between(new, data, model.effects_covs_)
    gain, X = np.linalg.solve(V, C.T).T, dense.fixed_design(new)
    left = X - gain @ dense.fixed_design(data)
    mean = np.diag(
        dense.between(new, new, model.effects_covs_) - gain @ C.T + left @ covariance @ left.T
    )
    assert_allclose(model.predict(new), X @ beta + gain @ r, atol=1e-8)
    for kind, variance in [
        ("mean", mean),
        ("observation", mean + model.sigma2_ / new.weight.to_numpy()),
    ]:
        # So narrow an interval is its deviation times a factor that hardly depends on the df.
        weights = new.weight if kind == "observation" else None
        half = np.diff(model.predict_interval(new, 1e-3, kind, sample_weight=weights))[:, 0] / 2
        quantiles = half / np.sqrt(variance) / stats.norm.isf(0.4995)
        assert_allclose(quantiles, quantiles[0], rtol=1e-7)
        assert 1 - 1e-7 < quantiles[0] < 1.15


def test_outliers(case):
    model, data, V = case
    r = dense.gls(V, data)[2]
    pull = np.linalg.solve(V, r)
    for factor in model.effects_covs_:
        table = model.outliers(factor).sort_index()
        within = (pull**2 * model.sigma2_ / data.weight).groupby(data[factor]).sum()
        assert_allclose(table.within_group, within, rtol=1e-7)
        assert list(table.n_rows) == list(data.groupby(factor).size())
    if "b" not in model.effects_covs_:
        distances = data.assign(d=r * pull).groupby("a").d.sum()
        assert_allclose(model.outliers().sort_index().distance, distances, rtol=1e-7)


def test_diagnostics_whiten_by_the_symmetric_root(case):
    model, data, V = case
    view, root = model.__skls_view__(), np.sqrt(data.weight.to_numpy())
    table = model._read_new(data, model._effect_columns())
    regression = view.regression(table, 0, sample_weight=data.weight)
    W = regression.whiten(np.eye(len(data)))[np.argsort(regression.rows)]
    expected = np.linalg.inv(linalg.sqrtm(V * root * root[:, None] / model.sigma2_)) * root
    assert_allclose(W / W[0, 0], expected / expected[0, 0], atol=1e-9)


def assert_no_neighbour_is_better(model, loglik):
    """`loglik(covariances, sigma2)` is the dense one. Neighbours may leave the boundary."""
    rng, best = np.random.default_rng(0), loglik(model.effects_covs_, model.sigma2_)
    assert_allclose(model.loglik_, best, rtol=1e-9)
    for factor, D in model.effects_covs_.items():
        for j in range(len(D)):
            stretch = np.eye(len(D))[j]
            for sign in (1, -1):
                scale = 1 + sign * 1e-3 * stretch
                moved = D * scale * scale[:, None] + 1e-6 * rng.random() * np.diag(stretch)
                assert loglik({**model.effects_covs_, factor: moved}, model.sigma2_) < best + 1e-8
    for change in (0.999, 1.001):
        assert loglik(model.effects_covs_, model.sigma2_ * change) < best


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", TERMS)
def test_solvers_agree(name, method):
    data = simulate(TERMS[name], 100)
    fits = [
        LinearMixedModel(formula_of(TERMS[name]), method=method, solver=solver).fit(data)
        for solver in SOLVERS
    ]
    for model in fits:
        assert_allclose(model.loglik_, fits[0].loglik_, atol=1e-6, rtol=0)
        assert np.diff(model.loglik_path_).min() > -1e-9


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("family", "df"), [("laplace", None), ("t", 4), ("t", None)])
@pytest.mark.parametrize("name", NESTED)
def test_robust_families(name, family, df, solver):
    data = simulate(TERMS[name], 7)
    data["y"] += np.where(data.a == 1, np.random.default_rng(0).normal(0, 4, len(data)), 0)
    formula = formula_of(TERMS[name])
    for inner in ["room", "shift", "desk"]:
        formula = formula.replace(f"| {inner}", f"| a:{inner}")
    model = LaplaceMixedModel(formula=formula, family=family, df=df, solver=solver)
    model.fit(data, sample_weight=data.weight)
    r = (data.y - model.predict(data, level="population")).to_numpy()

    def loglik(covariances, sigma2):
        by_column = {factor.split(":")[-1]: D for factor, D in covariances.items()}
        V = dense.between(data, data, by_column) + np.diag(sigma2 / data.weight)
        return dense.robust_loglik(V, r, data.a.to_numpy(), model.df_)

    assert_no_neighbour_is_better(model, loglik)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", ["nested", "nested slopes", "blocks of one factor"])
def test_serial_correlation_within_the_innermost_factor(name, method, solver):
    data, inner = simulate(TERMS[name], 3), TERMS[name][-1][0]
    model = LinearMixedModel(
        formula_of(TERMS[name]), correlation=AR1(), method=method, solver=solver
    ).fit(data)
    times, groups = data.groupby(inner).cumcount().to_numpy(), data[inner].to_numpy()

    def loglik(covariances, sigma2, change=0.0):
        R = (model.correlation_.rho + change) ** np.abs(times - times[:, None])
        V = dense.between(data, data, covariances) + sigma2 * R * (groups == groups[:, None])
        return dense.normal_loglik(V, data, method)

    assert_no_neighbour_is_better(model, loglik)
    for change in (-1e-3, 1e-3):
        assert loglik(model.effects_covs_, model.sigma2_, change) < model.loglik_


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["crossed", "crossed slopes"])
def test_a_variance_function_is_the_best_of_all_weights(name, solver):
    data, formula = simulate(TERMS[name], 5), formula_of(TERMS[name])
    data = data.assign(loud=data.index % 2, y=data.y + data.index % 2 * np.sin(data.index) * 3)
    model = LinearMixedModel(formula, variance=StratifiedVariance("loud"), solver=solver).fit(data)

    def weighted(log_ratio):
        weights = np.exp(-log_ratio * data.loud)
        return -LinearMixedModel(formula).fit(data, sample_weight=weights).loglik_

    assert_allclose(model.loglik_, -minimize_scalar(weighted, (1, 2), tol=1e-5).fun, rtol=1e-9)
