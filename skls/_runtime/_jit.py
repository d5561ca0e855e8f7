"""Compile kernels on first use, so that importing skls does not import numba."""

import functools
from collections.abc import Callable
from typing import Any

Kernel = Callable[..., Any]


def kernel(*, reorder_sums: bool = False) -> Callable[[Kernel], Kernel]:
    """Mark a loop for numba. It runs without the GIL and is cached on disk.

    `reorder_sums` lets reductions vectorise; compensated arithmetic must leave it off.
    """

    def decorate(function: Kernel) -> Kernel:
        @functools.cache
        def compiled() -> Kernel:
            import numba

            flags = {"reassoc", "contract"} if reorder_sums else False
            options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}
            try:
                return numba.njit(cache=True, **options)(function)
            except RuntimeError:  # no writable place for the cache
                return numba.njit(**options)(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return compiled()(*arguments)

        return call

    return decorate
