"""Compile kernels on first use, so that importing skls does not import numba."""

import functools
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

Kernel = Callable[..., Any]
#: Loading numba takes as long as hundreds of small fits, so up to this many entries go to numpy.
#: Size alone decides, and no result depends on what the process has done before.
SMALL = 2**16


def kernel(*, reorder_sums: bool = False) -> Callable[[Kernel], Kernel]:
    """Mark a loop for numba. It runs without the GIL and is cached on disk, if the disk allows.

    `reorder_sums` lets reductions vectorise; compensated arithmetic must leave it off. The loop
    must also work as plain Python, which is how NUMBA_DISABLE_JIT=1 runs it.
    """

    def decorate(function: Kernel) -> Kernel:
        use_cache = True

        @functools.cache
        def compiled(cache: bool) -> Kernel:
            return _compile(function, reorder_sums, cache)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal use_cache
            if use_cache:
                try:
                    return compiled(True)(*arguments)
                except Exception as error:  # a damaged file can raise anything
                    if not _raised_by_numba(error):
                        raise
                use_cache = False
                with suppress(Exception):  # empty the cache, for the next process to fill again
                    _compile(function, reorder_sums, cache=True).recompile()
            return compiled(False)(*arguments)

        return call

    return decorate


def _compile(function: Kernel, reorder_sums: bool, cache: bool) -> Any:
    import numba

    flags = {"reassoc", "contract"} if reorder_sums else False
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}
    compiled = numba.njit(cache=cache, **options)(function)
    if compiled is not function:
        return compiled

    def interpreted(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # as in compiled code
            return function(*arguments)

    return interpreted


def _raised_by_numba(error: Exception) -> bool:
    """If so the loop has not started, has changed no argument, and may be tried again."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("numba.") for frame, _ in frames)
