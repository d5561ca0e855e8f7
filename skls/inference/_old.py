"""The product of bread and meat."""

from .._runtime import Array
from ..linalg._internal import semidefinite_root


def sandwich_root(bread: Array, meat: Array) -> Array:
    """A root of `bread @ meat @ bread.T`."""
    return bread @ semidefinite_root(meat)
