"""Hold BLAS to one thread, and lend its threads to our own pool.

Only the main thread does either. OpenBLAS's limit is process-wide, and threadpoolctl 3.8 lets only
the thread that set it change it, so threads cannot take turns at it. Besides, any other thread is
likely one of a pool that already fills the cores.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from threadpoolctl import ThreadpoolController


@dataclass
class _Hold:
    """The main thread's hold on BLAS."""

    limits: list[int] | None = None  # from before the hold; None while there is no hold
    lent: bool = False


_HOLD = _Hold()


@functools.cache
def _controller(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)


def _limits(user_api: str = "blas") -> list[int]:
    return [library.num_threads or 1 for library in _controller(user_api).lib_controllers]


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def serial_blas(when: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, if this is the main thread.

    This also speeds up runs of small products: numpy and scipy each bring a BLAS, and the idle
    threads of one spin on the cores that the other needs.
    """
    if not when or not _in_main_thread() or _HOLD.limits is not None:
        yield
        return
    try:
        _HOLD.limits = _limits()
        if max(_HOLD.limits, default=1) == 1:
            yield
        else:
            # Unlike `set_num_threads`, leaving this block lets other threads set limits again.
            with _controller("blas").limit(limits=1):
                yield
    finally:
        _HOLD.limits = None


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """Hold BLAS to one thread, and say how many threads the caller may use instead."""
    if not _in_main_thread() or _HOLD.lent:
        yield 1
        return
    with serial_blas():
        try:
            _HOLD.lent = True
            if not _HOLD.limits:
                yield _threads_without_blas()
            elif max(_limits()) > 1:  # another thread controls the limit
                yield 1
            else:
                yield min(_HOLD.limits)
        finally:
            _HOLD.lent = False


def limit_new_thread() -> None:
    """Extend the hold to a thread of the pool, where the limit is per thread, as MKL's is."""
    for library in _controller("blas").lib_controllers:
        if (library.num_threads or 1) > 1:
            library.set_num_threads(1)


def _threads_without_blas() -> int:
    """Where threadpoolctl finds no BLAS, as with Accelerate: the cores, within any other limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_limits("openmp")]
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            limits.append(int(outermost))
    return min(limits)


def _release_after_fork() -> None:
    """A child inherits the hold, but not the fit that would end it."""
    limits, _HOLD.limits, _HOLD.lent = _HOLD.limits, None, False
    if limits is not None and max(limits, default=1) > 1:
        for library, count in zip(_controller("blas").lib_controllers, limits):
            library.set_num_threads(count)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_after_fork)
