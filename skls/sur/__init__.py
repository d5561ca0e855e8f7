"""Seemingly unrelated regressions. The estimator is `skls.SURRegressor`."""

from ._estimator import SURRegressor

__all__ = ["SURRegressor"]
