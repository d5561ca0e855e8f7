import subprocess
import sys

import numpy as np
from numpy.testing import assert_array_equal

from skls import SIMPLSPLS


def rows(n, p):
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, p)), rng.standard_normal(n)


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
