"""Cross-products of subsets of rows under one shift, which merge by addition."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._runtime import Array, column_norms
from .._factor import Cholesky
from ._pack import Packer
from ._reduce import count_rows, reduce_blocks
from ._summary import RowSummary

_FAR = 10  # standard deviations between shift and mean, at which centring costs two digits


@dataclass(frozen=True)
class CrossProducts:
    """What the Cholesky pass holds before it factors. These merge faster than triangles."""

    packer: Packer
    gram: Cholesky
    counts: Array  # rows, weights and log weights

    @classmethod
    def of(cls, whole: Packer, parts: Sequence[Array], weights: Array) -> "CrossProducts":
        """Of some of the rows that `whole` reads, which has an intercept. Y is the last part."""
        packer, n_targets = copy.copy(whole), parts[-1].shape[1]
        packer.parts, packer.weights, packer.n_rows = parts, weights, len(weights)
        if len(weights):
            gram = cast(Cholesky, reduce_blocks(packer, "cholesky", n_targets))
        else:
            gram = Cholesky(whole.n_columns, n_targets)
        return cls(whole, gram, np.array(count_rows(len(weights), weights)))

    def merge(self, other: "CrossProducts") -> "CrossProducts":
        """Of the rows of both."""
        gram = copy.deepcopy(self.gram).absorb(other.gram)
        return CrossProducts(self.packer, gram, self.counts + other.counts)

    def summary(self) -> RowSummary | None:
        """The triangle, or None if these rows lie too far from the shift to keep their digits."""
        triangle = self.gram.quick_triangle()
        if (np.abs(triangle[0, 1:]) > _FAR * column_norms(triangle[1:, 1:])).any():
            return None
        packer, (n_rows, *sums) = self.packer, self.counts.tolist()
        counts = packer.parts[-1].shape[1], int(n_rows), sums[0], sums[1]
        return RowSummary(packer.unscale(triangle), packer.shift, True, *counts, "householder")
