"""Shares, common regressors, and what the solvers' names promise."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import SURRegressor
from skls.linalg import _factor

from ..oracles import blue, column, with_ones
from .test_estimator import EQUATIONS, assert_fits, sample, solvers, stacked

SYMMETRY = [({(0, 1): 1, (1, 0): -1}, 0)]


def shares(n=40):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    two = 0.3 + X @ [[0.03, -0.01], [-0.01, 0.02]] + 0.02 * rng.normal(size=(n, 2))
    return X, np.c_[two, 1 - two.sum(axis=1)], X[:, 0] + rng.normal(size=n)


def assert_same_as_dropped(kept, dropped):
    table = dropped.summary().table
    assert_allclose(kept.summary().table.iloc[: len(table)], table, rtol=1e-5, atol=1e-9)
    for name in "n_obs", "rank", "df_resid":
        assert kept.summary().stats[name] == dropped.summary().stats[name]


@pytest.mark.parametrize("restrictions", [None, SYMMETRY])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC0"}, {"ar_order": 1, "ar_structure": "full"}], ids=str
)
@pytest.mark.parametrize("total, digits", [(1, 2), (1, 5), (100, 1), (1, None)])
def test_shares_are_the_system_without_one(restrictions, options, total, digits):
    X, Y, _ = shares()
    options = {"method": "iterated", "restrictions": restrictions, **options}
    if digits is None:
        kept = SURRegressor(**options).fit(X, Y)
    else:
        Y = (total * Y).round(digits)
        with pytest.warns(UserWarning, match=f"add up to {total} only to their rounding"):
            kept = SURRegressor(**options).fit(X, Y)
    assert_same_as_dropped(kept, SURRegressor(**options).fit(X, Y[:, :2]))


def test_rounded_shares_beside_another_equation():
    X, Y, cost = shares()
    Y, options = (
        np.c_[cost, Y.round(3)],
        {"method": "iterated", "restrictions": [({(0, 0): 1, (1, 1): 9}, 1)]},
    )
    with pytest.warns(UserWarning, match=r"\['y1', 'y2', 'y3'\] add up"):
        kept = SURRegressor(**options).fit(X, Y)
    assert_same_as_dropped(kept, SURRegressor(**options).fit(X, Y[:, :3]))


def test_independent_errors_are_not_taken_for_rounding():
    X, _, _ = shares()
    Y = 0.5 + 0.1 * X[:, :1] * [1, -1] + 0.001 * np.random.default_rng(1).normal(size=(40, 2))
    model = SURRegressor().fit(X, Y)
    assert_allclose(model.coef_.T, np.linalg.lstsq(with_ones(X), Y, rcond=None)[0][1:])
    assert model.df_resid_ == 74


@solvers
@pytest.mark.parametrize("options", [{}, {"shrinkage": 0.4}, {"sigma": np.eye(3) + 1}], ids=str)
def test_common_regressors_in_any_order(solver, options):
    equations = [[4, 0, 2], [0, 2, 4], [2, 4, 0]]
    X, Y, _ = sample()
    model = SURRegressor(equations, solver=solver, **options).fit(X, Y)
    coef, covariance = blue(stacked(X, equations), Y.T.ravel(), np.kron(model.sigma_, np.eye(30)))
    assert_fits(model, (coef, covariance))
    weights = np.eye(12)[[1, 9]] - np.eye(12)[[5, 6]]
    gap = weights @ coef
    found = model.wald_test([({(0, 4): 1, (1, 0): -1}, 0), ({(2, 2): 1, (1, 2): -1}, 0)])
    assert_allclose(
        found.statistic, gap @ np.linalg.solve(weights @ covariance @ weights.T, gap) / 2
    )


def test_common_regressors_must_agree_with_a_singular_sigma():
    with pytest.raises(ValueError, match="inconsistent"):
        SURRegressor(sigma=np.ones((3, 3))).fit(*sample())


def test_many_targets_need_no_kronecker_system():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(500, 200)), rng.normal(size=(500, 200))
    SURRegressor().fit(X, Y[:, :2])
    tracemalloc.start()
    try:
        model = SURRegressor(method="iterated").fit(X, Y)
        errors = column(model, "std_error")
        test = model.wald_test([({(0, 0): 1, (199, 0): -1}, 0)])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6 and len(pickle.dumps(model)) < 10e6
    A = with_ones(X)
    coef, rss = np.linalg.lstsq(A, np.c_[Y, Y[:, 0] - Y[:, 199]], rcond=None)[:2]
    variances = np.outer(rss / 500, np.linalg.inv(A.T @ A).diagonal())
    assert_allclose(errors**2, variances[:200].ravel())
    assert_allclose(test.statistic, coef[1, -1] ** 2 / variances[-1, 1])


@pytest.mark.parametrize("solver", ["qr", "gqr"])
@pytest.mark.parametrize("equations", [None, EQUATIONS])
def test_orthogonal_solvers_form_no_cross_products(solver, equations, monkeypatch):
    def refuse(*arguments):
        raise AssertionError("cross-products")

    X, Y, w = sample(60)
    want = SURRegressor(equations).fit(X, Y, w).coef_
    monkeypatch.setattr(_factor.Cholesky, "__init__", refuse)
    monkeypatch.setattr("skls.sur._system.Piece.gram", property(refuse))
    model = SURRegressor(equations, solver=solver).fit(X[:30], Y[:30], w[:30])
    assert_allclose(model.partial_fit(X[30:], Y[30:], w[30:]).coef_, want)
    with pytest.raises(AssertionError, match="cross-products"):
        SURRegressor(equations).fit(*sample(5000)[:2])  # few rows take a route of their own


def test_the_error_about_nan_names_the_option():
    X, Y, _ = sample()
    model = SURRegressor().fit(X, Y)
    Y[3, 1] = np.nan
    with pytest.raises(ValueError, match='NaN.*missing="use"'):
        model.fit(X, Y)
    with pytest.raises(ValueError, match='NaN.*missing="use"'):
        model.predict(X * np.nan)


@pytest.mark.parametrize("option", [{"dof_correction": "geomean"}, {"tol": 0.01}])
def test_an_option_that_keeps_shares_from_adding_up_is_named(option):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4))
    two = 0.3 + 0.05 * X[:, 1:3] + 0.05 * rng.normal(size=(60, 2))
    model = SURRegressor([[0, 1], [0, 2], [0, 1, 2, 3]], method="iterated", **option)
    with pytest.warns(UserWarning, match=f"exact relation.* with {next(iter(option))}="):
        model.fit(X, np.c_[two, 1 - two.sum(axis=1)])
