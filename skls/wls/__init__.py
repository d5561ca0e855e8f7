"""Weighted least squares. The estimator is `skls.WeightedLSRegressor`."""

from .._runtime import name_publicly
from ._estimator import WeightedLSRegressor

__all__ = ["WeightedLSRegressor"]
name_publicly(globals(), "skls")
