"""The one search for the maximum of a mixed model's likelihood, over any back end."""

from ._boundary import nullity, semidefinite
from ._identification import check_levels, check_variances
from ._interface import CovarianceLayout, Derivatives, MixedLikelihood, Overlaps, Parameters, Point
from ._maximize import SOLVERS, SearchSettings, first_point, iterate, maximize
from ._newton import NewtonStep, line_search, newton_step, positive_definite

__all__ = [
    "SOLVERS",
    "CovarianceLayout",
    "Derivatives",
    "MixedLikelihood",
    "NewtonStep",
    "Overlaps",
    "Parameters",
    "Point",
    "SearchSettings",
    "check_levels",
    "check_variances",
    "first_point",
    "iterate",
    "line_search",
    "maximize",
    "newton_step",
    "nullity",
    "positive_definite",
    "semidefinite",
]
