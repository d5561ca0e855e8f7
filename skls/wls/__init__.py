"""Weighted least squares. The estimator is `skls.WeightedLSRegressor`."""

from ._estimator import WeightedLSRegressor

__all__ = ["WeightedLSRegressor"]
