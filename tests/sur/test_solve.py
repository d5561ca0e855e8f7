"""A system's solve can be called alone, and again for other targets."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
