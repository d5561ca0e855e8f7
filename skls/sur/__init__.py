"""Seemingly unrelated regressions. The estimator is `skls.SURRegressor`."""

from .._runtime import publish
from ._estimator import SURRegressor

__all__ = ["SURRegressor"]
publish(globals(), "skls")
