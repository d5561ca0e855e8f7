"""Displays for partial least squares. Components are numbered from one."""

from ._columns import LoadingsDisplay, PLSCoefficientsDisplay, VIPDisplay
from ._counts import ExplainedVarianceDisplay, PLSCVDisplay
from ._predictions import PredictionsDisplay
from ._rows import ScoresDisplay, T2QDisplay

__all__ = [
    "ExplainedVarianceDisplay",
    "LoadingsDisplay",
    "PLSCVDisplay",
    "PLSCoefficientsDisplay",
    "PredictionsDisplay",
    "ScoresDisplay",
    "T2QDisplay",
    "VIPDisplay",
]
