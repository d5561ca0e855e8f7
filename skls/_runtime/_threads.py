"""Run fixed pieces of work on as many threads as BLAS may use, and never more."""

import ctypes
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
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
        self.depth, self.lent = 0, False
        self.saved: list[int] = []

    def take(self) -> None:
        with self.lock:
            if self.depth == 0:
                self.saved = [library.num_threads or 1 for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self.depth += 1

    @contextmanager
    def threads(self) -> Iterator[int]:
        """How many threads the caller, who has taken the lease, may use."""
        if self.lent or threading.current_thread() is not threading.main_thread():
            yield 1
            return
        self.lent = True
        try:
            yield min(self.saved, default=1)
        finally:
            self.lent = False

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
def serial_blas(when: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread.

    This also speeds up runs of small products: numpy and scipy each bring a BLAS, and the idle
    threads of one spin on the cores that the other needs.
    """
    if not when:
        yield
        return
    _LEASE.take()
    try:
        yield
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
    with serial_blas(), _LEASE.threads() as n_threads:
        return functools.reduce(combine, _in_order(function, items, n_threads))


def map_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`function(item)` for each item. An iterator is read only a few items ahead."""
    if isinstance(items, Sequence) and len(items) < 2:
        return [function(item) for item in items]
    with serial_blas(), _LEASE.threads() as n_threads:
        return list(_in_order(function, items, n_threads))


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
    with ThreadPoolExecutor(n_threads - 1, initializer=_step_aside()) as pool:
        for item in items:
            waiting.append((item, pool.submit(function, item)))
            if len(waiting) > 2 * n_threads:
                yield oldest()
        while waiting:
            yield oldest()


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
