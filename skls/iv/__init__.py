"""One equation with instruments. The estimator is `skls.IVRegressor`."""

from .._runtime import name_publicly
from ._estimator import IVRegressor

__all__ = ["IVRegressor"]
name_publicly(globals(), "skls")
