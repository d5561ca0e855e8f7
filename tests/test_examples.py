import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_ode_example_recovers_parameters_and_noise():
    found = runpy.run_path(str(EXAMPLES / "ode_parameters.py"))
    assert (np.abs(found["parameters"] - found["TRUE_PARAMETERS"]) < 3 * found["errors"]).all()
    assert found["errors"].max() < 0.02
    assert_allclose(found["covariance"], np.cov(found["noise"].T), rtol=0.05)
