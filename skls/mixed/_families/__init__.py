"""The distributions of a group: normal, t, Laplace, and Laplace effects with normal errors."""

from ._laplace_beta import LaplaceBeta
from ._laplace_effects import LaplaceEffects
from ._mixtures import (
    Family,
    Laplace,
    Marginal,
    Normal,
    Posterior,
    ScaleFamily,
    StudentT,
    half_width,
)
from ._names import FAMILIES, new_family

__all__ = [
    "FAMILIES",
    "Family",
    "Laplace",
    "LaplaceBeta",
    "LaplaceEffects",
    "Marginal",
    "Normal",
    "Posterior",
    "ScaleFamily",
    "StudentT",
    "half_width",
    "new_family",
]
