"""scikit-learn estimators for least squares when plain regression is not enough."""

from . import covariance as covariance
from . import datasets as datasets
from . import diagnostics as diagnostics
from . import inference as inference
from . import linalg as linalg
from . import plot as plot
from ._runtime import publish
from .gls import GLSRegressor
from .mixed import LaplaceMixedModel, LinearMixedModel
from .pls import NIPALSPLS, PLSCV, SIMPLSPLS, PLSClassifier
from .sur import SURRegressor
from .wls import WeightedLSRegressor

__version__ = "0.1.0"
__all__ = [
    "NIPALSPLS",
    "PLSCV",
    "SIMPLSPLS",
    "GLSRegressor",
    "LaplaceMixedModel",
    "LinearMixedModel",
    "PLSClassifier",
    "SURRegressor",
    "WeightedLSRegressor",
]
publish(globals())
