"""What every factorization offers: take rows, give their triangle."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..._runtime import Array


class Reducer(ABC):
    """Accumulates the upper triangle R with R'R = A'WA over blocks of rows of A."""

    #: Layout the blocks must have: row-major, column-major, or None for either.
    by_row: bool | None = None
    #: Whether `add` takes the weights apart from the rows; if not, rows come times their roots.
    root_free = False

    def __init__(self, n_columns: int) -> None:
        self.n_columns = n_columns
        #: Blocks are best padded with columns of zeros to this width.
        self.width = n_columns

    @abstractmethod
    def add(self, block: Array, weights: Array) -> None:
        """Take in a block of rows, which may be overwritten."""

    @abstractmethod
    def triangle(self) -> Array:
        """R, with no more rows than columns."""

    def absorb(self, other: Self) -> Self:
        """Take in all the rows that `other` has seen."""
        rows = np.array(other.triangle(), order="C" if self.by_row else "F")
        self.add(rows, np.ones(len(rows)))
        return self
