"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._dependent import (
    Meat,
    Scores,
    cluster_factor,
    cluster_labels,
    clustered_meat,
    hac_meat,
    require_clusters,
)
from ._estimates import Equation, Estimates, check_level, t_quantile, t_table
from ._freedom import Freedom, Variation, inverse_information, kenward_roger_root
from ._means import equations_means, means_table, pairs_table
from ._old import Adjusted, sandwich_root, score_products, weighted_cr2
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
from ._whitened import clustered_equation

__all__ = [
    "INTERCEPT",
    "Adjusted",
    "Bread",
    "Equation",
    "Estimates",
    "Freedom",
    "Information",
    "Meat",
    "Restrictions",
    "RowScores",
    "Sandwich",
    "SandwichOptions",
    "ScoreBlock",
    "Scores",
    "Sensitivity",
    "Terms",
    "VarianceEstimates",
    "VarianceRow",
    "Variation",
    "WhitenedRows",
    "anova_table",
    "check_level",
    "cluster_factor",
    "cluster_labels",
    "cluster_sandwich",
    "clustered_equation",
    "clustered_meat",
    "equations_means",
    "error_rows",
    "hac_meat",
    "inverse_information",
    "kenward_roger_root",
    "list_terms",
    "means_table",
    "pairs_table",
    "profiled_loglik",
    "require_clusters",
    "residual_sd",
    "row_sandwich",
    "sandwich_root",
    "score_products",
    "t_quantile",
    "t_table",
    "tail",
    "variance_table",
    "wald_test",
    "weighted_cr2",
    "whitened_sandwich",
]
