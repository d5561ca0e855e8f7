"""Autoregressive shares, against the dense likelihood of the system without one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.signal import lfilter

from skls import SURRegressor

from ..oracles import column, with_ones
from .test_special_systems import SYMMETRY

N = 60


def series():
    """X, three shares, and a fourth target with an autoregression of its own."""
    rng = np.random.default_rng(0)
    X, shocks = rng.normal(size=(N, 2)), rng.normal(size=(N, 3)) @ np.triu(np.ones((3, 3)))
    errors = lfilter([1], [1, -0.6], shocks[:, :2], axis=0)
    two = 0.3 + X @ [[0.03, -0.01], [-0.01, 0.02]] + 0.02 * errors
    cost = X[:, 0] + lfilter([1], [1, 0.3], shocks[:, 2])
    return X, np.c_[two, 1 - two.sum(axis=1)], cost


def dense_fit(X, Y, sets, lags=1, symmetric=False, sigma=None):
    """Maximum likelihood by turns. Equations with the same number in `sets` share their lags."""
    size, n = Y.shape[1], N - lags
    A, y = block_diag(*[with_ones(X)] * size), Y.T.ravel()
    free = np.eye(A.shape[1])
    if symmetric:
        free[4, 2] = 1
        free = np.delete(free, 4, axis=1)
    shifts = [np.eye(n, N, lags - lag) for lag in range(lags + 1)]
    members = np.eye(max(sets) + 1)[sets].T
    parts = [np.kron(np.diag(own), shift) for shift in shifts[1:] for own in members]
    F = now = np.kron(np.eye(size), shifts[0])
    P = np.eye(size * n)
    for _ in range(200):
        Z = F @ A @ free
        cov = free @ np.linalg.inv(Z.T @ P @ Z) @ free.T
        beta = cov @ (F @ A).T @ P @ F @ y
        u = y - A @ beta
        U = np.column_stack([part @ u for part in parts])
        ar = np.linalg.solve(U.T @ P @ U, U.T @ P @ now @ u)
        F = now - np.tensordot(ar, parts, 1)
        E = (F @ u).reshape(size, n)
        P = np.kron(np.linalg.inv(E @ E.T / n if sigma is None else sigma), np.eye(n))
    loglik = -n / 2 * (size * np.log(2 * np.pi * np.e) + np.linalg.slogdet(E @ E.T / n)[1])
    return beta, np.sqrt(cov.diagonal()), ar.reshape(lags, -1)[:, sets], loglik


def assert_dense(model, dense):
    beta, errors, ar, loglik = dense
    assert model.converged_
    assert_allclose(column(model, "estimate")[: len(beta)], beta, rtol=1e-6)
    assert_allclose(column(model, "std_error")[: len(beta)], errors, rtol=1e-6)
    assert_allclose(model.ar_coef_.diagonal(axis1=1, axis2=2)[:, : ar.shape[1]], ar, rtol=1e-6)
    # The density is on the plane of three shares, whose area is sqrt(3) times its shadow's.
    assert_allclose(model.loglik_, loglik - (N - len(ar)) * np.log(3) / 2)


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("symmetric", [False, True])
def test_shares_have_one_autoregression(lags, symmetric):
    X, Y, _ = series()
    model = SURRegressor(method="iterated", ar_order=lags, restrictions=SYMMETRY * symmetric)
    assert_dense(model.fit(X, Y), dense_fit(X, Y[:, :2], [0, 0], lags, symmetric))
    assert_allclose(model.ar_coef_[:, 2, 2], model.ar_coef_[:, 0, 0])
    assert model.df_resid_ == 2 * (N - lags) - (6 - symmetric)
    assert_allclose(model.aic_ / 2 + model.loglik_, 6 - symmetric + 3 + lags)


def test_another_equation_keeps_its_own():
    X, Y, cost = series()
    model = SURRegressor(method="iterated", ar_order=1).fit(X, np.c_[cost, Y])
    assert_dense(model, dense_fit(X, np.c_[cost, Y[:, :2]], [0, 1, 1]))


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_an_equation_without_errors_changes_nothing(structure):
    X, Y, _ = series()
    options = {"method": "iterated", "ar_order": 1, "ar_structure": structure}
    model, alone = (SURRegressor(**options).fit(X, y) for y in (np.c_[Y, X[:, 0]], Y))
    assert_allclose(model.loglik_, alone.loglik_)
    assert_allclose(model.ar_coef_[:, :3, :3], alone.ar_coef_)


def test_rounded_shares():
    X, Y, _ = series()
    with pytest.warns(UserWarning, match="only to their rounding"):
        model = SURRegressor(method="iterated", ar_order=1).fit(X, Y.round(3))
    assert_dense(model, dense_fit(X, Y.round(3)[:, :2], [0, 0]))


def test_a_known_singular_sigma():
    X, Y, _ = series()
    root = 0.02 * np.array([[1, 0], [1, 1], [-2, -1]])
    sigma = root @ root.T
    model = SURRegressor(method="iterated", ar_order=1, sigma=sigma).fit(X, Y)
    assert_dense(model, dense_fit(X, Y[:, :2], [0, 0], sigma=sigma[:2, :2]))


def test_restrictions_that_break_the_sum_leave_the_autoregressions_apart():
    X, Y, _ = series()
    restrictions = [({(g, 0): 1}, 0.02) for g in range(3)]
    model = SURRegressor(method="iterated", ar_order=1, restrictions=restrictions).fit(X, Y)
    assert len(set(model.ar_coef_[0].diagonal())) == 3
    assert model.df_resid_ == 3 * (N - 1) - 6


def test_a_vector_autoregression_counts_the_parameters_of_the_system_without_one():
    X, Y, _ = series()
    model = SURRegressor(method="iterated", ar_order=1, ar_structure="full").fit(X, Y)
    assert_allclose(model.aic_ / 2 + model.loglik_, 6 + 3 + 4)
