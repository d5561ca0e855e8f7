"""scipy's own BLAS and LAPACK, called in place and without the GIL.

The wrappers in scipy.linalg keep the GIL for these routines, which would serialise the pool.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ._arrays import Array

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> tuple[Any, Any]:
    modules: tuple[Any, ...] = (cython_blas, cython_lapack)
    capsule = next(m.__pyx_capi__[name] for m in modules if name in m.__pyx_capi__)
    signature = _name_of(capsule)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    integer = ctypes.c_int if b" int *" in signature else ctypes.c_int64
    return prototype(_pointer_of(capsule, signature)), integer


def _call(name: str, *arguments: Any) -> None:
    routine, integer = _routine(name)

    def by_reference(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        if isinstance(value, bytes):
            return value
        return ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else integer(value))

    routine(*map(by_reference, arguments))


def add_cross_products(gram: Array, rows: Array) -> None:
    """Add rows'rows to the leading upper triangle of `gram`, which is in C order.

    To BLAS that is the lower triangle, which OpenBLAS fills up to a fifth faster.
    """
    n, k = rows.shape
    if rows.flags.f_contiguous:
        _call("dsyrk", b"L", b"T", k, n, 1.0, rows, max(n, 1), 1.0, gram, len(gram))
    else:
        _call("dsyrk", b"L", b"N", k, n, 1.0, np.ascontiguousarray(rows), k, 1.0, gram, len(gram))


def factor_in_place(gram: Array) -> bool:
    """Overwrite the upper triangle of `gram`, in C order, by its Cholesky factor, if it has one."""
    failed = np.zeros(1, dtype=np.int64)
    _call("dpotrf", b"L", len(gram), gram, len(gram), failed)
    return not failed[0]


def fold_rows(triangle: Array, rows: Array, triangular: bool = False) -> None:
    """Reflect `rows` into the square `triangle`. Both are in Fortran order and are overwritten.

    `triangular` promises that `rows` is upper trapezoidal, which saves two thirds of the work.
    """
    n, k = rows.shape
    if n and k:
        panel = min(k, 4 if k <= 96 else 16)
        reflectors, work = np.empty((2, panel * k))
        _call(
            "dtpqrt", n, k, n if triangular else 0, panel, triangle, k, rows, n,
            reflectors, panel, work, 0,
        )  # fmt: skip
