"""Covariances of the errors, for `GLSRegressor` and `LaplaceMixedModel`."""

from .._runtime import name_publicly
from ._correlation import Correlation
from ._exchangeable import Exchangeable
from ._known import Covariance
from ._layout import Layout
from ._serial import AR1, ARMA
from ._spatial import Spatial
from ._variance import ExpVariance, PowerVariance, ProductVariance, StratifiedVariance, Variance
from ._visits import Unstructured

__all__ = [
    "AR1",
    "ARMA",
    "Correlation",
    "Covariance",
    "Exchangeable",
    "ExpVariance",
    "Layout",
    "PowerVariance",
    "ProductVariance",
    "Spatial",
    "StratifiedVariance",
    "Unstructured",
    "Variance",
]
name_publicly(globals())
