"""Partitioned training data: one task reduces each partition, and a tree merges the results."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from dask.delayed import Delayed, delayed

from ..._runtime import Held, holding_warnings, serial_blas, warn
from .._rows import Result, Rows, require_rows
from ._align import align, paired, without_rows

_MOST_WARNINGS = 5  # each partition may give its own example of one fault


class Partitioned:
    """The `Source` for a Dask X. Only reduced results reach the client."""

    def __init__(self, X: Any, y: Any, sample_weight: Any = None, **per_row: Any) -> None:
        others = {"y": y, "sample_weight": sample_weight, **per_row}
        pieces, self._others = align(X, others)
        self._parts = pieces.parts
        self._told: Held = []
        self.example = Rows(without_rows(X), **{k: without_rows(v) for k, v in others.items()})

    def reduce(
        self, function: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """The tree's shape is fixed, so neither the cluster nor a lost worker changes a digit."""

        def first_step(X: Any, **others: Any) -> Result:
            return function(Rows(X, **others))

        shared = delayed(first_step, traverse=False)
        level = [
            delayed(_reduce_one)(shared, number, part, others)
            for number, (part, others) in enumerate(zip(self._parts, self._others))
        ]
        merge = delayed(combine, traverse=False)
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2])
            merged = [delayed(_merge)(merge, first, second) for first, second in pairs]
            level = merged + level[2 * len(merged) :]
        with serial_blas():  # the threads of a local scheduler cannot do this for themselves
            result, held = level[0].compute()
        for warning in held:  # on a cluster they would stay in the workers' logs
            if warning not in self._told:
                self._told.append(warning)
                warn(*warning)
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
        others = paired(X, others)
        return function(X, **others) if len(X) else empty
    except ValueError as error:
        error.args = (f"In partition {number}: {error}",)
        raise


def _reduce_one(
    function: Callable[..., Any], number: int, X: Any, others: Mapping[str, Any]
) -> tuple[Any, Held]:
    with holding_warnings() as held:
        return _apply(function, number, X, others, None), held


def _merge(
    combine: Callable[[Any, Any], Any], first: tuple[Any, Held], second: tuple[Any, Held]
) -> tuple[Any, Held]:
    results = [result for result, _ in (first, second) if result is not None]
    with holding_warnings() as held:
        merged = functools.reduce(combine, results) if results else None
    return merged, list(dict.fromkeys(first[1] + second[1] + held))[:_MOST_WARNINGS]
