"""Generalized least squares. The estimator is `skls.GLSRegressor`."""

from .._runtime import name_publicly
from ._estimator import GLSRegressor

__all__ = ["GLSRegressor"]
name_publicly(globals(), "skls")
