"""What the schema remembers from batch to batch."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import WeightedLSRegressor

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(40, 2)), columns=["x", "y"])
WEIGHTS = rng.uniform(1, 3, 40)


def test_forgotten_rows_take_their_dropped_ones_with_them():
    gaps = DATA.assign(x=DATA.x.mask(DATA.index.isin([1, 2, 30])))
    model = WeightedLSRegressor(formula="y ~ x", missing="drop").fit(gaps).forget(gaps[:10])
    assert model.summary().stats["n_dropped"] == 1


def test_one_weighted_batch_makes_the_model_weighted():
    model = WeightedLSRegressor(formula="y ~ x").partial_fit(DATA, sample_weight=WEIGHTS)
    with pytest.warns(UserWarning, match="fitted with weights"):
        model.partial_fit(DATA).predict_interval(DATA)


def test_a_new_rows_weight_divides_its_variance():
    model = WeightedLSRegressor(formula="y ~ x").fit(DATA, sample_weight=WEIGHTS)
    A = np.c_[np.ones(40), DATA.x]
    leverage = np.einsum("ij,ji->i", A, np.linalg.solve((A.T * WEIGHTS) @ A, A.T))
    half = stats.t.ppf(0.975, 38) * np.sqrt(model.sigma2_ * (leverage + 1 / WEIGHTS))
    assert_allclose(np.ptp(model.predict_interval(DATA, sample_weight=WEIGHTS), axis=1), 2 * half)
