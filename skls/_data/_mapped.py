"""Rows that pass through a step before the estimator sees them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array, holding_warnings
from ._rows import Result, Rows, Source, require_rows
from ._vectors import as_column, take_rows

#: The arguments of a `reduce`.
Reduction = tuple[Callable[[Rows], Any], Callable[[Any, Any], Any]]


def mapped(source: Source, step: Callable[[Rows], Rows], tally: Reduction | None = None) -> Source:
    """Rows in memory take the step at once, and partitions whenever they are read.

    The first pass over partitions also computes `tally`, which `tallied` then gives for free.
    """
    return step(source) if isinstance(source, Rows) else _Mapped(source, step, tally)


def tallied(source: Source, tally: Reduction) -> Any:
    """The result of the `tally` that `mapped` was given."""
    if isinstance(source, _Mapped) and source.tallied is not None:
        return source.tallied
    return source.reduce(*tally)


def n_dropped(source: Source) -> int:
    """How many rows the steps dropped. For partitions that is known after a pass."""
    if isinstance(source, _Mapped):
        return source.n_dropped
    kept = source.example.table.kept
    return 0 if kept is None else len(kept) - source.example.table.n_rows


def complete_rows(rows: Rows, columns: Sequence[int]) -> Rows:
    """Without the rows that lack one of these columns, a target, a weight, label or variance."""
    table, targets = rows.table, rows.targets
    kept = table.complete(columns)
    kept &= targets.complete(range(targets.n_columns))
    kept &= complete_in([rows.sample_weight, *rows.per_row.values()], table.n_rows)
    return rows_where(rows, kept)


def complete_in(arguments: Iterable[Any], n_rows: int) -> Array:
    """Which rows have a value in each of the arguments that are vectors."""
    complete = np.ones(n_rows, dtype=bool)
    for argument in arguments:
        if isinstance(argument, list | tuple) or hasattr(argument, "__array__"):
            values = as_column(argument)
            if values.shape == complete.shape:
                complete &= ~np.asarray(pd.isna(values))
    return complete


def rows_where(rows: Rows, kept: Array) -> Rows:
    """The rows that a mask keeps, with all their arguments."""
    if kept.all():
        return rows
    arguments = {"sample_weight": rows.sample_weight, **rows.per_row}
    taken = {name: take_rows(argument, kept, name) for name, argument in arguments.items()}
    with holding_warnings():  # the indexes were compared already
        result = Rows(rows.table.take(kept), rows.targets.take(kept), **taken)
    result.single_target = rows.single_target
    return result


class _Mapped:
    def __init__(
        self, source: Source, step: Callable[[Rows], Rows], tally: Reduction | None
    ) -> None:
        self._source, self._step, self.example = source, step, step(source.example)
        self.n_dropped, self._tally = 0, tally
        self.tallied: Any = None

    def reduce(
        self, function: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        if self._tally is None or self.tallied is not None:
            return self._reduce(function, combine)
        count, add = self._tally
        result, self.tallied = self._reduce(
            lambda rows: (function(rows), count(rows)),
            lambda first, second: (combine(first[0], second[0]), add(first[1], second[1])),
        )
        return result

    def _reduce(
        self, function: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        step = self._step

        def of_part(given: Rows) -> tuple[list[Result], int]:
            rows = step(given)
            results = [function(rows)] if rows.table.n_rows else []
            return results, given.table.n_rows - rows.table.n_rows

        def merge(first: tuple[list[Result], int], second: tuple[list[Result], int]) -> Any:
            results = first[0] + second[0]
            return [combine(*results)] if len(results) == 2 else results, first[1] + second[1]

        results, dropped = self._source.reduce(of_part, merge)
        self.n_dropped = dropped + n_dropped(self._source)
        require_rows(len(results))
        return results[0]
