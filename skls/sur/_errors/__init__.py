"""The errors of a system: their covariance, their autoregression, and shares that add up."""

from ._autoregression import (
    estimate_filters,
    estimate_tied_filters,
    filtered,
    marginal_variances,
    ties_of_sigma,
    ties_of_targets,
)
from ._shares import RoundedShares, find_rounded_shares
from ._sigma import DEPENDENT, SigmaEstimator, known_root, piece_factors

__all__ = [
    "DEPENDENT",
    "RoundedShares",
    "SigmaEstimator",
    "estimate_filters",
    "estimate_tied_filters",
    "filtered",
    "find_rounded_shares",
    "known_root",
    "marginal_variances",
    "piece_factors",
    "ties_of_sigma",
    "ties_of_targets",
]
