"""Seemingly unrelated regressions. The estimator is `skls.SURRegressor`."""

from .._runtime import name_publicly
from ._estimator import SURRegressor

__all__ = ["SURRegressor"]
name_publicly(globals(), "skls")
