"""The search for the maximum of the likelihood."""

from ._boundary import without_small
from ._maxima import search_structures
from ._solvers import SOLVERS, maximize_factors, nullity
from ._steps import Step, climb, propose, vector_of

__all__ = [
    "SOLVERS",
    "Step",
    "climb",
    "maximize_factors",
    "nullity",
    "propose",
    "search_structures",
    "vector_of",
    "without_small",
]
