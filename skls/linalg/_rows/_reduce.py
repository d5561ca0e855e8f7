"""Passes over the rows: cache-sized blocks, fixed tasks, a fixed order of merging."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime import (
    Array,
    check_weights,
    column_norms,
    map_reduce,
    map_threads,
    require_memory,
    row_blocks,
    serial_blas,
    split_range,
)
from .._factor import Cholesky, Reducer, new_reducer, safe_small_triangle, upper_triangle
from ._pack import Packer
from ._sparse import TOO_WIDE, SparseRows, sparse_triangle
from ._summary import RowSummary

_SMALL_BLOCK, _LARGE_BLOCK, _TASK = 2**15, 2**17, 2**20  # in entries
_MIN_BLOCK_ROWS = 512
_TWO_TASKS = 2**26  # operations, from which a second thread repays its start
_TINY, _NARROW = 2**13, 32  # entries and columns, up to which blocks and scaling do not pay
_FAR = 10  # standard deviations between shift and mean, at which centring costs two digits


def summarize_rows(
    X: ArrayLike,
    y: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    intercept: bool = True,
    method: str = "auto",
) -> RowSummary:
    """Reduce weighted rows to a `RowSummary`, in one threaded pass and without copying X.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Of any real type and memory layout; it may be memory-mapped.
    y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
    weights : array-like of shape (n_samples,), optional
        Non-negative. A row of weight zero is not counted.
    intercept : bool, default=True
        Whether to put a column of ones first, and to shift the others.
    method : {"auto", "cholesky", "gram-schmidt", "gentleman", "householder"}, default="auto"
        ``"auto"`` takes Cholesky if the condition number of `[1 X y]` is below 1000, and
        otherwise makes a second pass with Householder.

    Returns
    -------
    RowSummary

    Examples
    --------
    >>> from skls.linalg import summarize_rows
    >>> summary = summarize_rows([[3.0], [4.0]], intercept=False, method="gentleman")
    >>> summary.triangle
    array([[5.]])
    """
    X = np.asarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must have 2 dimensions, but has shape {X.shape}.")
    Y = np.empty((len(X), 0)) if y is None else np.asarray(y)
    Y = Y[:, None] if Y.ndim == 1 else Y
    if Y.ndim != 2 or len(Y) != len(X):
        raise ValueError(f"y has shape {np.shape(Y)}, but X has {len(X)} rows.")
    if X.dtype.kind not in "biuf" or Y.dtype.kind not in "biuf":
        raise ValueError(f"X and y must hold real numbers, not {X.dtype} and {Y.dtype}.")
    checked = None if weights is None else check_weights(weights, len(X))
    return summarize_parts([X, Y], checked, bool(intercept), Y.shape[1], method)


def summarize_parts(
    parts: Sequence[Array],
    weights: Array | None,
    intercept: bool,
    n_targets: int,
    method: str = "auto",
    safe_only: bool = True,
) -> RowSummary:
    """`summarize_rows` for checked weights, and for any number of arrays side by side.

    With `safe_only=False`, "auto" keeps the cross-products whatever their condition, and the
    caller judges whether they were accurate enough.
    """
    n_rows, sum_weights, sum_logs = count_rows(len(parts[0]), weights)
    n_columns = intercept + sum(part.shape[1] for part in parts)
    if n_rows == 0 or n_columns == 0:
        shift, empty = np.zeros(n_columns - intercept), np.zeros((0, n_columns))
        method = "householder" if method == "auto" else method
        return RowSummary(empty, shift, intercept, n_targets, n_rows, sum_weights, sum_logs, method)
    counts, cautious = (n_targets, n_rows, sum_weights, sum_logs), method == "auto" and safe_only
    is_tiny = n_columns <= min(n_rows, _NARROW) and len(parts[0]) * n_columns <= _TINY
    if method == "auto" and is_tiny:
        triangle, shift = _tiny_triangle(parts, weights, intercept)
        if triangle is not None:
            return RowSummary(triangle, shift, intercept, *counts, "cholesky", cautious=cautious)
    is_sparse = isinstance(parts[0], SparseRows) and parts[0].is_worth_keeping
    if is_sparse and (method == "cholesky" or (method == "auto" and n_rows >= n_columns)):
        triangle, shift, method = sparse_triangle(parts, weights, intercept, n_targets, method)
        return RowSummary(triangle, shift, intercept, *counts, method, cautious=cautious)
    if isinstance(parts[0], SparseRows):  # refused before even the packer's sample is made dense
        require_memory((min(len(parts[0]), n_columns), n_columns), TOO_WIDE, copies=4)
    packer = Packer([part for part in parts if part.shape[1]] or parts, weights, intercept)
    triangle = None
    with serial_blas(32 < n_columns < 1000):
        if method == "auto" and n_rows >= n_columns:
            gram = cast(Cholesky, reduce_blocks(packer, "cholesky", n_targets))
            triangle = gram.safe_triangle() if safe_only else gram.quick_triangle()
        if method == "auto":
            method = "householder" if triangle is None else "cholesky"
        if triangle is None:
            triangle = reduce_blocks(packer, method, n_targets).triangle()
    triangle = packer.unscale(triangle)
    return RowSummary(triangle, packer.shift, intercept, *counts, method, cautious=cautious)


def _tiny_triangle(
    parts: Sequence[Array], weights: Array | None, intercept: bool
) -> tuple[Array | None, Array]:
    """The triangle and the shift. None leaves doubtful rows to the full pass, and its errors."""
    n = len(parts[0])
    columns = np.empty((intercept + sum(part.shape[1] for part in parts), n))
    columns[: int(intercept)], values = 1.0, columns[int(intercept) :]
    np.concatenate([part[:n].T for part in parts], out=values)
    shift = np.zeros(len(values))
    with np.errstate(all="ignore"):
        if intercept:
            shares = np.ones(n) if weights is None else weights
            # Measured from one row, the shift of a constant column is that constant exactly.
            origin = values[:, shares.argmax()]
            shift = origin + (values - origin[:, None]) @ (shares / shares.sum())
            values -= shift[:, None]
        if weights is not None:
            columns *= np.sqrt(weights)
        return safe_small_triangle(columns.T), shift


def triangle_of(rows: Array, method: str = "householder") -> Array:
    """The triangle of finite rows. Many are reduced in threaded blocks, by `method`."""
    if len(rows) < 4096:
        return upper_triangle(rows)
    if method == "auto" and rows.shape[1] <= _NARROW:
        with np.errstate(all="ignore"):
            triangle = safe_small_triangle(rows)
        if triangle is not None:
            return triangle
    return summarize_parts([rows], None, False, 0, method).triangle


def count_rows(n_rows: int, weights: Array | None) -> tuple[int, float, float]:
    """The rows of positive weight: their number, and the sums of their weights and log weights."""
    if weights is None:
        return n_rows, float(n_rows), 0.0
    count, total, logs = 0, 0.0, 0.0
    for rows in split_range(0, n_rows, _LARGE_BLOCK):
        block = weights[rows]
        block = block if block.all() else block[block > 0]
        count, total, logs = count + len(block), total + block.sum(), logs + np.log(block).sum()
    return count, float(total), float(logs)


def reduce_blocks(packer: Packer, method: str, n_targets: int) -> Reducer:
    """The pass itself."""
    n, k = packer.n_rows, packer.n_columns
    # Large blocks save calls, but the buffers must stay small beside X.
    affordable = min(max(n // 128, _SMALL_BLOCK // k), _LARGE_BLOCK // k)
    block_rows = max(affordable, _MIN_BLOCK_ROWS) if n > k else n
    # Merging costs about k rows' worth of work, which tasks of this size make negligible.
    wanted = max(_TASK // k, 32 * _MIN_BLOCK_ROWS)
    task_rows = max(min(wanted, 2**32 // k**2), 8 * k)
    n_tasks = -(-n // task_rows)
    is_worth_sharing = n_tasks > 1 or (n >= 8 * k and n * k**2 > _TWO_TASKS)
    if is_worth_sharing and n_tasks % 2:
        n_tasks += 1

    def run(task: slice) -> Reducer:
        reducer = new_reducer(method, n, k, n_targets)
        by_row = packer.is_row_major if reducer.by_row is None else reducer.by_row
        buffer = np.zeros((min(block_rows, task.stop - task.start), reducer.width))
        for rows in split_range(task.start, task.stop, block_rows):
            weights = packer.block_weights(rows)
            factors = np.sign(weights) if reducer.root_free else np.sqrt(weights)
            reducer.add(packer.pack(rows, factors, buffer, by_row), weights)
        return reducer

    return map_reduce(run, split_range(0, n, -(-n // n_tasks)), lambda a, b: a.absorb(b))


@dataclass(frozen=True)
class CrossProducts:
    """Of a subset of rows, under a shift that all subsets share, so that they merge by addition.

    That is faster than merging triangles. They are what the Cholesky pass holds before it factors.
    """

    packer: Packer
    gram: Cholesky
    counts: Array  # rows, weights and log weights

    @classmethod
    def of(cls, whole: Packer, parts: Sequence[Array], weights: Array) -> "CrossProducts":
        """Of some of the rows that `whole` reads, which has an intercept. Y is the last part."""
        packer, n_targets = copy.copy(whole), parts[-1].shape[1]
        packer.parts, packer.weights, packer.n_rows = parts, weights, len(weights)
        if len(weights):
            gram = cast(Cholesky, reduce_blocks(packer, "cholesky", n_targets))
        else:
            gram = Cholesky(whole.n_columns, n_targets)
        return cls(whole, gram, np.array(count_rows(len(weights), weights)))

    def merge(self, other: "CrossProducts") -> "CrossProducts":
        """Of the rows of both."""
        gram = copy.deepcopy(self.gram).absorb(other.gram)
        return CrossProducts(self.packer, gram, self.counts + other.counts)

    def summary(self) -> RowSummary | None:
        """The triangle, or None if these rows lie too far from the shift to keep their digits."""
        triangle = self.gram.quick_triangle()
        if (np.abs(triangle[0, 1:]) > _FAR * column_norms(triangle[1:, 1:])).any():
            return None
        packer, (n_rows, *sums) = self.packer, self.counts.tolist()
        counts = packer.parts[-1].shape[1], int(n_rows), sums[0], sums[1]
        return RowSummary(packer.unscale(triangle), packer.shift, True, *counts, "householder")


def multiply_rows(
    X: Array, matrix: Array, shift: Array | None = None, offset: Array | float = 0.0
) -> Array:
    """`(X - shift) @ matrix + offset` in float64, without a converted copy of all of X."""
    if isinstance(X, SparseRows) and shift is None:
        return X.csr @ matrix + offset
    result = np.empty((len(X), matrix.shape[1]))

    def run(rows: slice) -> None:
        np.matmul(X[rows] if shift is None else X[rows] - shift, matrix, out=result[rows])
        result[rows] += offset

    map_threads(run, row_blocks(*X.shape))
    return result
