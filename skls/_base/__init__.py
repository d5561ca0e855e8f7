"""The base classes, pickling, and the private names of scikit-learn."""

from ._compat import COLUMN, COLUMNS, ITERATION, at_least, between, input_feature_names, one_of
from ._convergence import warn_unless
from ._estimator import Estimator
from ._grouped import GroupedRegressor
from ._regressor import Regressor, is_observation
from ._unwrap import view_of
from ._view import ComponentView, GroupView, Regression, View, weighted_rows
from ._wrappers import Method, fitting

__all__ = [
    "COLUMN",
    "COLUMNS",
    "ITERATION",
    "ComponentView",
    "Estimator",
    "GroupView",
    "GroupedRegressor",
    "Method",
    "Regression",
    "Regressor",
    "View",
    "at_least",
    "between",
    "fitting",
    "input_feature_names",
    "is_observation",
    "one_of",
    "view_of",
    "warn_unless",
    "weighted_rows",
]
