"""What the other packages may import beside the public names. Users cannot rely on it."""

from typing import Any

from ._conditional import Sites, condition
from ._correlation import Markov
from ._errors import ErrorModel, Round, Structures
from ._known import in_order_of_rows
from ._slopes import Slopes
from ._spatial import METRICS, check_coordinates, paired_distances
from ._variance import row_log_sd, row_log_sd_slopes, uses_fitted
from ._visits import VisitCovariance


def paired_correlations(structure: Any, first: Any, second: Any) -> Any:
    """Of the different rows at each pair of places."""
    return structure._at_distance(paired_distances(first, second, structure.metric))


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
