"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._conditional import Sites, condition
from ._correlation import Markov
from ._errors import ErrorModel, Round, Structures
from ._known import in_order_of_rows
from ._slopes import Slopes
from ._spatial import METRICS, check_coordinates, paired_distances
from ._variance import row_log_sd, row_log_sd_slopes, uses_fitted
from ._visits import VisitCovariance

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
    "paired_distances",
    "row_log_sd",
    "row_log_sd_slopes",
    "uses_fitted",
]
