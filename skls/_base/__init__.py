"""The base classes, pickling, and the private names of scikit-learn."""

from ._compat import COLUMN, COLUMNS, ITERATION, at_least, between, input_feature_names, one_of
from ._convergence import warn_unless
from ._dependence import DEPENDENCE, SandwichRegressor
from ._estimator import Estimator, Scored, Transformer
from ._fingerprint import CorrelationTerm, Fingerprint, RandomTerm, sharpest
from ._fit_fingerprint import (
    LOWER_BOUND,
    SEVERAL_TARGETS,
    Component,
    FitFingerprint,
    Moments,
    error_components,
    grouping,
    known_correlation,
    migrate_fingerprint,
    random_effects,
)
from ._fixed_point import Outcome
from ._formulas import FORMULA
from ._grouped import DF_METHOD, GroupedRegressor
from ._inference import list_terms
from ._likelihood_ratio import as_fit_fingerprint
from ._nesting import spans, why_not_nested
from ._ratio_test import likelihood_ratio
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
    "LOWER_BOUND",
    "SEVERAL_TARGETS",
    "Component",
    "ComponentView",
    "CorrelationTerm",
    "Estimator",
    "Fingerprint",
    "FitFingerprint",
    "GroupView",
    "GroupedRegressor",
    "Method",
    "Moments",
    "Outcome",
    "RandomTerm",
    "Regression",
    "Regressor",
    "SandwichRegressor",
    "Scored",
    "Sketcher",
    "Transformer",
    "View",
    "as_fit_fingerprint",
    "at_least",
    "between",
    "error_components",
    "fitting",
    "grouping",
    "input_feature_names",
    "is_observation",
    "known_correlation",
    "later_fingerprint",
    "likelihood_ratio",
    "list_terms",
    "migrate_fingerprint",
    "one_of",
    "random_effects",
    "sharpest",
    "spans",
    "view_of",
    "warn_unless",
    "weighted_rows",
    "why_not_nested",
    "with_positions",
]
