"""First-order autoregressive correlation, in continuous time."""

import math
import statistics
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._runtime import Array, warn
from ...exceptions import InferenceWarning
from .._base import check_number
from .._correlation import Correlation
from .._layout import Layout
from .._slopes import CorrelationSlopes, diagonal_form, row_dots
from ._state_space import smooth


class AR1(Correlation):
    """Correlation `rho ** abs(time gap)` between rows of a group.

    Gaps, uneven times and any row order are exact. Without a time column, the order of the rows
    within a group is time.

    Parameters
    ----------
    rho : float, optional
        Correlation at one unit of time; None estimates it. It can be negative only if all gaps
        are whole numbers, and is estimated so only if some are odd.

    Examples
    --------
    >>> from skls.covariance import AR1
    >>> AR1(0.5).matrix([0, 1, 3])[0].round(12)
    array([1.   , 0.5  , 0.125])
    """

    def __init__(self, rho: float | None = None) -> None:
        self.rho = rho

    def starts(self, layout: Layout) -> list[Array]:
        gaps = layout.distinct_gaps
        if self.rho is not None:
            check_number(self, "rho", -1, 1)
            if self.rho < 0 and (gaps % 1).any():
                raise ValueError("A negative rho in AR1 needs times that are whole units apart.")
            return [np.zeros(0)]
        if not gaps.size:
            raise ValueError("AR1 cannot be estimated: no group has more than one row.")
        # Correlations at the shortest gap that are moderate at the shortest and the median one.
        spans = {1.0, statistics.median(gaps.tolist()) / float(gaps[0])}
        decays = np.array([-math.log(rho) / s for s in sorted(spans) for rho in (0.1, 0.5, 0.9)])
        if _has_sign(gaps):
            thetas = -0.5 * np.log(np.tanh(decays / 2))
            return [np.array([theta]) for theta in (*thetas, *-thetas[1::3])]
        return [np.array([theta]) for theta in -np.log(decays)]

    def at(self, theta: Array, layout: Layout) -> Self:
        if self.rho is not None:
            return self._with()
        gaps, value = layout.distinct_gaps, min(max(float(theta[0]), -40.0), 40.0)
        if _has_sign(gaps):  # tanh(theta) is the correlation at the shortest gap
            sign, decay = np.sign(value), np.log1p(2 / np.expm1(max(2 * abs(value), 1e-300)))
        else:
            sign, decay = 1.0, np.exp(-value)
        # In awkward units of time rho rounds to zero or one, so its logarithm is kept too.
        rate = float(decay / gaps[0])
        rho = float(sign * np.exp(-rate))
        return self._with(rho=rho, _rate=(rho, rate))

    def matrix(self, times: Array) -> Array:
        return self._step(np.abs(np.subtract.outer(times, times)).astype(float))[0]

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        carried, fresh = self._step(layout.gaps)
        white = np.array(rows, dtype=np.float64)
        white[1:] -= carried[1:, None] * rows[:-1]
        white /= fresh[:, None]
        return white, 2 * float(np.log(fresh).sum())

    def _as_markov(self) -> Self | None:
        return self if self._is_unmodified() else None

    def _has_cheap_slopes(self) -> bool:
        return self._is_unmodified()

    def _slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes:
        return MarkovSlopes(*self._step_slopes(theta, layout, layout.gaps))

    def _step_slopes(self, theta: Array, layout: Layout, gaps: Array) -> tuple[Array, Array, Array]:
        """`_step` for some of the layout's gaps, and the slopes of what is carried.

        Over p shortest gaps, tanh(theta)^p is carried, or without a sign exp(-p exp(-theta)).
        """
        carried, fresh = self.at(theta, layout)._step(gaps)
        slopes = np.zeros((len(theta), len(gaps)))
        if theta.size and abs(theta[0]) <= 40:
            value, later = theta[0], np.isfinite(gaps)
            spans = gaps[later] / layout.distinct_gaps[0]
            if _has_sign(layout.distinct_gaps):
                slope = spans * np.tanh(abs(value)) ** (spans - 1) / np.cosh(value) ** 2
                if value < 0:
                    slope[gaps[later] % 2 == 0] *= -1
            else:
                slope = carried[later] * spans * np.exp(-value)
            slopes[0, later] = slope
        return carried, fresh, slopes

    def _condition_directly(
        self, layout: Layout, columns: Array, groups: Array, places: Array
    ) -> tuple[Array, Array] | None:
        if not self._has_own_slopes():
            return None
        return smooth(self._transitions, layout, columns, groups, places)

    def _transitions(self, gaps: Array) -> tuple[Array, Array]:
        """Of a fitted copy: the arrays of `Steps`, for these gaps and then an infinite one."""
        carried, fresh = self._step(np.r_[gaps, np.inf])
        if self.rho is not None and self.rho < 0 and (gaps % 1).any():
            raise ValueError(
                "A negative rho in AR1 needs times that are whole units apart, in new rows too. "
                "Round time_column, or use prediction='marginal'."
            )
        return carried.reshape(-1, 1, 1, 1), fresh.reshape(-1, 1, 1, 1) ** 2

    def _warn_at_bound(self, layout: Layout) -> None:
        """Zero is a bound too, at times that allow no negative rho."""
        gaps = layout.distinct_gaps
        if not _has_sign(gaps) and self._step(gaps[:1])[0][0] < 1e-6:
            warn(
                "The estimated AR1 correlation stopped at zero, and the data may call for a "
                "negative one. That needs times that are whole numbers with some odd gap: divide "
                "the times by their step, or leave the correlation out.",
                InferenceWarning,
            )
        super()._warn_at_bound(layout)

    def _least_eigenvalue(self, layout: Layout) -> float:
        """Of two rows a typical gap apart: one pair of close times puts rho at no bound."""
        gaps = layout.distinct_gaps
        return 1 - abs(float(self._step(gaps[[(len(gaps) - 1) // 2]])[0][0]))

    def _step(self, gaps: Array) -> tuple[Array, Array]:
        """The share of an error that is carried over each gap, and the deviation of the rest."""
        if self.rho is None:
            raise ValueError("rho is None; use the fitted copy, the model's correlation_.")
        rho, rate = getattr(self, "_rate", (None, 0.0))
        if rho != self.rho:
            rate = -np.log(max(abs(self.rho), 1e-320)) if self.rho else 1e300
        with np.errstate(over="ignore"):
            decay = rate * gaps
        carried = np.exp(-decay)
        if self.rho < 0:
            carried[np.where(np.isinf(gaps), 0, gaps) % 2 == 1] *= -1
        return carried, np.sqrt(-np.expm1(-2 * np.minimum(decay, 1e3)))


def _has_sign(gaps: Array) -> bool:
    """Whether a negative rho is defined, and differs from the positive one."""
    if len(gaps) == 1:
        return float(gaps[0]) % 2 == 1
    return not (gaps % 1).any() and bool((gaps % 2).any())


class MarkovSlopes(CorrelationSlopes):
    """For errors x_t = carried_t x_(t-1) + fresh_t e_t of unit variance, so that V is bidiagonal.

    T = 2 diag(d log fresh) + N + N', where (N e)_t = (d carried_t / fresh_t) x_(t-1). `slopes`
    holds d carried, of shape (m, n). It and `carried` are zero at each group's first row.
    """

    def __init__(self, carried: Array, fresh: Array, slopes: Array) -> None:
        self._fresh, self._ratio, self._lagged = fresh, carried / fresh, slopes / fresh
        self._log_fresh = -self._ratio * self._lagged
        self._band = np.asfortranarray([1 / fresh, np.r_[-self._ratio[1:], 0]])
        self.traces = 2 * self._log_fresh.sum(axis=1)

    def apply(self, rows: Array) -> Array:
        applied = 2 * self._log_fresh[:, :, None] * rows
        for result, lagged in zip(applied, self._lagged[:, 1:, None]):
            result[1:] += lagged * self.colour(rows)[:-1]
            following = np.zeros(rows.shape)
            following[:-1] = lagged * rows[1:]
            result += self.colour(following, transpose=True)
        return applied

    def information(self) -> Array:
        return 4 * self._log_fresh @ self._log_fresh.T + 2 * self._lagged @ self._lagged.T

    def whiten(self, rows: Array, transpose: bool = False) -> Array:
        white = rows / self._fresh[:, None]
        if transpose:
            white[:-1] -= self._ratio[1:, None] * rows[1:]
        else:
            white[1:] -= self._ratio[1:, None] * rows[:-1]
        return white

    def colour(self, rows: Array, transpose: bool = False) -> Array:
        if not rows.size:
            return np.zeros(rows.shape)
        return lapack.dtbtrs(self._band, rows, uplo="L", trans="T" if transpose else "N")[0]

    def diagonals(self) -> Array:
        return self._log_fresh + np.roll(self._log_fresh, -1, axis=1)

    def hadamard_form(self, columns: sparse.csr_array) -> Array:
        """g' (C * C^-1) g = g'g + the sum of ((g_t - g_(t-1)) carried_t / fresh_t)^2."""
        steps = sparse.diags_array(self._ratio[1:]) @ (columns[1:] - columns[:-1])
        return (columns.T @ columns + steps.T @ steps).toarray()

    def variance_gram(self, columns: sparse.csr_array, solved: Array, coloured: Array) -> Array:
        """C^-1 is tridiagonal. C is summed lag by lag, if it fades within few lags a column."""
        carried = self._ratio * self._fresh
        inverse = 1 / self._fresh**2 + np.r_[self._ratio[1:] ** 2, 0]
        diagonal = row_dots(solved, solved) + inverse * row_dots(coloured, coloured)
        beside = -(self._ratio / self._fresh)[1:] * row_dots(coloured[1:], coloured[:-1])
        half = columns[1:].T @ (sparse.diags_array(beside) @ columns[:-1])
        correlations, most_lags = carried[1:], 2 * columns.shape[1]
        for lag in range(1, most_lags):
            if np.abs(correlations).max(initial=0) < 1e-12:
                return diagonal_form(columns, diagonal) + (half + half.T).toarray()
            entries = correlations * row_dots(solved[lag:], solved[:-lag])
            half += columns[lag:].T @ (sparse.diags_array(entries) @ columns[:-lag])
            correlations = correlations[:-1] * carried[lag + 1 :]
        return super().variance_gram(columns, solved, coloured)
