"""Iterative refinement with residuals and gradients in double-double arithmetic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime import (
    EPS,
    SMALL,
    Array,
    check_weights,
    column_norms,
    inverse_power_of_two,
    map_reduce,
    nonzero,
    row_blocks,
)
from ._solve import LeastSquaresSolution
from ._sparse import SparseRows
from ._summary import RowSummary

_MAX_STEPS = 10
_SPLITTER = 2.0**27 + 1


@dataclass(frozen=True)
class GradientPass:
    """One pass over rows at fixed parameters. Results of several passes add by `add_exactly`."""

    params: Array
    shift: Array
    intercept: bool
    units: Array  # a power of two for each target's residuals, against overflow
    weight_unit: float

    def __call__(self, X: Array, Y: Array, weights: Array | None) -> Array:
        if 0 < len(X) * (X.shape[1] + 2) * Y.shape[1] <= SMALL // 4:
            sums = self._in_numpy(X, Y, weights)
            if np.isfinite(sums).all():
                return sums
        if isinstance(X, SparseRows) and X.is_worth_keeping:
            return self._of_nonzeros(X.csr, Y, weights)
        return self._compiled(X, Y, weights)

    def _in_numpy(self, X: Array, Y: Array, weights: Array | None) -> Array:
        w = (np.ones(len(X)) if weights is None else weights) * self.weight_unit
        params = np.zeros((len(self.shift) + 1, Y.shape[1]))
        params[int(not self.intercept) :] = self.params
        sums = np.empty((2, len(self.shift) + 2, Y.shape[1]))
        for t, unit in enumerate(self.units):
            sums[:, :, t] = _small_gradient(X[:], Y[:, t], w, params[:, t], self.shift, unit)
        return sums

    def _compiled(self, X: Array, Y: Array, weights: Array | None) -> Array:
        from ._double_double import accumulate_gradient

        coefs = np.ascontiguousarray(self.params[int(self.intercept) :].T)

        def run(rows: slice) -> Array:
            block = _frozen(X[rows])
            w = np.ones(len(block)) if weights is None else weights[rows]
            w, shift = w * self.weight_unit, _frozen(self.shift)
            out = np.empty((len(coefs), 2, len(shift) + 2))
            for t, coef in enumerate(coefs):
                level = self.params[0, t] if self.intercept else 0.0
                y = _frozen(Y[rows, t])
                accumulate_gradient(block, y, w, level, _frozen(coef), shift, self.units[t], out[t])
            return out.transpose(1, 2, 0)

        return map_reduce(run, row_blocks(*X.shape), add_exactly)

    def _of_nonzeros(self, X: Any, Y: Array, weights: Array | None) -> Array:
        from ._double_double import accumulate_sparse_gradient

        coefs, shift = self.params[int(self.intercept) :].T, _frozen(self.shift)

        def run(rows: slice) -> Array:
            entries = X.indptr[rows.start : rows.stop + 1], X.indices, X.data
            w = np.ones(rows.stop - rows.start) if weights is None else weights[rows]
            w, out = w * self.weight_unit, np.empty((len(coefs), 2, len(shift) + 2))
            for t, (coef, unit) in enumerate(zip(coefs, self.units)):
                level, y = self.params[0, t] if self.intercept else 0.0, _frozen(Y[rows, t])
                accumulate_sparse_gradient(
                    *entries, y, w, level, _frozen(coef), shift, unit, out[t]
                )
            return out.transpose(1, 2, 0)

        return map_reduce(run, row_blocks(X.shape[0], X.nnz // X.shape[0] + 1), add_exactly)


def _frozen(values: Array) -> Array:
    """One type, layout and write flag for every input, so that the kernel compiles once."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def add_exactly(first: Array, second: Array) -> Array:
    """Sum of two (high, low) pairs."""
    total = first[0] + second[0]
    part = total - first[0]
    error = (first[0] - (total - part)) + (second[0] - part)
    return np.array([total, error + first[1] + second[1]])


def refine_solution(
    solution: LeastSquaresSolution,
    summary: RowSummary,
    X: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
) -> LeastSquaresSolution:
    """Remove the rounding errors of a solution, by further passes over the rows.

    Each pass forms the residual r and X'Wr in double-double arithmetic. Both are needed: when the
    residual is large, X'Wr in working precision is all rounding error.

    Parameters
    ----------
    solution : LeastSquaresSolution
    summary : RowSummary
        The summary that was solved.
    X, y, weights : array-like
        The rows that were summarized.

    Returns
    -------
    LeastSquaresSolution

    Examples
    --------
    >>> import numpy as np
    >>> from skls.linalg import refine_solution, solve_summary, summarize_rows
    >>> X = np.arange(21)[:, None] ** [1, 2, 3, 4, 5]
    >>> y = 1 + X.sum(axis=1)
    >>> summary = summarize_rows(X, y)
    >>> refine_solution(solve_summary(summary), summary, X, y).params.ravel().tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    rows, Y = np.asarray(X), np.asarray(y)
    Y = Y[:, None] if Y.ndim == 1 else Y
    checked = None if weights is None else check_weights(weights, len(rows))
    count = len(rows) if checked is None else np.count_nonzero(checked)
    expected = (summary.n_rows, (len(Y), summary.n_features), (len(rows), summary.n_targets))
    if (count, rows.shape, Y.shape) != expected:
        raise ValueError("X, y and weights must be the rows that the summary was made from.")
    return refine(solution, summary, lambda work: work(rows, Y, checked))


def refine(
    solution: LeastSquaresSolution, summary: RowSummary, run: Callable[[GradientPass], Array]
) -> LeastSquaresSolution:
    """`refine_solution`, where `run` takes a pass over all the rows, wherever they are."""
    design, params = solution._design, solution.params
    weight_unit = float(inverse_power_of_two(summary.sum_weights**0.5)) ** 2
    totals = np.hypot(
        column_norms(summary.triangle[:, len(params) :]) * weight_unit**0.5,
        summary.shift[summary.n_features :] * EPS,
    )
    units = inverse_power_of_two(totals)
    basis = design.basis / weight_unit**0.5
    # Below this rate of convergence, one more pass could not change a digit.
    rate = min(1.0, 100 * solution.error_estimate)
    squares, previous, before = np.zeros(len(units)), np.full(len(units), np.inf), params
    active = np.ones(len(units), dtype=bool)
    for _ in range(_MAX_STEPS):
        sums = run(GradientPass(params, design.shift, design.intercept, units, weight_unit))
        sums = sums[0] + sums[1]
        if not np.isfinite(sums).all():
            raise ValueError("The residuals overflow float64, or the rows are not finite.")
        step = basis.T @ sums[int(not design.intercept) : -1]
        size = column_norms(step)
        change = design.parameters(step / weight_unit**0.5) / units
        # A step that grows far beyond rounding shows divergence: go back, and stop.
        diverging = active & (size > 4 * previous) & (size**2 > 1e-3 * sums[-1])
        active &= ~diverging
        squares = np.where(active, np.maximum(sums[-1] - size**2, 0), squares)
        params, before = np.where(diverging, before, params + change * active), params
        settled = (rate * np.abs(change) <= EPS / 4 * np.abs(params)).all(axis=0)
        settled &= size**2 <= 0.5 * sums[-1]  # else `squares` is itself mostly rounding
        active &= ~settled & (size < previous)
        previous = size
        if not active.any():
            break
    norms = np.sqrt(squares) / units / weight_unit**0.5
    root = _with_norms(solution.residual_root, norms * (summary.n_rows > design.rank))
    error = max(EPS, min(solution.error_estimate, solution.error_estimate**2))
    return LeastSquaresSolution(params, root, error, design)


def _with_norms(root: Array, norms: Array) -> Array:
    """`root` with its columns stretched to `norms`; a column of zeros gets its own direction."""
    old = column_norms(root)
    if len(root) == len(old) and old.all():
        return root / old * norms
    square = np.diag(np.where(old > 0, 0.0, norms))
    square[: len(root)] += root / nonzero(old) * norms
    return square


def _small_gradient(
    X: Array, y: Array, weights: Array, params: Array, shift: Array, unit: float
) -> Array:
    """With r = unit (y - [1 X] params): the high and low parts of [1'Wr, (X - shift)'Wr, r'Wr].

    It is `accumulate_gradient` in whole arrays, which spares a small fit the start of numba.
    Entries above 1e300 cannot be split, and give NaN.
    """
    columns = np.empty((X.shape[1] + 2, len(X)))
    columns[0], columns[1:-1], columns[-1] = 1.0, X.T, y
    with np.errstate(all="ignore"):
        factors = np.full((len(columns), 1), unit)
        factors[:-1, 0] *= -params
        terms, errors = _product(columns, factors)
        high, low = _sum(terms, errors)
        r = high + low
        r_rest = _sum_error(high, low, r)
        weighted, rest = _product(weights, r)
        rest += weights * r_rest
        columns[-1] = r
        terms, errors = _product(columns, weighted)
        errors += columns * rest
        high, low = _sum(terms.T, errors.T)
        out, total, total_rest = np.array([high, low]), float(high[0]), float(low[0])
        moved, errors = _product(shift, -total)
        out[0, 1:-1] += moved
        out[1, 1:-1] += _sum_error(high[1:-1], moved, out[0, 1:-1]) + (errors - shift * total_rest)
    return out


def _halves(values: Any) -> tuple[Any, Any]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    large = values * _SPLITTER
    high = large - (large - values)
    return high, values - high


def _product(a: Array, b: Array | float) -> tuple[Array, Array]:
    """Dekker's product: a b rounded, and exactly what the rounding lost."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    return product, (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low


def _sum_error(a: Array, b: Array, total: Array) -> Array:
    """Knuth's formula for exactly what `total = a + b` lost."""
    part = total - a
    return (a - (total - part)) + (b - part)


def _sum(terms: Array, errors: Array) -> tuple[Array, Array]:
    """The high and the low part of the sum of `terms + errors` along the first axis."""
    running = terms.cumsum(axis=0)
    errors[1:] += _sum_error(running[:-1], terms[1:], running[1:])
    return running[-1], errors.sum(axis=0)
