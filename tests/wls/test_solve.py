"""The solve can be called alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import WeightedLSRegressor
from skls.wls._solve import solve

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=60), "z": rng.normal(size=60), "g": np.arange(60) % 20})
DATA["y"], OTHER, WEIGHTS = DATA.x + rng.normal(size=60), rng.normal(size=60), rng.uniform(1, 2, 60)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cluster_column": "g"}])
def test_another_response_needs_no_new_reading(options):
    model = WeightedLSRegressor(formula="y ~ x + z", **options)
    problem = model._reduce(model._reader().read(DATA, None, WEIGHTS))
    fit = pickle.loads(pickle.dumps(solve(problem.with_response(OTHER), model._options())))
    assert not [name for name in vars(model) if name.endswith("_")]
    want = model.fit(DATA.assign(y=OTHER), sample_weight=WEIGHTS).summary()
    (equation,) = fit.estimates.equations
    assert_allclose(equation.values, want.table.estimate)
    assert_allclose(equation.std_errors(), want.table.std_error)
    assert_allclose(fit.stats.get()["r2"], want.stats["r2"])


def test_warnings_are_part_of_the_result():
    model = WeightedLSRegressor(formula="y ~ x + I(x + 1e-6 * z)", solver="cholesky")
    fit = solve(model._reduce(model._reader().read(DATA, None)), model._options())
    assert "not safe" in fit.warnings[0][0]
