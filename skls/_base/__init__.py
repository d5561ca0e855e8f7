"""The base classes, pickling, and the private names of scikit-learn."""

from ._compat import COLUMN, COLUMNS, ITERATION, at_least, between, input_feature_names, one_of
from ._convergence import warn_unless
from ._dependence import DEPENDENCE, SandwichRegressor
from ._estimator import Estimator, Scored, Transformer
from ._fingerprint import CorrelationTerm, Fingerprint, RandomTerm, sharpest
from ._fixed_point import Outcome
from ._formulas import FORMULA
from ._grouped import DF_METHOD, GroupedRegressor
from ._inference import list_terms
from ._nesting import spans, why_not_nested
from ._regressor import Regressor, is_observation
from ._sketcher import Sketcher, later_fingerprint, with_positions
from ._unwrap import view_of
from ._view import ComponentView, GroupView, Regression, View, weighted_rows
from ._wrappers import Method, fitting

__all__ = [
    "COLUMN",
    "COLUMNS",
    "DEPENDENCE",
    "DF_METHOD",
    "FORMULA",
    "ITERATION",
    "ComponentView",
    "CorrelationTerm",
    "Estimator",
    "Fingerprint",
    "GroupView",
    "GroupedRegressor",
    "Method",
    "Outcome",
    "RandomTerm",
    "Regression",
    "Regressor",
    "SandwichRegressor",
    "Scored",
    "Sketcher",
    "Transformer",
    "View",
    "at_least",
    "between",
    "fitting",
    "input_feature_names",
    "is_observation",
    "later_fingerprint",
    "list_terms",
    "one_of",
    "sharpest",
    "spans",
    "view_of",
    "warn_unless",
    "weighted_rows",
    "why_not_nested",
    "with_positions",
]
