"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._estimates import Equation, Estimates, PointEquation, check_level, t_quantile, t_table
from ._freedom import Freedom, Variation, inverse_information, kenward_roger_root
from ._means import equations_means, means_table, pairs_table
from ._restrictions import INTERCEPT, Restrictions, Terms, list_terms
from ._sandwich import (
    Bread,
    RowScores,
    Sandwich,
    SandwichOptions,
    ScoreBlock,
    WhitenedRows,
    cluster_sandwich,
    row_sandwich,
    whitened_sandwich,
)
from ._sensitivity import Information, Sensitivity
from ._variances import (
    VarianceEstimates,
    VarianceRow,
    error_rows,
    profiled_loglik,
    residual_sd,
    variance_table,
)
from ._wald import anova_table, tail, wald_test

__all__ = [
    "INTERCEPT",
    "Bread",
    "Equation",
    "Estimates",
    "Freedom",
    "Information",
    "PointEquation",
    "Restrictions",
    "RowScores",
    "Sandwich",
    "SandwichOptions",
    "ScoreBlock",
    "Sensitivity",
    "Terms",
    "VarianceEstimates",
    "VarianceRow",
    "Variation",
    "WhitenedRows",
    "anova_table",
    "check_level",
    "cluster_sandwich",
    "equations_means",
    "error_rows",
    "inverse_information",
    "kenward_roger_root",
    "list_terms",
    "means_table",
    "pairs_table",
    "profiled_loglik",
    "residual_sd",
    "row_sandwich",
    "t_quantile",
    "t_table",
    "tail",
    "variance_table",
    "wald_test",
    "whitened_sandwich",
]
