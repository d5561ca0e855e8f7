"""What random effects add to the influence of rows and of groups, at the fitted variances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._runtime import Array, require_memory
from ..linalg._internal import SparseCholesky
from ._levels import parents_of
from ._several_factors import EffectLayout, inverse_root
from ._tables import factor_position, level_index
from ._terms import GroupingFactor
from ._uncertainty import RandomPart


@dataclass(frozen=True)
class RowEffects:
    """The view's `EffectsInfluence`. With V = I + AA' and M = I + A'A, V^-1 is I - A M^-1 A'."""

    random: RandomPart
    factors: list[GroupingFactor]
    codes: list[Array]
    roots: list[Array]  # each factor's rows of A
    positions: list[Array]  # of the rows' levels among the fitted ones
    blocks: Array | None  # within which the errors are correlated
    sigma: float

    def whiten(self, columns: Array) -> Array:
        return self._inverse_root(columns)

    def leverage(self) -> Array:
        entries, cholesky = self._factored
        return np.einsum("ij,ij->i", entries, cholesky.times_inverse(entries))

    def levels(self, factor: str) -> tuple[Array, pd.Index]:
        k = factor_position(self.random, factor)
        present, codes = np.unique(self.positions[k], return_inverse=True)
        if present[0] < 0:
            raise ValueError(f"X has levels of {factor!r} that the fit did not see. Pass its rows.")
        if self.blocks is not None and not _is_nested(self.blocks, codes):
            raise ValueError(
                f"Errors are correlated across the levels of {factor!r}, so by= cannot leave one "
                "out. Name the factor that the correlation acts within."
            )
        return codes, level_index(self.random, k)[present]

    def lost_products(self, white: Array, codes: Array) -> Iterator[Array]:
        """For the rows g that is u' (V^-1[g, g])^-1 u, where u is their part of V^-1/2 `white`."""
        sizes = np.bincount(codes)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
        if all(_is_nested(own, codes) for own in self.codes):  # so V is block diagonal
            yield from (white[rows].T @ white[rows] for rows in groups)
            return
        entries, cholesky = self._factored
        A, solved = cholesky.pattern.matrix(entries), self.whiten(white)
        shape = int(sizes.max()), int(sizes.max()) + A.shape[1]
        require_memory(shape, "Take a factor with smaller groups for by=.", copies=3)
        for rows in groups:
            own = A[rows]
            precision = np.eye(len(rows)) - own @ cholesky.solve(own.T.toarray())
            yield solved[rows].T @ np.linalg.solve(precision, solved[rows])

    @cached_property
    def _inverse_root(self) -> Callable[[Array], Array]:
        return inverse_root(self.factors, self.codes, self.roots)

    @cached_property
    def _factored(self) -> tuple[Array, SparseCholesky]:
        """Each row's entries of A, and the factor of M."""
        layout = EffectLayout(self.factors, self.codes)
        entries = np.ascontiguousarray(np.hstack(self.roots)[:, layout.sources])
        return entries, SparseCholesky(layout.pattern, entries)


def _is_nested(inner: Array, outer: Array) -> bool:
    return bool((parents_of(inner, outer)[inner] == outer).all())
