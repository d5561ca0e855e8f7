"""Generalized least squares. The estimator is `skls.GLSRegressor`."""

from ._estimator import GLSRegressor

__all__ = ["GLSRegressor"]
