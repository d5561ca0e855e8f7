"""Generalized least squares. The estimator is `skls.GLSRegressor`."""

from .._runtime import publish
from ._estimator import GLSRegressor

__all__ = ["GLSRegressor"]
publish(globals(), "skls")
