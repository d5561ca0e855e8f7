"""After the maximum: the coefficients' covariance, the random effects, and their errors."""

from ._effects import Effects, Joint, RandomPart, with_unseen
from ._posterior import FEW_LEVELS, GroupPosterior
from ._prediction import RowErrors, prediction_quantile

__all__ = [
    "FEW_LEVELS",
    "Effects",
    "GroupPosterior",
    "Joint",
    "RandomPart",
    "RowErrors",
    "prediction_quantile",
    "with_unseen",
]
