"""Plots of fitted models, as scikit-learn Displays. They need the extra `plot`.

`from_estimator` draws and returns the display, which keeps the data and its `ax_` and `figure_`.
Its `plot` draws again. A `Pipeline` or search that ends in the estimator will do too.
"""

from .._runtime import name_publicly
from ._dependence import AutocorrelationDisplay, VariogramDisplay
from ._events import EventStudyDisplay
from ._means import MarginalMeansDisplay
from ._mixed import GroupLinesDisplay, OutlierMapDisplay, RandomEffectsDisplay
from ._pls import (
    ExplainedVarianceDisplay,
    LoadingsDisplay,
    PLSCoefficientsDisplay,
    PLSCVDisplay,
    PredictionsDisplay,
    ScoresDisplay,
    T2QDisplay,
    VIPDisplay,
)
from ._regression import CoefficientsDisplay, ResidualCorrelationsDisplay, ResidualsDisplay

__all__ = [
    "AutocorrelationDisplay",
    "CoefficientsDisplay",
    "EventStudyDisplay",
    "ExplainedVarianceDisplay",
    "GroupLinesDisplay",
    "LoadingsDisplay",
    "MarginalMeansDisplay",
    "OutlierMapDisplay",
    "PLSCVDisplay",
    "PLSCoefficientsDisplay",
    "PredictionsDisplay",
    "RandomEffectsDisplay",
    "ResidualCorrelationsDisplay",
    "ResidualsDisplay",
    "ScoresDisplay",
    "T2QDisplay",
    "VIPDisplay",
    "VariogramDisplay",
]
name_publicly(globals())
