"""Fits with an estimated covariance: the coefficients and sigma are profiled out."""

import numpy as np

from .._runtime import Array, OnStep, Optimum, differences, maximize, remember_last
from ..covariance import AR1
from ..covariance._internal import ErrorModel
from ..inference._internal import profiled_loglik
from ..linalg import RowSummary, solve_summary
from ..linalg._internal import (
    BlockFit,
    Tally,
    estimate_from_triangle,
    fits_exactly,
    shifted_triangle,
    solved_design,
    summarize_parts,
    triangle_of,
    upper_triangle,
)

_MAX_GAPS = 8  # distinct time gaps for which summaries of lagged rows pay off


class _AllRows:
    """The sorted rows `[1 X y]`, whitened afresh for each parameter value."""

    def __init__(self, X: Array, Y: Array, errors: ErrorModel, intercept: bool) -> None:
        self.errors = errors
        self.summary = summarize_parts([X, Y], None, intercept, 1, "householder")
        self.rows = np.column_stack([np.ones((len(X), int(intercept))), X, Y])
        self.rows[:, int(intercept) :] -= self.summary.shift

    def transform(self, matrix: Array) -> None:
        self.rows = self.rows @ matrix

    def whitened(self, theta: Array) -> tuple[Array, float]:
        rows, log_det = self.errors.whiten(theta, self.rows)
        return triangle_of(rows), log_det


class _LaggedRows:
    """Under AR1 a whitened row is a combination of two rows that depends only on their gap.

    So one summary of the rows beside their predecessors, for each gap, serves every rho.
    """

    def __init__(self, X: Array, Y: Array, errors: ErrorModel, intercept: bool) -> None:
        self.errors, layout = errors, errors.layout
        heads = summarize_parts([X[layout.starts], Y[layout.starts]], None, intercept, 1)
        pairs = []
        for gap in layout.distinct_gaps:
            alone = len(layout.starts) == len(layout.distinct_gaps) == 1
            chosen = None if alone else (layout.gaps[1:] == gap).astype(np.float64)
            pairs.append(summarize_parts([X[1:], Y[1:], X[:-1], Y[:-1]], chosen, intercept, 0))
        k = len(heads.shift)
        shift = max([heads, *pairs], key=lambda summary: summary.n_rows).shift[:k]
        triangles = [shifted_triangle(pair, np.r_[shift, shift]) for pair in pairs]
        now, before = (
            np.arange(intercept + k),
            np.r_[: int(intercept), intercept + k : intercept + 2 * k],
        )
        self.rows = np.vstack([shifted_triangle(heads, shift)] + [t[:, now] for t in triangles])
        self.previous = np.vstack([0 * heads.triangle] + [t[:, before] for t in triangles])
        self.gaps = np.r_[np.inf, layout.distinct_gaps]
        self.counts = np.array([summary.n_rows for summary in (heads, *pairs)])
        self.heights = [len(summary.triangle) for summary in (heads, *pairs)]
        n, triangle = len(X), upper_triangle(self.rows)
        self.summary = RowSummary(triangle, shift, intercept, 1, n, n, 0.0, "householder")

    def transform(self, matrix: Array) -> None:
        self.rows, self.previous = self.rows @ matrix, self.previous @ matrix

    def whitened(self, theta: Array) -> tuple[Array, float]:
        structure = self.errors.at(theta).correlation
        assert isinstance(structure, AR1)
        steps = np.array(structure._step(self.gaps))
        carried, fresh = np.repeat(steps, self.heights, axis=1)[:, :, None]
        rows = (self.rows - carried * self.previous) / fresh
        return upper_triangle(rows), 2 * float(self.counts @ np.log(steps[1]))


class Profile:
    """The likelihood as a function of the structures' parameters alone."""

    def __init__(self, X: Array, Y: Array, errors: ErrorModel, intercept: bool, reml: bool) -> None:
        lagged = (
            type(errors.correlation) is AR1
            and errors.is_homoscedastic
            and len(errors.layout.distinct_gaps) <= _MAX_GAPS
        )
        data = _LaggedRows if lagged else _AllRows
        self.data = data(X[errors.order], Y[errors.order], errors, intercept)
        self.errors, self.reml, summary = errors, reml, self.data.summary
        ordinary = solve_summary(summary)
        self.design = design = solved_design(ordinary)
        if errors.size and (fits_exactly(summary, ordinary) or summary.n_rows - design.rank < 2):
            raise ValueError(
                "The covariance cannot be estimated: the regressors fit y exactly, or leave fewer "
                "than two residual degrees of freedom."
            )
        # Orthonormal columns and ordinary residuals keep every whitened triangle well scaled.
        self.ordinary = design.frame.T @ summary.triangle[:, -1]
        self.unit = float(ordinary.residual_norm[0]) or 1.0
        matrix = np.zeros((len(design.basis) + 1, design.rank + 1))
        matrix[:-1, :-1] = design.basis
        matrix[:, -1] = np.r_[-design.basis @ self.ordinary, 1] / self.unit
        self.data.transform(matrix)
        self.count = summary.n_rows - design.rank if reml else summary.n_rows

    def loglik(self, theta: Array) -> float:
        """Up to a constant."""
        try:
            triangle, log_det = self.data.whitened(theta)
        except np.linalg.LinAlgError:
            return -np.inf
        pivots = np.abs(triangle.diagonal())
        if self.reml:
            log_det += 2 * np.log(pivots[:-1]).sum()
        return float(profiled_loglik(pivots[-1] * self.count**0.5, self.count, log_det))

    def maximize(self, tol: float, max_iter: int, on_step: OnStep) -> Optimum:
        """Search from the best of the structures' starting values."""
        if not self.errors.size:
            return Optimum(np.zeros(0), np.nan, 1, True)

        @remember_last
        def local(theta: Array) -> tuple[float, Array, Array]:
            value = self.loglik(theta)
            return value, *differences(self.loglik, theta, value)

        start = max(self.errors.starts(), key=self.loglik)
        return maximize(
            lambda theta: local(theta)[:2], lambda theta: np.diag(local(theta)[2]),
            start, tol, max_iter, on_step,
        )  # fmt: skip

    def fit(self, theta: Array) -> BlockFit:
        """The estimate for these parameters."""
        triangle, log_det = self.data.whitened(theta)
        estimate, n = estimate_from_triangle(triangle), self.data.summary.n_rows
        estimate = estimate._replace(values=self.ordinary + self.unit * estimate.values)
        tally = Tally(n, n, log_det, self.unit * estimate.residual_norm)
        return BlockFit(self.design, self.data.summary, estimate, tally, "cholesky")
