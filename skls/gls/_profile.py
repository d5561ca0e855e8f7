"""The likelihood of the structures' parameters, with the coefficients and sigma profiled out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._runtime import (
    Array,
    OnStep,
    Optimum,
    differences,
    maximize,
    maximize_by_newton,
    remember_last,
)
from ..covariance._internal import ErrorModel, Slopes, VisitCovariance
from ..inference._internal import profiled_loglik
from ..linalg import solve_summary
from ..linalg._internal import (
    BlockFit,
    Tally,
    estimate_from_triangle,
    fits_exactly,
    solved_design,
    summarize_parts,
    triangle_of,
)
from ._lagged import LaggedRows, LaggedSlopes

_MAX_GAPS = 8  # distinct time gaps for which summaries of lagged rows pay off
_APART = 0.5  # the least share of a column's square that the earlier columns leave


@dataclass
class Local:
    """At one theta: the whitened `[X y]` is `rows = frame @ triangle`, which `slopes` act on."""

    theta: Array
    triangle: Array
    log_det: float
    rows: Array
    slopes: Slopes | LaggedSlopes

    @cached_property
    def frame(self) -> Array:
        return self.rows @ lapack.dtrtri(self.triangle)[0]

    def scaled_frame(self, scales: Array) -> Array:
        """The frame's columns times the scales, without those of scale zero."""
        return self.rows @ (lapack.dtrtri(self.triangle)[0] * scales)[:, scales != 0]


def _triangle(rows: Array) -> Array:
    """By Cholesky if whitening has left the columns so far apart that it loses no digit."""
    products = rows.T @ rows
    triangle, failed = lapack.dpotrf(products)
    if failed or not (triangle.diagonal() ** 2 > _APART * products.diagonal()).all():
        return triangle_of(rows)
    return triangle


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
        return _triangle(rows), log_det

    def linearize(self, theta: Array) -> tuple[Array, float, Array, Slopes]:
        rows, log_det, slopes = self.errors.linearize(theta, self.rows)
        return _triangle(rows), log_det, rows, slopes


class _PatternRows(_AllRows):
    """Groups with the same visits share their covariance, so each pattern is reduced once."""

    def __init__(
        self, X: Array, Y: Array, errors: ErrorModel, intercept: bool, visits: VisitCovariance
    ) -> None:
        super().__init__(X, Y, errors, intercept)
        self.visits = visits

    def transform(self, matrix: Array) -> None:
        self.rows = self.visits.reduce(self.rows @ matrix)

    def whitened(self, theta: Array) -> tuple[Array, float]:
        rows, log_det = self.visits.whiten(theta, self.rows)
        return triangle_of(rows), log_det

    def linearize(self, theta: Array) -> tuple[Array, float, Array, Slopes]:
        rows, log_det, slopes = self.visits.linearize(theta, self.rows)
        return triangle_of(rows), log_det, rows, slopes


def _reduced_rows(X: Array, Y: Array, errors: ErrorModel, intercept: bool) -> _AllRows | LaggedRows:
    """The smallest form of the sorted rows that the structures allow."""
    correlation, layout = errors.correlation, errors.layout
    markov = None if correlation is None else correlation._as_markov()
    if markov is not None and errors.is_homoscedastic and len(layout.distinct_gaps) <= _MAX_GAPS:
        return LaggedRows(X, Y, markov, layout, intercept)
    visits = VisitCovariance.of(errors)
    if visits is None:
        return _AllRows(X, Y, errors, intercept)
    return _PatternRows(X, Y, errors, intercept, visits)


class Profile:
    """The likelihood as a function of the structures' parameters alone."""

    def __init__(self, X: Array, Y: Array, errors: ErrorModel, intercept: bool, reml: bool) -> None:
        self.data = _reduced_rows(X[errors.order], Y[errors.order], errors, intercept)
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
        matrix[:, -1] = np.append(-design.basis @ self.ordinary, 1) / self.unit
        self.data.transform(matrix)
        self.X = X
        self._last: Local | None = None
        self.count = summary.n_rows - design.rank if reml else summary.n_rows
        self._weights = np.array([float(reml)] * design.rank + [self.count])  # of the log pivots

    def local(self, theta: Array) -> Local:
        """The score, the information and the estimate are asked for at one point in turn."""
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = Local(theta.copy(), *self.data.linearize(theta))
        return self._last

    def loglik(self, theta: Array) -> float:
        """Up to a constant."""
        try:
            return self._loglik(*self.data.whitened(theta))
        except np.linalg.LinAlgError:
            return -np.inf

    def _loglik(self, triangle: Array, log_det: float) -> float:
        pivots = np.abs(triangle.diagonal())
        if self.reml:
            log_det += 2 * np.log(pivots[:-1]).sum()
        return float(profiled_loglik(pivots[-1] * self.count**0.5, self.count, log_det))

    def maximize(self, tol: float, max_iter: int, on_step: OnStep) -> Optimum:
        """Search from the best of the structures' starting values."""
        if not self.errors.size:
            return Optimum(np.zeros(0), np.nan, 1, True)
        steps = self.data.even_steps(self._weights) if isinstance(self.data, LaggedRows) else None
        found = None if steps is None else steps.maximize(tol, max_iter, on_step)
        if found is not None:
            return found
        self.errors.survey(self.data.rows)
        optimum = self.errors.search(
            self.loglik, lambda start: self._climb(start, tol, max_iter, on_step)
        )
        if self.errors.has_kinks:  # the last climb may have held a parameter, and its slope
            self._last = None
        return optimum

    def _climb(self, start: Array, tol: float, max_iter: int, on_step: OnStep) -> Optimum:
        if not self.errors.has_analytic_slopes:
            return self._climb_by_differences(start, tol, max_iter, on_step)
        objective = remember_last(self._value_and_score)

        def curvature(theta: Array) -> Array:
            return self._information(theta, objective(theta)[1])

        arguments, is_near = (start, tol, max_iter, on_step), self.errors.starts_near
        if is_near or self.errors.suits_scoring:
            return maximize_by_newton(objective, curvature, *arguments, secants=is_near)
        return maximize(objective, curvature, *arguments)

    def _climb_by_differences(
        self, start: Array, tol: float, max_iter: int, on_step: OnStep
    ) -> Optimum:
        @remember_last
        def derivatives(theta: Array) -> tuple[float, Array, Array]:
            value = self.loglik(theta)
            return value, *differences(self.loglik, theta, value)

        def curvature(theta: Array) -> Array:
            return np.diag(derivatives(theta)[2])

        return maximize(lambda x: derivatives(x)[:2], curvature, start, tol, max_iter, on_step)

    def _value_and_score(self, theta: Array) -> tuple[float, Array]:
        """For the frame [F e], twice the score is count e'S e - tr S, plus tr F'S F under REML."""
        try:
            local = self.local(theta)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(theta))
        if isinstance(local.slopes, Slopes):
            scaled = local.scaled_frame(np.sqrt(self._weights))
            score = local.slopes.forms(scaled, scaled)
        else:
            score = local.slopes.diagonal(local.frame) @ self._weights
        return self._loglik(local.triangle, local.log_det), (score - local.slopes.traces) / 2

    def _information(self, theta: Array, score: Array) -> Array:
        """The expected information with sigma profiled out, as the search's curvature.

        Towards a bound at infinite theta it fades like the score's square, but the true curvature
        like the score. Adding that lets the search end there, and vanishes at any other maximum.
        """
        slopes, n = self.local(theta).slopes, self.data.summary.n_rows
        expected = (slopes.information() - np.outer(slopes.traces, slopes.traces) / n) / 2
        return expected + np.diag(np.abs(score))

    def on_all_rows(self, theta: Array) -> tuple[Array, Slopes]:
        """The frame's columns for X with a row for each of the data, and the slopes on those."""
        local = self.local(theta)
        if isinstance(local.slopes, Slopes):
            return local.frame[:, :-1], local.slopes
        X, summary = self.X[self.errors.order], self.data.summary
        rows = np.column_stack([np.ones((len(X), int(summary.intercept))), X - summary.shift[:-1]])
        slopes = self.errors.slopes(theta)
        axes = self.design.basis @ lapack.dtrtri(local.triangle)[0][:-1, :-1]
        return self.errors.whiten(theta, rows @ axes)[0], slopes

    def fit(self, theta: Array) -> BlockFit:
        """The estimate for these parameters."""
        if self.errors.size and self.errors.starts_near:  # the search has just been there
            triangle, log_det = self.local(theta).triangle, self.local(theta).log_det
        else:
            triangle, log_det = self.data.whitened(theta)
        estimate, n = estimate_from_triangle(triangle), self.data.summary.n_rows
        estimate = estimate._replace(values=self.ordinary + self.unit * estimate.values)
        tally = Tally(n, n, log_det, self.unit * estimate.residual_norm)
        return BlockFit(self.design, self.data.summary, estimate, tally, "cholesky")
