"""Sandwich covariances, from the scores of independent rows or groups."""

from collections.abc import Callable

import numpy as np

from .._runtime import Array, map_reduce, require_memory, row_blocks
from ..linalg._internal import semidefinite_root


def score_products(scores: Callable[[slice], Array], n_rows: int, n_scores: int) -> Array:
    """The sandwich's meat: cross-products of `scores(rows)`, summed over blocks of rows."""
    require_memory((n_scores, n_scores), "Use cov_type='classical'.", copies=6)

    def run(rows: slice) -> Array:
        block = scores(rows)
        return block.T @ block

    return map_reduce(run, row_blocks(n_rows, n_scores, at_least=256), np.add)


def sandwich_root(bread: Array, meat: Array) -> Array:
    """A root of `bread @ meat @ bread.T`."""
    return bread @ semidefinite_root(meat)
