"""Rows whose numbers are what the absorbed effects leave of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._runtime import Array, require_memory, row_blocks
from ...linalg._internal import LevelEffects
from .._formula import LazyMatrix
from .._rows import Rows
from .._table import Table


@dataclass(frozen=True)
class Observations:
    """Some of the `given` rows, with their levels and their numbers."""

    given: Rows
    positions: Array | None  # None for all
    levels: list[Array]  # of each absorbed factor
    numbers: list[Array]  # some columns of X, and then the targets

    @classmethod
    def of(
        cls, given: Rows, columns: list[int], positions: Array | None, levels: list[Array]
    ) -> "Observations":
        """With these columns of X, which are checked."""
        numbers = [*_vectors(given.table, columns), *given.Y.T]
        with np.errstate(all="ignore"):
            is_finite = all(np.isfinite(own.sum()) for own in numbers)
        if not is_finite:
            given.table.check_finite(columns)
            given.targets.check_finite()
        return cls(given, positions, levels, [take(own, positions) for own in numbers])

    @property
    def weights(self) -> Array | None:
        """None if the given rows have none."""
        return None if self.given.weights is None else take(self.given.weights, self.positions)

    def at(self, rows: Array | None) -> "Observations":
        """Those at some positions among these; with None, all."""
        if rows is None:
            return self
        positions = rows if self.positions is None else self.positions[rows]
        levels, numbers = ([own[rows] for own in part] for part in (self.levels, self.numbers))
        return Observations(self.given, positions, levels, numbers)

    def within(self, columns: list[int], fitted: LevelEffects) -> Rows:
        """Less the `fitted` effects. `columns` are those that they were read with."""
        of_targets = self.residuals(fitted, list(range(len(columns), len(self.numbers))))
        targets = Table(of_targets[:], "y", "y")
        targets.names = self.given.targets.names
        return Rows(WithinTable(self, columns, fitted), targets, self.weights)

    def residuals(self, fitted: LevelEffects, places: list[int]) -> LazyMatrix:
        """Of some of the `numbers`. Subtracting anew in each pass is quicker than a copy of all."""
        values = [np.asfortranarray(own[:, places]) for own in fitted.values]
        chosen = replace(fitted, centre=fitted.centre[places], values=values)

        def of_rows(at: Any) -> Array:
            levels = [own[at] for own in self.levels]
            return chosen.residuals(levels, [self.numbers[k][at] for k in places])

        return LazyMatrix([of_rows], (len(self.levels[0]), len(places)))


class WithinTable(Table):
    """As a matrix it gives the within parts of `columns`. `column` gives any column as it was."""

    is_sparse = False

    def __init__(self, rows: Observations, columns: list[int], fitted: LevelEffects) -> None:
        self._rows, self._within, self._fitted = rows, columns, fitted
        self._given, self.levels = rows.given.table, rows.levels
        self.data, self.what, self.names = None, self._given.what, self._given.names
        self.n_rows, self.n_columns = len(rows.levels[0]), self._given.n_columns

    def locate(self, column: Any, argument: str) -> int:
        return self._given.locate(column, argument)

    def column(self, j: int) -> Any:
        return take(self._given.column(j), self._rows.positions)

    def row_number(self, row: int) -> int:
        positions = self._rows.positions
        return self._given.row_number(row if positions is None else positions[row])

    def matrix(self, columns: Sequence[int] | Array | None = None) -> Any:
        places = {j: place for place, j in enumerate(self._within)}
        chosen = [places[j] for j in (self._within if columns is None else columns)]
        return self._rows.residuals(self._fitted, chosen)

    def numeric(self, columns: Sequence[int] | Array | None = None) -> Array:
        return self.matrix(columns)[:]


def take(values: Any, rows: Array | None) -> Any:
    """Some entries; with None, all."""
    return values if rows is None else values[rows]


def _vectors(table: Table, columns: list[int]) -> list[Array]:
    """Views of the data where that is possible."""
    matrix = table.matrix(columns)
    if isinstance(matrix, LazyMatrix) and matrix.is_in_place:
        return [vector for piece in matrix.pieces for vector in piece.T]
    if isinstance(matrix, np.ndarray):
        return list(matrix.T)
    require_memory(matrix.shape, "Absorb the regressors' factors too, or use Dask.", copies=2)
    values = np.empty(matrix.shape, order="F")
    for at in row_blocks(*matrix.shape):
        values[at] = matrix[at]
    return list(values.T)
