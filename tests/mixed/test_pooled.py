"""cov_type="auto", the pooled sandwich."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import fractional_matrix_power as power

from skls import LaplaceMixedModel, LinearMixedModel

from ..oracles import column, params, with_ones
from .dense import panel

ROBUST = ["laplace", "t", "laplace-effects"]


def dense_covariance(model, X, y, patterns):
    """For V a combination of `patterns`, with a whitened design whose cross-products are I."""
    A, (N, p) = with_ones(X[["t", "a", "b"]]), (len(X), 4)
    variances = [model.sigma2_, *(D.iloc[0, 0] for D in model.effects_covs_.values())]
    V = np.tensordot(variances, patterns, 1)
    W, r = np.linalg.inv(V), y - A @ params(model)[:p]
    axes = power(A.T @ W @ A, -0.5)
    F, rows = W @ A @ axes, [(X.g == g).to_numpy() for g in X.g.unique()]
    M = np.array([F[at].T @ A[at] @ axes for at in rows])
    u = np.array([F[at].T @ r[at] for at in rows])
    d, n = np.array([r[at] @ (W @ r)[at] for at in rows]), np.sum(rows, axis=1)
    h, keep, variance = np.trace(M, axis1=1, axis2=2), N / (N + p), 1
    for _ in range(4):
        taken = variance * h * np.where((n == 2) & (model.family == "laplace"), 0.25, 1)
        smooth = keep * (d + taken)
        if model.family == "t":
            w, k = (4 + n) / (4 + smooth), 2 / (4 + smooth)
        else:
            w, k = np.sqrt((n + 1) / smooth), 1 / smooth
        a, b = w * (1 - k * smooth / n), w**2 * smooth / n
        variance = p * (b @ h) / (a @ h) ** 2
    uu = keep * (u[:, :, None] * u[:, None] + (taken / n)[:, None, None] * M)
    share = np.linalg.inv(np.eye(p) + 10 * np.tensordot(h, M, 1))

    def shrunk(pooled, observed):
        turn = power(pooled, 0.5) @ power(share, 0.5) @ power(pooled, -0.5)
        return pooled + turn @ (observed - pooled) @ turn.T

    hessian = shrunk(np.tensordot(a, M, 1), np.tensordot(w, M, 1) - np.tensordot(w * k, uu, 1))
    # A scoring step in the variance of an intercept for each outermost group, weighted by w^2.
    sums, totals = np.array([[(W @ r)[at].sum(), W[at].sum()] for at in rows]).T
    lacking = max(keep * w**2 @ (sums**2 - totals * d / n) / (b @ totals**2), 0)
    along = np.array([F[at].sum(axis=0) for at in rows])
    pooled = np.tensordot(b, M, 1) + lacking * (along.T * b) @ along
    meat = shrunk(pooled, np.tensordot(w**2, uu, 1))
    P = W - F @ F.T
    information = [[np.trace(P @ Vi @ P @ Vj) for Vi in patterns] for Vj in patterns]
    step = np.linalg.solve(information, [np.trace((W - P) @ Vi) for Vi in patterns])
    moved, covariance = patterns @ F, 2 * np.linalg.inv(information)
    excess = np.einsum("ij,ink,jnl->kl", covariance, moved, P @ moved)
    left = axes @ power(np.eye(p) + F.T @ np.tensordot(step, moved, 1) + 2 * excess, 0.5)
    left = left @ np.linalg.inv(hessian)
    return left @ meat @ left.T


@pytest.mark.parametrize("gross", [0, 30])
@pytest.mark.parametrize("factors", [["g"], ["g", "sub"]])
@pytest.mark.parametrize("family", ["laplace", "t"])
def test_against_dense_matrices(family, factors, gross):
    X, y = panel()
    y[::15] += gross
    X["sub"] = 10 * X.g + X.t // 2
    formula = "t + a + b" + "".join(f" + (1 | {name})" for name in factors)
    df = 4 if family == "t" else None
    model = LaplaceMixedModel(formula=formula, family=family, df=df, tails="groups")
    patterns = [np.eye(len(X))] + [np.equal.outer(*[X[f].to_numpy()] * 2) for f in factors]
    expected = dense_covariance(model.fit(X, y), X, y, np.array(patterns))
    assert_allclose(model.cov_params(), expected, rtol=1e-6)
    assert "pooled sandwich" in str(model.summary())


def test_the_normal_family_gets_the_classical_covariance():
    X, y = panel()
    auto, classical = (
        LinearMixedModel("t + b + (t | g)", cov_type=name).fit(X, y)
        for name in ("auto", "classical")
    )
    assert str(auto.summary()) == str(classical.summary())


@pytest.mark.parametrize("family", ROBUST)
@pytest.mark.parametrize("formula", ["t + a + b", "t + a + b + (1 | g)"])
def test_units_origins_and_row_order_do_not_matter(family, formula):
    X, y = panel(40, sizes=(1, 3))
    model = LaplaceMixedModel(formula=formula, family=family)
    errors = column(model.fit(X, y), "std_error")
    model.fit(X.assign(a=1e3 * X.a + 50)[::-1], 1e-4 * y[::-1])
    assert_allclose(column(model, "std_error")[1:], errors[1:] * [1e-4, 1e-7, 1e-4], rtol=1e-4)


@pytest.mark.parametrize("errors", [stats.norm(), stats.t(3)])
def test_a_median_has_its_asymptotic_error(errors):
    rng, n = np.random.default_rng(0), 100_000
    model = LaplaceMixedModel().fit(rng.choice([-1, 1], (n, 1)), errors.rvs(n, random_state=rng))
    assert_allclose(column(model, "std_error"), 1 / (2 * errors.pdf(0) * n**0.5), rtol=0.06)


@pytest.mark.parametrize("family", ROBUST)
def test_a_regressor_of_one_group_keeps_its_uncertainty(family):
    X, y = panel()
    X["b"] = np.where(X.g == 0, 1.0, 0.0)  # its score is zero, and so is its plain sandwich
    model = LaplaceMixedModel(formula="t + b + (1 | g)", family=family).fit(X, y)
    error = column(model, "std_error")[2]
    model.set_params(cov_type="classical").fit(X, y)
    assert error > column(model, "std_error")[2] / 2


def test_intervals_cover_for_normal_pairs():
    rng, g = np.random.default_rng(0), np.arange(120) // 2
    X = pd.DataFrame({"x": rng.standard_normal(120), "arm": g % 2, "g": g})
    model, covered = LaplaceMixedModel(group_column="g"), []
    for _ in range(100):
        y = rng.standard_normal(60)[g] + rng.standard_normal(120)
        covered.append(column(model.fit(X, y), "p_value") > 0.05)
    assert 0.92 < np.mean(covered) < 0.985


@pytest.mark.parametrize("terms", ["(x | g)", "(x | g) + (1 | g:half)"])
def test_gross_rows_do_not_hide_the_variance_of_the_slopes(terms, monkeypatch):
    """With many groups the plain sandwich is right, and the pooled form alone must come near it."""
    rng, g = np.random.default_rng(0), np.arange(6000) // 10
    X = pd.DataFrame({"x": rng.normal(size=6000), "g": g, "half": np.arange(6000) % 2})
    y = rng.normal(size=600)[g] + rng.normal(size=600)[g] * X.x + rng.normal(size=6000)
    y += rng.choice([-15, 0, 15], 6000, p=[0.025, 0.95, 0.025])
    monkeypatch.setattr("skls.mixed._uncertainty._pooled._PRIOR_GROUPS", 1e9)
    model = LaplaceMixedModel(formula=f"x + {terms}", tails="groups")
    pooled = column(model.fit(X, y), "std_error")
    plain = column(model.set_params(cov_type="cluster").fit(X, y), "std_error")
    assert_allclose(pooled, plain, rtol=0.1)


@pytest.mark.parametrize("cov_type", ["auto", "classical", "cluster"])
@pytest.mark.parametrize("sd", [1e3, 1e5])
def test_beside_large_laplace_effects_the_intercept_has_the_error_of_a_median(cov_type, sd):
    n_groups = 401
    g = np.repeat(np.arange(n_groups), 3)
    effects = stats.laplace(scale=sd / 2**0.5).ppf((np.arange(n_groups) + 0.5) / n_groups)
    x, errors = np.random.default_rng(0).normal(size=(2, len(g)))
    model = LaplaceMixedModel(group_column="g", family="laplace-effects", cov_type=cov_type)
    model.fit(pd.DataFrame({"g": g, "x": x}), effects[g] + errors)
    of_median = sd / np.sqrt(2 * n_groups)
    assert_allclose(column(model, "std_error")[0], of_median, rtol=0.1)
