"""AR1 at equal time gaps has a search of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import skls
from skls.covariance import AR1
from skls.gls._lagged import EvenSteps


def dense_loglik(rho, X, y, times, groups, reml):
    lower = np.linalg.cholesky(rho ** abs(times - times[:, None]) * (groups == groups[:, None]))
    white = np.linalg.solve(lower, np.c_[np.ones(len(X)), X, y])
    pivots = abs(np.linalg.qr(white, mode="r").diagonal())
    count = len(X) - reml * (X.shape[1] + 1)
    log_det = np.log(lower.diagonal()).sum() + reml * np.log(pivots[:-1]).sum()
    return -count / 2 * (np.log(2 * np.pi * pivots[-1] ** 2 / count) + 1) - log_det


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("size", "gap"), [(90, 1), (5, 3)])
@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.6, 0.9])
def test_the_maximum_is_that_of_the_dense_likelihood(rho, size, gap, method):
    rng, rows = np.random.default_rng(2), np.arange(90)
    X, times, groups = rng.normal(size=(90, 2)), rows * gap, rows // size
    y = X[:, 0] + lfilter([1], [1, -rho], rng.normal(size=90))
    model = skls.GLSRegressor(
        correlation=AR1(), features=[0, 1], time_column=2, group_column=3, method=method
    ).fit(np.c_[X, times, groups], y)
    best = minimize_scalar(
        lambda r: -dense_loglik(r, X, y, rows, groups, method == "reml"),
        bounds=(-0.9999, 0.9999),
        options={"xatol": 1e-9},
    )
    assert_allclose(model.loglik_, -best.fun, atol=1e-8, rtol=0)
    assert_allclose(model.correlation_.rho**gap, best.x, atol=1e-5)


def test_the_derivatives_are_exact():
    heads, now, before = np.random.default_rng(0).normal(size=(3, 9, 4))
    steps = EvenSteps(heads, now, before, 30, np.array([1.0, 1.0, 1.0, 36.0]))
    below, at, above = steps._values(0.7 + 1e-4 * np.arange(-1, 2))
    expected = at, (above - below) / 2e-4, (2 * at - above - below) / 1e-8
    assert_allclose(steps._derivatives(0.7), expected, rtol=1e-5)
