"""The distributions of a group: normal, t, Laplace, and Laplace effects with normal errors."""

from ._intervals import half_width
from ._laplace_beta import CuspSolver
from ._laplace_effects import LaplaceEffects
from ._mixtures import (
    Family,
    Laplace,
    Marginal,
    Normal,
    Posterior,
    Residuals,
    ScaleFamily,
    StudentT,
)
from ._names import FAMILIES, new_family
from ._parameters import Parameters, residuals_at

__all__ = [
    "FAMILIES",
    "CuspSolver",
    "Family",
    "Laplace",
    "LaplaceEffects",
    "Marginal",
    "Normal",
    "Parameters",
    "Posterior",
    "Residuals",
    "ScaleFamily",
    "StudentT",
    "half_width",
    "new_family",
    "residuals_at",
]
