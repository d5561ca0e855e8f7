"""scikit-learn estimators for least squares when plain regression is not enough."""

from . import covariance as covariance
from . import datasets as datasets
from . import diagnostics as diagnostics
from . import inference as inference
from . import linalg as linalg
from . import plot as plot
from ._records import publish
from .gls._estimator import GLSRegressor
from .mixed._estimator import LaplaceMixedModel
from .pls._cv import PLSCV
from .pls._estimators import NIPALSPLS, SIMPLSPLS
from .sur._estimator import SURRegressor
from .wls._estimator import WeightedLSRegressor

__version__ = "0.1.0"
__all__ = [
    "NIPALSPLS",
    "PLSCV",
    "SIMPLSPLS",
    "GLSRegressor",
    "LaplaceMixedModel",
    "SURRegressor",
    "WeightedLSRegressor",
]
publish(globals())
