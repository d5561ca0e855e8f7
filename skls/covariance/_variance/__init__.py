"""Variance functions: each row's deviation, from columns of X or from the fitted values."""

from ._base import ProductVariance, Variance
from ._log_linear import ExpVariance
from ._power import PowerVariance
from ._strata import StratifiedVariance
from ._values import row_log_sd, row_log_sd_slopes, uses_fitted, variance_values

__all__ = [
    "ExpVariance",
    "PowerVariance",
    "ProductVariance",
    "StratifiedVariance",
    "Variance",
    "row_log_sd",
    "row_log_sd_slopes",
    "uses_fitted",
    "variance_values",
]
