"""A small triangle for each independent group, and the algebra of all of them at once."""

from ._stacks import Geometry, apply, diagonal, outer, paired, spectrum, squares, times, transposed
from ._summaries import GroupResiduals, Groups

__all__ = [
    "Geometry",
    "GroupResiduals",
    "Groups",
    "apply",
    "diagonal",
    "outer",
    "paired",
    "spectrum",
    "squares",
    "times",
    "transposed",
]
