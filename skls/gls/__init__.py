"""Generalized least squares. The estimator is `skls.GLSRegressor`."""

from ._estimator import GLSRegressor
from ._known import KnownCovariance

__all__ = ["GLSRegressor", "KnownCovariance"]
