"""The back end for any number of grouping factors, on a sparse Cholesky factorization."""

from ._cells import Cells
from ._derivatives import Derivatives
from ._identification import check_factors, check_variances_apart
from ._layout import EffectLayout
from ._likelihood import EffectsTooLargeError, FactorLikelihood, FactorPoint, White, weighted_beta
from ._posterior import random_part
from ._sensitivity import factors_sensitivity
from ._whiten import inverse_root

__all__ = [
    "Cells",
    "Derivatives",
    "EffectLayout",
    "EffectsTooLargeError",
    "FactorLikelihood",
    "FactorPoint",
    "White",
    "check_factors",
    "check_variances_apart",
    "factors_sensitivity",
    "inverse_root",
    "random_part",
    "weighted_beta",
]
