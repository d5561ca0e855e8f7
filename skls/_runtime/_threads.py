"""Run fixed pieces of work on as many threads as BLAS may use, and never more."""

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from ._blas_limit import borrowed_threads, limit_new_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def map_reduce(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    combine: Callable[[_Result, _Result], _Result],
) -> _Result:
    """Combine `function(item)` from left to right, so the thread count changes no result."""
    if len(items) == 1:
        return function(items[0])
    with borrowed_threads() as n_threads:
        return functools.reduce(combine, _in_order(function, items, n_threads))


def map_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`function(item)` for each item. An iterator is read only a few items ahead."""
    if isinstance(items, Sequence) and len(items) < 2:
        return [function(item) for item in items]
    with borrowed_threads() as n_threads:
        return list(_in_order(function, items, n_threads))


def map_into(
    function: Callable[[_Item], _Result], items: Sequence[_Item], use: Callable[[_Result], None]
) -> None:
    """Hand each `function(item)` to `use`, in order and on this thread, and keep none."""
    if len(items) == 1:
        use(function(items[0]))
        return
    with borrowed_threads() as n_threads:
        for result in _in_order(function, items, n_threads):
            use(result)


def _in_order(
    function: Callable[[_Item], _Result], items: Iterable[_Item], n_threads: int
) -> Iterator[_Result]:
    """The calling thread works too. It has a core already, while new threads may share one."""
    if n_threads == 1:
        yield from map(function, items)
        return

    def oldest() -> _Result:
        for i in range(len(waiting)):
            item, future = waiting[i]
            if not waiting[0][1].done() and future.cancel():
                waiting[i] = item, Future()
                waiting[i][1].set_result(function(item))
        return waiting.popleft()[1].result()

    # A short queue bounds both the memory of waiting results and the delay after an error.
    waiting: deque[tuple[_Item, Future[_Result]]] = deque()
    with ThreadPoolExecutor(
        n_threads - 1, initializer=_start_worker, initargs=(_step_aside(),)
    ) as pool:
        for item in items:
            waiting.append((item, pool.submit(function, item)))
            if len(waiting) > 2 * n_threads:
                yield oldest()
        while waiting:
            yield oldest()


def _start_worker(step_aside: Callable[[], None] | None) -> None:
    limit_new_thread()
    if step_aside is not None:
        step_aside()


def _step_aside() -> Callable[[], None] | None:
    """What moves a new thread off this one's core, where Linux may leave it for milliseconds."""
    if not hasattr(os, "sched_setaffinity") or not hasattr(_c_library(), "sched_getcpu"):
        return None
    allowed, taken = os.sched_getaffinity(0), _c_library().sched_getcpu()

    def move() -> None:
        with suppress(OSError):  # no other core, or no permission
            os.sched_setaffinity(0, allowed - {taken})
            os.sched_setaffinity(0, allowed)

    return move


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def split_range(start: int, stop: int, size: int) -> list[slice]:
    """Nearly equal slices of at most `size` that cover `start:stop`; at least one."""
    count = max(1, -(-(stop - start) // size))
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(edges[i], edges[i + 1]) for i in range(count)]


def row_blocks(n_rows: int, n_columns: int, at_least: int = 1) -> list[slice]:
    """Slices of rows that take about two megabytes each."""
    return split_range(0, n_rows, max(at_least, 2**18 // max(n_columns, 1)))
