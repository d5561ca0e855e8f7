"""Sandwich covariances, from the scores of independent rows or groups."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Array, map_reduce, require_memory, row_blocks
from ..linalg._internal import semidefinite_root
from ._sandwich import _cr2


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


class Adjusted(NamedTuple):
    """The CR2 covariance of each target's coordinates, one after another."""

    root: Array
    freedom: Any


def _adjusted(meat: Any) -> Adjusted:
    root = meat.root
    return Adjusted(root if root.shape[1] else np.zeros((len(root), 1)), meat.freedom)


def weighted_cr2(*arguments: Any) -> Adjusted:
    """For least squares."""
    return _adjusted(_cr2.weighted_cr2(*arguments))


def generalized_cr2(*arguments: Any) -> Adjusted:
    """For whitened rows."""
    return _adjusted(_cr2.generalized_cr2(*arguments))
