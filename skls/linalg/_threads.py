"""Run fixed pieces of work on as many threads as BLAS may use, and never more."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@functools.cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Lease:
    """The first thread to ask takes BLAS's threads; the last to leave gives them back.

    The limit is process-wide, so concurrent fits must not each save and restore it. Only the main
    thread may start others: any other is likely one of a pool that already fills the cores.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.depth = 0
        self.saved: list[int] = []

    def take(self) -> int:
        with self.lock:
            if self.depth == 0:
                self.saved = [library.num_threads or 1 for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self.depth += 1
            is_main = threading.current_thread() is threading.main_thread()
            return min(self.saved, default=1) if is_main else 1

    def give_back(self) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0:
                for library, count in zip(_libraries(), self.saved):
                    library.set_num_threads(count)

    def after_fork(self) -> None:
        self.lock = threading.Lock()


_LEASE = _Lease()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LEASE.after_fork)


@contextmanager
def serial_blas(when: bool = True) -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many threads the caller may start instead.

    This also speeds up runs of small products: numpy and scipy each bring a BLAS, and the idle
    threads of one spin on the cores that the other needs.
    """
    if not when:
        yield 1
        return
    n_threads = _LEASE.take()
    try:
        yield n_threads
    finally:
        _LEASE.give_back()


def map_reduce(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    combine: Callable[[_Result, _Result], _Result],
) -> _Result:
    """Combine `function(item)` from left to right, so the thread count changes no result."""
    if len(items) == 1:
        return function(items[0])
    with serial_blas() as n_threads:
        return functools.reduce(combine, _in_order(function, items, n_threads))


def map_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`function(item)` for each item."""
    return map_reduce(lambda item: [function(item)], items, list.__add__) if items else []


def _in_order(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_threads: int
) -> Iterator[_Result]:
    if n_threads == 1:
        yield from map(function, items)
        return
    # A short queue bounds both the memory of waiting results and the delay after an error.
    with ThreadPoolExecutor(n_threads) as pool:
        waiting: deque[Future[_Result]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def split_range(start: int, stop: int, size: int) -> list[slice]:
    """Nearly equal slices of at most `size` that cover `start:stop`; at least one."""
    count = max(1, -(-(stop - start) // size))
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(edges[i], edges[i + 1]) for i in range(count)]


def row_blocks(n_rows: int, n_columns: int, at_least: int = 1) -> list[slice]:
    """Slices of rows that take about two megabytes each."""
    return split_range(0, n_rows, max(at_least, 2**18 // max(n_columns, 1)))
