"""Partitioned training data: one task reduces each partition, and a tree merges the results."""

from collections.abc import Callable, Mapping
from typing import Any

from dask.delayed import Delayed, delayed

from .._rows import Result, Rows, require_rows
from ._align import align, check_paired, without_rows


class Partitioned:
    """The `Source` for a Dask X. Only reduced results reach the client."""

    def __init__(self, X: Any, y: Any, sample_weight: Any = None, **per_row: Any) -> None:
        others = {"y": y, "sample_weight": sample_weight, **per_row}
        pieces, self._others = align(X, others)
        self._parts = pieces.parts
        self.example = Rows(without_rows(X), **{k: without_rows(v) for k, v in others.items()})

    def reduce(
        self, function: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """The tree's shape is fixed, so neither the cluster nor a lost worker changes a digit."""
        level = map_partitions(
            lambda X, **others: function(Rows(X, **others)), self._parts, self._others
        )
        merge = delayed(combine, traverse=False)
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2])
            merged = [delayed(_merge)(merge, first, second) for first, second in pairs]
            level = merged + level[2 * len(merged) :]
        result = level[0].compute()
        if result is None:
            require_rows(0)
        return result


def map_partitions(
    function: Callable[..., Any],
    parts: list[Delayed],
    others: list[dict[str, Any]],
    empty: Any = None,
) -> list[Delayed]:
    """`function(X, **others)` for each partition, and `empty` for one without rows."""
    shared = delayed(function, traverse=False)  # one node, however many partitions use it
    return [
        delayed(_apply)(shared, number, part, arguments, empty)
        for number, (part, arguments) in enumerate(zip(parts, others))
    ]


def _apply(
    function: Callable[..., Any], number: int, X: Any, others: Mapping[str, Any], empty: Any
) -> Any:
    try:
        check_paired(X, others)
        return function(X, **others) if len(X) else empty
    except ValueError as error:
        error.args = (f"In partition {number}: {error}",)
        raise


def _merge(combine: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)
