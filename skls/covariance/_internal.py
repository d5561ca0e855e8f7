"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._base import Markov
from ._conditional import Sites, condition
from ._errors import ErrorModel, Round, Structures
from ._kernels import METRICS, check_coordinates, paired_distances
from ._known import in_order_of_rows
from ._slopes import Slopes
from ._spatial import paired_correlations
from ._values import row_log_sd, row_log_sd_slopes, uses_fitted
from ._visit_covariance import VisitCovariance

__all__ = [
    "METRICS",
    "ErrorModel",
    "Markov",
    "Round",
    "Sites",
    "Slopes",
    "Structures",
    "VisitCovariance",
    "check_coordinates",
    "condition",
    "in_order_of_rows",
    "paired_correlations",
    "paired_distances",
    "row_log_sd",
    "row_log_sd_slopes",
    "uses_fitted",
]
