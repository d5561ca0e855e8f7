import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skls import SIMPLSPLS
from skls.pls._algorithms import ALGORITHMS
from skls.pls._one_target import sweep_one_target
from skls.pls._sweep import OneMatrix, sweep


def rows(n, p):
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, p)), rng.standard_normal(n)


@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(30, 8), (9, 40), (5, 1)])
def test_the_loop_for_one_target_equals_the_general_one(algorithm, order, shape):
    """A fit would hide a fault here, by falling back on the slow steps."""
    X, y = rows(*shape)
    X, count = np.asarray(X, order=order), min(5, *shape)
    found = sweep_one_target(X, y, count, algorithm)
    assert found.is_accurate(1e-15)
    for ours, general in zip(found, sweep(OneMatrix(X), y[None], count, algorithm), strict=True):
        assert_allclose(ours, general, atol=1e-11)


def test_y_scores_do_not_depend_on_when_they_are_read():
    X, y = rows(30, 8)
    expected, model = SIMPLSPLS(3).fit(X, y).y_scores_, SIMPLSPLS(3).fit(X, y)
    for array in (y, model.x_scores_, model.y_loadings_):
        array[...] = 0
    assert_array_equal(model.y_scores_, expected)


def test_a_small_fit_loads_no_slow_module():
    program = (
        "import sys, numpy as np, sklearn.base\n"
        "before = set(sys.modules)  # some releases of scikit-learn load scipy.stats\n"
        "import skls\n"
        "X = np.random.default_rng(0).random((30, 8))\n"
        "skls.SIMPLSPLS(3).fit(X, X[:, 0] ** 2)\n"
        "slow = {'numba', 'scipy.stats', 'sklearn.model_selection'}\n"
        "assert not slow & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
