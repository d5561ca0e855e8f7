"""One weighted design, with or without instruments: its problem, its statistics and its view."""

from ._problem import WeightedProblem
from ._statistics import Baseline, baseline, goodness_of_fit, penalised_r2, shown_statistics
from ._view import WeightedView

__all__ = [
    "Baseline",
    "WeightedProblem",
    "WeightedView",
    "baseline",
    "goodness_of_fit",
    "penalised_r2",
    "shown_statistics",
]
