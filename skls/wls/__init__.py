"""Weighted least squares. The estimator is `skls.WeightedLSRegressor`."""

from .._runtime import publish
from ._estimator import WeightedLSRegressor

__all__ = ["WeightedLSRegressor"]
publish(globals(), "skls")
