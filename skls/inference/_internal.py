"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._estimates import Equation, Estimates, check_level, t_quantile
from ._likelihood import profiled_loglik, residual_sd
from ._restrictions import INTERCEPT, Restrictions, Terms
from ._sandwich import sandwich_root, score_products
from ._wald import tail, wald_test

__all__ = [
    "INTERCEPT",
    "Equation",
    "Estimates",
    "Restrictions",
    "Terms",
    "check_level",
    "profiled_loglik",
    "residual_sd",
    "sandwich_root",
    "score_products",
    "t_quantile",
    "tail",
    "wald_test",
]
