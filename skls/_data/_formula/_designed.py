"""A raw table seen through a plan: the design's columns, built only when and as far as needed."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._runtime import Array, require_memory, row_blocks
from .._labels import interaction
from .._names import listing
from .._table import Table
from ._evaluate import Evaluator, holds_numbers, missing_in
from ._expressions import Expression
from ._plan import Block, Plan
from ._tokens import formula_error

_MOST_VIEWS = 4  # a pass reads so many arrays in place; more are faster gathered block by block


class LazyMatrix:
    """A matrix that exists only a block of rows at a time. Passes slice it like an array.

    Its pieces stand side by side, and are arrays or functions from rows to arrays.
    """

    dtype, ndim = np.dtype(np.float64), 2

    def __init__(self, pieces: list[Any], shape: tuple[int, int]) -> None:
        self.shape = shape
        self.pieces: list[Any] = []
        for piece in pieces:
            joined = _joined(self.pieces[-1], piece) if self.pieces else None
            if joined is None:
                self.pieces.append(piece)
            else:
                self.pieces[-1] = joined

    @property
    def is_in_place(self) -> bool:
        """Whether all pieces are arrays."""
        return not any(map(callable, self.pieces))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> Array:
        blocks = [piece(rows) if callable(piece) else piece[rows] for piece in self.pieces]
        if not blocks:
            return np.empty((self.shape[0], 0))[rows]
        if len(blocks) == 1:
            return blocks[0].astype(np.float64, copy=False)
        return np.concatenate(blocks, axis=1, dtype=np.float64)


class DesignedTable(Table):
    """Has the columns of `plan.names`.

    A level that the plan lacks is an error, but in `excused` rows: all, none, or a mask of those
    of weight zero.
    """

    is_sparse = False

    def __init__(self, plan: Plan, raw: Table, excused: Array | bool = False) -> None:
        if raw.is_sparse:
            remedy = "A formula makes sparse columns dense. List them in features instead."
            require_memory((raw.n_rows, len(plan.sources(range(plan.n_fixed)))), remedy, copies=2)
        self.plan, self.raw, self.excused = plan, raw, excused
        self.data, self.what, self.labels, self.named = raw.data, raw.what, raw.labels, True
        self.names = list(dict.fromkeys(plan.names + raw.names))
        self.n_rows, self.n_columns, self.kept = raw.n_rows, len(self.names), raw.kept
        self.regressors, self._converted = list(range(plan.n_fixed)), {}
        texts = plan.formulas + plan.instrument_formulas
        observed = ~excused if isinstance(excused, np.ndarray) else None
        self._evaluators = [Evaluator(raw, text, plan.states, observed) for text in texts]
        self._values: dict[int, Array] = {}  # a factor's codes, or a matrix of numbers
        self._gaps: dict[int, Array] = {}  # the rows where a factor is missing, if there are any
        self._held: set[int] = set()

    def locate(self, column: Any, argument: str) -> int:
        if isinstance(column, str) and column in self.names:
            return self.names.index(column)
        return self.names.index(self.raw.names[self.raw.locate(column, argument)])

    def column(self, j: int) -> Any:
        name = self.names[j]
        for term in self.plan.random:
            if term.name == name:
                return interaction([self._evaluators[0].values(v.expression) for v in term.groups])
        if j < len(self.plan.columns) and name not in self.raw.names:
            return self.numeric([j])[:, 0]
        return self.raw.column(self.raw.locate(name, "The model"))

    def matrix(self, columns: Sequence[int] | Array | None = None) -> Any:
        lazy = self._lazy(columns)
        return lazy.pieces[0] if lazy.is_in_place and len(lazy.pieces) == 1 else lazy

    def parts(self, columns: Sequence[int] | Array | None = None) -> list[Any]:
        lazy = self._lazy(columns)
        return lazy.pieces if lazy.is_in_place and 0 < len(lazy.pieces) <= _MOST_VIEWS else [lazy]

    def check_finite(
        self, columns: Sequence[int] | Array | None = None, allow_nan: bool = False
    ) -> None:
        positions = self._positions(columns)
        required = set(self.plan.sources(positions, required=True))
        for name in self.plan.sources(positions):
            may_lack = allow_nan or name not in required
            j = self.raw.locate(name, "The formula")
            values = self.raw.column(j)
            if holds_numbers(values):
                self.raw.check_finite([j], may_lack)
            elif not may_lack and missing_in(values).any():
                raise self.raw.missing_error(j, int(missing_in(values).argmax()))

    def take(self, kept: Array) -> "DesignedTable":
        excused = self.excused[kept] if isinstance(self.excused, np.ndarray) else self.excused
        return DesignedTable(self.plan, self.raw.take(kept), excused)

    def with_known_levels(self, columns: Iterable[int]) -> "DesignedTable":
        """Without the rows in which a factor of these columns has a level that the plan lacks."""
        known = np.ones(self.n_rows, dtype=bool)
        for v in self.plan.factors_in(columns):
            _, codes, gaps = self._read_factor(v)
            known &= (codes >= 0) | gaps
        return self.take(known)

    def has_new_level(self, v: int) -> bool:
        """Whether some row has a level of this factor that the plan lacks."""
        return bool((self._read_factor(v)[1] < 0).any())

    def level_counts(self, frequencies: Array | None) -> dict[int, Array]:
        """`Plan.level_counts` of these rows."""
        counts = {}
        for v in self.plan.level_counts:
            factor = self.plan.variables[v].factor
            assert factor is not None
            codes = self._values[v] if v in self._values else self._read_factor(v)[1]
            counts[v] = factor.count(codes, frequencies)
        return counts

    def offsets(self) -> Array | None:
        """What the offsets add to each equation, or None if there are none."""
        if not any(equation.offsets for equation in self.plan.equations):
            return None
        sums = np.zeros((self.n_rows, len(self.plan.equations)))
        for e, equation in enumerate(self.plan.equations):
            for node in equation.offsets:
                sums[:, e] += self.vector(node, e)
        return sums

    def vector(self, node: Expression, formula: int) -> Array:
        """A response or an offset."""
        values = self._evaluators[formula].numbers(node)
        if values.ndim > 1:
            raise formula_error(
                self.plan.formulas[formula], node.at, f"{node.text} has several columns."
            )
        return values

    def holding_all_but(self, name: str) -> "DesignedTable":
        """These rows, with every variable that does not read this column at its mean."""
        held = DesignedTable(self.plan, self.raw, self.excused)
        held._held = {
            v
            for v, variable in enumerate(self.plan.variables)
            if name not in variable.expression.columns()
        }
        return held

    def set_levels(self, v: int, codes: Array) -> None:
        """Give a factor these positions among its levels, whatever its columns hold."""
        self._values[v] = codes

    def numeric(self, columns: Sequence[int] | Array | None = None) -> Array:
        """By default the fixed terms."""
        key = tuple(self._positions(columns))
        if key not in self._converted:
            self._converted[key] = self._convert(list(key))
        return self._converted[key]

    def _convert(self, columns: list[int] | None) -> Array:
        matrix = self.matrix(columns)
        if isinstance(matrix, np.ndarray):
            return matrix
        require_memory(matrix.shape, self.plan.too_wide(), copies=3)
        dense = np.empty(matrix.shape)
        for rows in row_blocks(*matrix.shape):
            dense[rows] = matrix[rows]
        return dense

    def _positions(self, columns: Sequence[int] | Array | None) -> list[int]:
        return list(range(self.plan.n_fixed)) if columns is None else list(map(int, columns))

    def _lazy(self, columns: Sequence[int] | Array | None) -> LazyMatrix:
        blocks, pieces = self.plan.blocks, []
        stops = [block.stop for block in blocks]
        positions = self._positions(columns)
        for b, same in itertools.groupby(positions, lambda j: bisect.bisect_right(stops, j)):
            if b < len(blocks):
                pieces.append(self._piece(blocks[b], [j - blocks[b].start for j in same]))
            else:
                pieces += [
                    self.raw.numeric([self.raw.locate(self.names[j], "The model")]) for j in same
                ]
        return LazyMatrix(pieces, (self.n_rows, len(positions)))

    def _piece(self, block: Block, chosen: list[int]) -> Any:
        """An array, or a function from rows to their products of the block's variables."""
        whole = chosen == list(range(block.stop - block.start))
        readers = [self._reader(v, reduced) for v, reduced in zip(block.variables, block.reduced)]
        first = block.variables[0]
        if len(readers) == 1 and not self.plan.variables[first].factor and first not in self._held:
            return self._values[first] if whole else self._values[first][:, chosen]

        def products(rows: Any) -> Array:
            result = readers[0](rows)
            for reader in readers[1:]:
                other = reader(rows).astype(np.float64, copy=False)
                width = result.shape[1] * other.shape[1]
                result = (other[:, :, None] * result[:, None, :]).reshape(len(result), width)
            return result if whole else result[:, chosen]

        return products

    def _reader(self, v: int, reduced: bool) -> Callable[[Any], Array]:
        if v not in self._values:
            self._values[v] = self._evaluate(v)
        factor, values, gaps = self.plan.variables[v].factor, self._values[v], self._gaps.get(v)

        def read(rows: Any) -> Array:
            if factor is None:
                return values[rows]
            coded = factor.coded(values[rows], reduced)
            if gaps is not None:
                coded[gaps[rows]] = np.nan
            return coded

        if v not in self._held:
            return read
        mean = read(slice(None)).mean(axis=0)
        return lambda rows: np.tile(mean, (len(values[rows]), 1))

    def _evaluate(self, v: int) -> Array:
        variable = self.plan.variables[v]
        evaluator, node = self._evaluators[variable.formula], variable.expression
        if variable.factor is None:
            values = evaluator.numbers(node)
            return values[:, None] if values.ndim == 1 else values
        labels, codes, gaps = self._read_factor(v)
        unseen = (codes < 0) & ~gaps & np.logical_not(self.excused)
        if unseen.any():
            row = int(unseen.argmax())
            raise ValueError(
                f"The factor {variable.name!r} has the new level {str(labels[row])!r} in row "
                f"{self.row_number(row)}; it was fitted with "
                f"{listing(variable.factor.names(False))}. "
                "To predict it, set unseen_levels='average'. For partial_fit, give the column a "
                "categorical type with all its levels."
            )
        if gaps.any():
            self._gaps[v] = gaps
        return codes

    def _read_factor(self, v: int) -> tuple[Any, Array, Array]:
        """Each row's label, its position among the levels or -1, and whether it is missing."""
        variable = self.plan.variables[v]
        assert variable.factor is not None
        evaluator, node = self._evaluators[variable.formula], variable.expression
        labels = evaluator.values(node)
        return labels, variable.factor.positions(labels), evaluator.gaps(node)


def _joined(left: Any, right: Any) -> Array | None:
    """One view of both, if `right` is the next column of the array that `left` is a part of."""
    if callable(left) or callable(right) or right.shape[1] != 1 or not len(left):
        return None
    same = left.dtype == right.dtype and left.strides[0] == right.strides[0]
    if not same or _owner(left) is not _owner(right):
        return None
    distance, count = right.ctypes.data - left.ctypes.data, left.shape[1]
    step = left.strides[1] if count > 1 else distance
    if distance != count * step or step not in (left.itemsize, len(left) * left.itemsize):
        return None
    return as_strided(left, (len(left), count + 1), (left.strides[0], step), writeable=False)


def _owner(array: Any) -> Any:
    while getattr(array, "base", None) is not None:
        array = array.base
    return array
