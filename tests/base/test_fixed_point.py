"""The rounds of a variance in the fitted values end early when they lead nowhere."""

from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skls._base._fixed_point import Outcome, iterate_fitted
from skls._runtime import warn


def rounds(changes, is_failing=False):
    errors = SimpleNamespace(drift=lambda theta, fitted: next(changes), order=slice(None))

    def fit(earlier):
        if is_failing:
            warn("no maximum", ConvergenceWarning)
        return Outcome(None, errors, np.zeros(1))

    return iterate_fitted(fit, lambda: np.ones(3), tol=1e-10, max_iter=500)[1:]


def test_slow_progress_is_followed_to_the_end():
    assert rounds(0.8**i for i in range(100)) == (53, 0.0)


def test_a_cycle_is_given_up():
    assert rounds(1 + i % 2 for i in range(100)) == (21, 1)


def test_failing_searches_are_given_up():
    with pytest.warns(ConvergenceWarning):
        assert rounds((0.8**i for i in range(100)), is_failing=True)[0] == 3
