"""Covariances of the errors, for `GLSRegressor` and `LaplaceMixedModel`."""

from .._runtime import publish
from ._ar1 import AR1
from ._arma import ARMA
from ._base import Correlation, Variance
from ._covariate import ExpVariance
from ._exchangeable import Exchangeable
from ._known import Covariance
from ._layout import Layout
from ._power import PowerVariance
from ._product import ProductVariance
from ._spatial import Spatial
from ._stratified import StratifiedVariance
from ._unstructured import Unstructured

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
publish(globals())
