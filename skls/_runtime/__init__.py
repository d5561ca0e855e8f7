"""What everything runs on: arrays, threads, kernels, memory, warnings, records, the optimiser."""

from ._anderson import Anderson
from ._arrays import (
    EPS,
    Array,
    NonFiniteError,
    as_real,
    check_weights,
    column_norms,
    inverse_power_of_two,
    nonzero,
    norm,
    rounding_level,
)
from ._blas_limit import serial_blas
from ._docstrings import fill_docstring
from ._jit import SMALL, kernel
from ._lapack import add_cross_products, factor_in_place, fold_rows
from ._later import Later, OnDemand, may_wait
from ._memory import require_memory
from ._optimize import (
    OnStep,
    Optimum,
    bfgs_update,
    differences,
    is_flat,
    maximize,
    maximize_by_newton,
    natural_axes,
    progress,
    remember_last,
)
from ._panels import factor_by_panels, invert_by_panels
from ._records import flatten, name_publicly, record, restore
from ._threads import map_into, map_reduce, map_threads, row_blocks, split_range
from ._warn import Held, holding_warnings, warn

__all__ = [
    "EPS",
    "SMALL",
    "Anderson",
    "Array",
    "Held",
    "Later",
    "NonFiniteError",
    "OnDemand",
    "OnStep",
    "Optimum",
    "add_cross_products",
    "as_real",
    "bfgs_update",
    "check_weights",
    "column_norms",
    "differences",
    "factor_by_panels",
    "factor_in_place",
    "fill_docstring",
    "flatten",
    "fold_rows",
    "holding_warnings",
    "inverse_power_of_two",
    "invert_by_panels",
    "is_flat",
    "kernel",
    "map_into",
    "map_reduce",
    "map_threads",
    "maximize",
    "maximize_by_newton",
    "may_wait",
    "name_publicly",
    "natural_axes",
    "nonzero",
    "norm",
    "progress",
    "record",
    "remember_last",
    "require_memory",
    "restore",
    "rounding_level",
    "row_blocks",
    "serial_blas",
    "split_range",
    "warn",
]
