"""A system's solve can be called alone, and again for other targets."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import SURRegressor
from skls.sur._problem import read_batch, reduce_batch
from skls.sur._solve import solve

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(60, 4)), columns=list("abcd")).eval("e = a + c + d / 2 + b ** 2")
FIRST, SECOND = (RNG.normal(size=(60, 2)) + X[["a", "b"]].to_numpy() for _ in range(2))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "iterated", "restrictions": "y0.a = y1.b"},
        {"ar_order": 1},
        {"cov_type": "HAC"},
        {"instruments": list("abcd")},
    ],
    ids=str,
)
def test_other_targets_need_no_second_reading(options):
    model = SURRegressor(["~ a + e", "~ b + c"], **options)
    problem = reduce_batch(model, read_batch(model, model._reader(), X, FIRST, None))
    fit = pickle.loads(pickle.dumps(solve(problem.with_response(SECOND), model._options())))
    assert vars(model) == model.get_params()

    table = model.fit(X, SECOND).summary().table
    assert_allclose(fit.estimates.table(table.index, 0.95), table, rtol=1e-10)
    assert_allclose(fit.sigma, model.sigma_, rtol=1e-10)


def test_an_equations_sargan_test_is_n_times_the_r2_of_its_residuals_on_the_instruments():
    model = SURRegressor(
        ["~ a + e", "~ b + c"], instruments=list("abcd"), sigma_structure="diagonal"
    )
    residuals = FIRST - model.fit(X, FIRST).predict(X)
    Z = np.c_[np.ones(60), X[list("abcd")]]
    explained = Z @ np.linalg.lstsq(Z, residuals, rcond=None)[0]
    statistics = 60 * (explained**2).sum(axis=0) / (residuals**2).sum(axis=0)
    found = model.summary().details["Sargan tests"].iloc[:2]
    assert_allclose(found, np.c_[statistics, [2, 2], stats.chi2.sf(statistics, 2)])
