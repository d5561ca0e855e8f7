"""The rounds of a variance in the fitted values end early when they lead nowhere."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skls._base import Outcome, fit_in_rounds
from skls._runtime import warn
from skls.covariance import PowerVariance


def rounds(changes, is_failing=False):
    errors = SimpleNamespace(drift=lambda theta, fitted: next(changes), order=slice(None))

    def solve_round(earlier):
        if is_failing:
            warn("no maximum", ConvergenceWarning)
        return Outcome(None, errors, np.zeros(1), lambda: np.ones(3))

    return fit_in_rounds(solve_round, PowerVariance("(fitted)"), tol=1e-10, max_iter=500)[1:]


def test_slow_progress_is_followed_to_the_end():
    assert rounds(0.8**i for i in range(100)) == (53, True)


def test_a_cycle_is_given_up():
    with pytest.warns(ConvergenceWarning, match="still changes by 1"):
        assert rounds(1 + i % 2 for i in range(100)) == (21, False)


def test_failing_searches_are_given_up():
    with pytest.warns(ConvergenceWarning) as shown:
        assert rounds((0.8**i for i in range(100)), is_failing=True) == (3, False)
    assert [str(w.message) for w in shown].count("no maximum") == 1


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_extrapolation_solves_a_slow_linear_map_in_a_few_rounds(unit):
    rates, target = np.array([0.99, 0.9]), unit * np.array([1.0, 2.0])

    def solve_round(earlier):
        given = 1.04 * target if earlier.fitted is None else earlier.fitted
        fitted = target + rates * (given - target)
        errors = SimpleNamespace(
            drift=lambda theta, new: np.abs(new / given - 1).max(), order=slice(None)
        )
        return Outcome(fitted, errors, np.zeros(1), lambda: fitted)

    found = fit_in_rounds(solve_round, PowerVariance("(fitted)"), tol=1e-14, max_iter=500)
    assert found.settled and found.n_rounds <= 5
    assert_allclose(found.result, target, rtol=1e-6)
