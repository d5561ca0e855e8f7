"""scikit-learn estimators for least squares when plain regression is not enough."""

from ._records import publish
from .wls._estimator import WeightedLSRegressor

__version__ = "0.1.0"
__all__ = ["WeightedLSRegressor"]
publish(globals())
