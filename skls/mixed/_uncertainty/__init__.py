"""After the maximum: the coefficients' covariance, the random effects, and their errors."""

from ._effects import Effects, Joint, RandomPart, with_unseen
from ._inference import Inference
from ._quantile import RowErrors, prediction_quantile
from ._sensitivity import FEW_LEVELS, Sensitivity, entries_of, with_scale

__all__ = [
    "FEW_LEVELS",
    "Effects",
    "Inference",
    "Joint",
    "RandomPart",
    "RowErrors",
    "Sensitivity",
    "entries_of",
    "prediction_quantile",
    "with_scale",
    "with_unseen",
]
