"""Influence in mixed models, against dense matrices and against leaving rows out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skls
from skls.covariance import AR1
from skls.diagnostics import influence

rng = np.random.default_rng(3)
DATA = pd.DataFrame({"x": rng.normal(size=70), "g": rng.choice(list("gfedcba"), 70)})
DATA["h"], WEIGHTS = rng.integers(5, size=70), rng.uniform(0.5, 2, 70)
DATA["y"] = DATA.g.factorize()[0] * (1 + DATA.x / 2) + DATA.h + rng.normal(size=70)
X, y = np.column_stack([np.ones(70), DATA.x]), DATA.y.to_numpy()


def effects_covariance(model):
    total = 0
    for name, G in model.effects_covs_.items():
        Z, labels = X[:, : len(G)], DATA[name].to_numpy()
        total = total + Z @ G.to_numpy() @ Z.T * (labels[:, None] == labels)
    return total


def gls(V, rows):
    """The coefficients, their information, and the residuals' squared length."""
    precision = np.linalg.inv(V[np.ix_(rows, rows)])
    information = X[rows].T @ precision @ X[rows]
    beta = np.linalg.solve(information, X[rows].T @ precision @ y[rows])
    residuals = y[rows] - X[rows] @ beta
    return beta, information, residuals @ precision @ residuals


def check_groups(table, V, labels):
    beta, information, _ = gls(V, np.arange(70))
    assert set(table.index) == set(labels)
    for label, row in table.iterrows():
        move = gls(V, np.flatnonzero(labels != label))[0] - beta
        assert_allclose(row.cooks_distance, move @ information @ move / 2, rtol=1e-6)
        assert row.n_rows == (labels == label).sum()


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("terms", ["(x | g)", "(1 | h) + (x | g)"])
def test_rows_and_groups(terms, method):
    model = skls.LinearMixedModel(f"y ~ x + {terms}", method=method)
    model.fit(DATA, sample_weight=WEIGHTS)
    shared = effects_covariance(model)
    V = shared + np.diag(model.sigma2_ / WEIGHTS)
    precision = np.linalg.inv(V)
    fixed = X @ np.linalg.solve(X.T @ precision @ X, X.T @ precision)
    hat = fixed + shared @ precision @ (np.eye(70) - fixed)
    assert_allclose(hat @ y, model.predict(DATA), atol=1e-7)
    h, pearson = hat.diagonal(), (y - hat @ y) * np.sqrt(WEIGHTS / model.sigma2_)
    df = 68 if method == "reml" else 70
    without = [gls(V, np.delete(np.arange(70), i))[2] / (df - 1) for i in range(70)]

    table = influence(model, DATA, sample_weight=WEIGHTS)
    assert_allclose(table.leverage, h, rtol=1e-7)
    assert_allclose(table.cooks_distance, (pearson / (1 - h)) ** 2 * h / 2, rtol=1e-6)
    assert_allclose(table.standardized, pearson / np.sqrt(1 - h), rtol=1e-6)
    assert_allclose(table.studentized, pearson / np.sqrt((1 - h) * without), rtol=1e-6)
    for name in model.effects_covs_:
        groups = influence(model, DATA, by=name, sample_weight=WEIGHTS)
        check_groups(groups, V, DATA[name])
        assert_allclose(groups.leverage, pd.Series(h).groupby(DATA[name]).mean()[groups.index])


def test_groups_with_correlated_errors():
    model = skls.LinearMixedModel("y ~ x + (1 | g)", correlation=AR1(0.4)).fit(DATA)
    times, labels = DATA.groupby("g").cumcount().to_numpy(), DATA.g.to_numpy()
    errors = 0.4 ** np.abs(times[:, None] - times) * (labels[:, None] == labels)
    V = effects_covariance(model) + model.sigma2_ * errors
    check_groups(influence(model, DATA, by="g"), V, labels)


def test_a_group_that_alone_determines_a_coefficient():
    model = skls.LinearMixedModel("y ~ x + I(g == 'c') + (1 | g)").fit(DATA)
    distances = influence(model, DATA, by="g").cooks_distance
    assert list(distances.index[distances.isna()]) == ["c"]


def test_by_needs_random_effects():
    with pytest.raises(ValueError, match="grouping factor of a mixed model"):
        influence(skls.WeightedLSRegressor(formula="y ~ x").fit(DATA), DATA, by="g")
