"""lme4's optimum or a better one. `HYPOTHESIS_PROFILE=thorough` runs all 300 designs."""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import LinearMixedModel

from . import dense
from .designs import numbered

LME4 = np.loadtxt(Path(__file__).with_name("lme4.txt"))
STRIDE = 1 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 7


@pytest.mark.parametrize("seed", range(0, len(LME4), STRIDE))
def test_optimum(seed):
    formula, data, method, weights = numbered(seed)
    model = LinearMixedModel(formula, method=method).fit(data, sample_weight=weights)
    errors = model.sigma2_ / (np.ones(len(data)) if weights is None else weights)
    V = dense.between(data, data, model.effects_covs_) + np.diag(errors)
    assert model.converged_
    assert model.loglik_ > LME4[seed] - 1e-6
    assert_allclose(model.loglik_, dense.normal_loglik(V, data, method), rtol=1e-10)
