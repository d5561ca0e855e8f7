"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._anova import anova_table
from ._cr2 import Adjusted, weighted_cr2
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
from ._likelihood import profiled_loglik, residual_sd
from ._means import equations_means, means_table, pairs_table
from ._restrictions import INTERCEPT, Restrictions, Terms
from ._sandwich import sandwich_root, score_products
from ._sensitivity import Information, Sensitivity
from ._variances import VarianceEstimates, VarianceRow, error_rows, variance_table
from ._wald import tail, wald_test
from ._whitened import clustered_equation

__all__ = [
    "INTERCEPT",
    "Adjusted",
    "Equation",
    "Estimates",
    "Freedom",
    "Information",
    "Meat",
    "Restrictions",
    "Scores",
    "Sensitivity",
    "Terms",
    "VarianceEstimates",
    "VarianceRow",
    "Variation",
    "anova_table",
    "check_level",
    "cluster_factor",
    "cluster_labels",
    "clustered_equation",
    "clustered_meat",
    "equations_means",
    "error_rows",
    "hac_meat",
    "inverse_information",
    "kenward_roger_root",
    "means_table",
    "pairs_table",
    "profiled_loglik",
    "require_clusters",
    "residual_sd",
    "sandwich_root",
    "score_products",
    "t_quantile",
    "t_table",
    "tail",
    "variance_table",
    "wald_test",
    "weighted_cr2",
]
