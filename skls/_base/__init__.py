"""What every estimator is built of: reading, publishing, pickling and the view."""

from ._compat import at_least, between, input_feature_names, one_of
from ._dependence import (
    DEPENDENCE,
    check_dependence,
    check_partitions,
    dependence_roles,
    regressors_beside,
    sandwich_options,
)
from ._errors import FittedErrors
from ._estimator import Estimator
from ._fingerprint import (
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
from ._fixed_point import Outcome, Rounds, fit_in_rounds
from ._grouped import GroupedRegressor
from ._likelihood_ratio import likelihood_ratio
from ._parameters import COLUMN, COLUMNS, DF_METHOD, FORMULA, ITERATION, in_memory, refuse
from ._prediction import check_weights_have_use, is_observation
from ._reader import Batch, Formulas, Reader, listed_columns
from ._regressor import Regressor
from ._result import Description, Likelihood, LinearFit, terms_of, warn_unless
from ._schema import Schema
from ._scoring import Scored, r2, scored
from ._unwrap import view_of
from ._view import ComponentView, GroupView, Regression, View, linear_regression, weighted_rows
from ._wrappers import Method, fitting, only_if

__all__ = [
    "at_least",
    "between",
    "input_feature_names",
    "one_of",
    "DEPENDENCE",
    "check_dependence",
    "check_partitions",
    "dependence_roles",
    "regressors_beside",
    "sandwich_options",
    "FittedErrors",
    "Estimator",
    "LOWER_BOUND",
    "SEVERAL_TARGETS",
    "Component",
    "FitFingerprint",
    "Moments",
    "error_components",
    "grouping",
    "known_correlation",
    "migrate_fingerprint",
    "random_effects",
    "Outcome",
    "Rounds",
    "fit_in_rounds",
    "GroupedRegressor",
    "likelihood_ratio",
    "COLUMN",
    "COLUMNS",
    "DF_METHOD",
    "FORMULA",
    "ITERATION",
    "in_memory",
    "refuse",
    "check_weights_have_use",
    "is_observation",
    "Batch",
    "Formulas",
    "Reader",
    "listed_columns",
    "Regressor",
    "Description",
    "Likelihood",
    "LinearFit",
    "terms_of",
    "warn_unless",
    "Schema",
    "Scored",
    "r2",
    "scored",
    "view_of",
    "ComponentView",
    "GroupView",
    "Regression",
    "View",
    "linear_regression",
    "weighted_rows",
    "Method",
    "fitting",
    "only_if",
]
