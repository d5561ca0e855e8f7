"""What every estimator is built of: reading, publishing, pickling and the view."""

from ._absorbed import (
    ABSORB,
    Overall,
    absorbed_effects,
    absorbed_from,
    absorbs,
    listed_factors,
    refuse_absorbed,
    refuse_batches,
    with_effects,
)
from ._compat import at_least, between, input_feature_names, one_of
from ._dependence import (
    DEPENDENCE,
    ROW_COV_TYPES,
    check_dependence,
    check_partitions,
    check_repeated_rows,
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
from ._ridge import PENALTY, ridge_fields
from ._schema import Schema
from ._scoring import Scored, r2, scored
from ._unwrap import view_of
from ._view import ComponentView, GroupView, Regression, View, linear_regression, weighted_rows
from ._weighted import (
    Baseline,
    WeightedProblem,
    WeightedView,
    baseline,
    goodness_of_fit,
    penalised_r2,
    shown_statistics,
)
from ._wrappers import Method, fitting, only_if, row_method

__all__ = [
    "ABSORB",
    "COLUMN",
    "COLUMNS",
    "DEPENDENCE",
    "DF_METHOD",
    "FORMULA",
    "ITERATION",
    "LOWER_BOUND",
    "PENALTY",
    "ROW_COV_TYPES",
    "SEVERAL_TARGETS",
    "Baseline",
    "Batch",
    "Component",
    "ComponentView",
    "Description",
    "Estimator",
    "FitFingerprint",
    "FittedErrors",
    "Formulas",
    "GroupView",
    "GroupedRegressor",
    "Likelihood",
    "LinearFit",
    "Method",
    "Moments",
    "Outcome",
    "Overall",
    "Reader",
    "Regression",
    "Regressor",
    "Rounds",
    "Schema",
    "Scored",
    "View",
    "WeightedProblem",
    "WeightedView",
    "absorbed_effects",
    "absorbed_from",
    "absorbs",
    "at_least",
    "baseline",
    "between",
    "check_dependence",
    "check_partitions",
    "check_repeated_rows",
    "check_weights_have_use",
    "dependence_roles",
    "error_components",
    "fit_in_rounds",
    "fitting",
    "goodness_of_fit",
    "grouping",
    "in_memory",
    "input_feature_names",
    "is_observation",
    "known_correlation",
    "likelihood_ratio",
    "linear_regression",
    "listed_columns",
    "listed_factors",
    "migrate_fingerprint",
    "one_of",
    "only_if",
    "penalised_r2",
    "r2",
    "random_effects",
    "refuse",
    "refuse_absorbed",
    "refuse_batches",
    "regressors_beside",
    "ridge_fields",
    "row_method",
    "sandwich_options",
    "scored",
    "shown_statistics",
    "terms_of",
    "view_of",
    "warn_unless",
    "weighted_rows",
    "with_effects",
]
