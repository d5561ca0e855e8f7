"""Generalized least squares for one block of rows, and the merging of independent blocks."""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime import EPS, Array, column_norms, norm, record
from .._factor import thin_svd
from .._rows import Design, RowSummary, summarize_parts, triangle_of
from ._noise import NoiseFactor
from ._paige import Estimate, solve_by_rotations, solve_by_whitening

#: Up to this condition number of the factor, whitening is as accurate as Paige's method.
_SAFE_WHITENING = 1e4
_SD_STEP = 1e3  # standard deviations this far apart can share a triangle
#: Beside the rows that complete the rank, a smaller deviation is as good as zero for the estimate,
#: but would turn its row's rounding errors into information.
_LEAST_SD = 1e-10


class InconsistentModelError(ValueError):
    """The covariance is singular, and the data contradict the relations that it makes exact."""


@record("gls_tally")
@dataclass(frozen=True)
class Tally:
    """What adds up over independent blocks."""

    n_rows: int = 0
    n_noisy: int = 0  # the covariance's rank
    log_det: float = 0.0
    residual_norm: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_rows + other.n_rows,
            self.n_noisy + other.n_noisy,
            self.log_det + other.log_det,
            float(np.hypot(self.residual_norm, other.residual_norm)),
        )


@record("gls_evidence")
@dataclass(frozen=True)
class Evidence:
    """A few rows with independent errors that say all that the original rows said."""

    rows: Array  # combinations of [1 X y] less `shift`
    sd: Array
    shift: Array
    intercept: bool
    tally: Tally

    def join(self, other: "Evidence") -> "Evidence":
        """The rows of both."""
        tally = self.tally + other.tally
        share = other.tally.n_rows / max(tally.n_rows, 1)
        heavier = self if share <= 0.5 else other
        rows = np.vstack([part.shifted_to(heavier.shift) for part in (self, other)])
        return Evidence(rows, np.r_[self.sd, other.sd], heavier.shift, self.intercept, tally)

    def whitened(self) -> RowSummary:
        """The summary of the whitened rows, of which none may be exact."""
        residual = np.zeros(self.rows.shape[1])
        residual[-1], n = self.tally.residual_norm, self.tally.n_rows
        order = np.argsort(self.sd)  # large rows first keep the reflections stable
        triangle = triangle_of(np.vstack([self.rows[order] / self.sd[order, None], residual]))
        return RowSummary(triangle, self.shift, self.intercept, 1, n, n, 0, "householder")

    def shifted_to(self, shift: Array) -> Array:
        """The rows under another shift."""
        if not self.intercept:
            return self.rows
        return self.rows + np.outer(self.rows[:, 0], np.r_[0, self.shift - shift])


@dataclass(frozen=True)
class BlockFit:
    """An estimate in the orthonormal coordinates of a design."""

    design: Design
    summary: RowSummary  # that the design was made from
    estimate: Estimate
    tally: Tally
    method: str

    @property
    def params(self) -> Array:
        """The intercept, if any, and the coefficients."""
        return self.design.parameters(self.estimate.values[:, None], self.summary.shift[-1])[:, 0]

    @property
    def root(self) -> Array:
        """Root of the covariance of `params` at unit error variance."""
        return self.design.parameters(self.estimate.root)

    @property
    def df(self) -> int:
        """Residual degrees of freedom."""
        return self.tally.n_noisy - self.estimate.root.shape[1]

    def evidence(self) -> Evidence:
        """At most one row per parameter."""
        fitted = self.design.frame.T @ self.summary.triangle[:, :-1]
        rows, sd = decorrelated(np.column_stack([fitted, self.estimate.values]), self.estimate.root)
        return Evidence(rows, sd, self.summary.shift, self.design.intercept, self.tally)


def decorrelated(rows: Array, root: Array) -> tuple[Array, Array]:
    """Rotate rows with errors `root @ v` into independent ones, and give their deviations.

    `root` has full column rank, so the exact combinations get a deviation of exactly zero.
    """
    left, spread, _ = thin_svd(root, full=True)
    sd = np.zeros(len(rows))
    sd[: len(spread)] = np.maximum(spread, EPS * spread.max(initial=0))
    return left.T @ rows, sd


@dataclass(frozen=True)
class Solver:
    """Solves blocks by `method`: "cholesky" (whitening), "paige", or "auto"."""

    intercept: bool = False
    method: str = "paige"
    consistency_tol: float = 1e-8

    def block(self, X: Array, y: Array, factor: NoiseFactor) -> BlockFit:
        """Finite rows with any covariance."""
        rows = np.empty((len(X), self.intercept + X.shape[1] + 1), order="F")
        rows[:, 0], rows[:, int(self.intercept) : -1], rows[:, -1] = 1.0, X, y
        shift = np.zeros(X.shape[1] + 1)
        if self.intercept:
            # The precise rows decide the fit, so the origin should lie among them.
            typical = np.sort(factor.sd)[len(X) // 2] or 1.0
            shares = (typical / np.maximum(factor.sd, typical)) ** 2
            origin = rows[shares.argmax(), 1:]
            shift = origin + (shares / shares.sum()) @ (rows[:, 1:] - origin)
            rows[:, 1:] -= shift
        return self._solve(rows, shift, factor, Tally(len(X), len(factor.noisy), factor.log_det))

    def combine(self, evidence: Evidence) -> BlockFit:
        """Rows that stand for earlier blocks."""
        factor = NoiseFactor.diagonal(evidence.sd)
        return self._solve(evidence.rows, evidence.shift, factor, evidence.tally)

    def merge(self, first: Evidence, second: Evidence) -> Evidence:
        """One step of the sequential algorithm: join, and shrink again by Paige's rotations."""
        if not (first.tally.n_rows and second.tally.n_rows):
            return first if first.tally.n_rows else second
        return replace(self, method="paige").combine(first.join(second)).evidence()

    def independent(self, X: Array, y: Array, sd: Array) -> Evidence:
        """Rows with independent errors, reduced in place. An infinite `sd` drops its row."""
        k = self.intercept + X.shape[1] + 1
        evidence = Evidence(
            np.zeros((0, k)), np.zeros(0), np.zeros(k - self.intercept), self.intercept, Tally()
        )
        remaining = np.isfinite(sd)
        reduction = "householder" if self.method == "paige" else "auto"
        while remaining.any():
            least = sd.min(where=remaining, initial=np.inf)
            band = remaining & (sd <= _SD_STEP * least)
            weights = np.divide(least, sd, out=band.astype(float), where=band & (sd > 0)) ** 2
            summary = summarize_parts([X, y[:, None]], weights, self.intercept, 1, reduction)
            n, rows = summary.n_rows, summary.triangle
            tally = (
                Tally(n, n, 2 * n * np.log(least) - summary.sum_log_weights) if least else Tally(n)
            )
            part = Evidence(rows, np.full(len(rows), least), summary.shift, self.intercept, tally)
            evidence, remaining = evidence.join(part), remaining & ~band
        return evidence

    def _solve(self, rows: Array, shift: Array, factor: NoiseFactor, tally: Tally) -> BlockFit:
        scale, summary, design = self._scaled_design(rows, shift, factor, tally.n_rows)
        sd = factor.sd / scale
        least = _LEAST_SD * sd.max(initial=0)
        if sd.min(initial=np.inf) < least * _SD_STEP:
            sd = np.maximum(sd, least * min(design.spread, _SD_STEP)) * (sd > 0)
        factor = replace(factor, sd=sd)
        orthonormal = np.concatenate([rows[:, :-1] @ design.basis, rows[:, -1:]], axis=1)
        orthonormal /= scale[:, None]
        method = self._choose(factor, tally)
        solve = solve_by_whitening if method == "cholesky" else solve_by_rotations
        estimate = solve(orthonormal, factor)
        tally += Tally(residual_norm=estimate.residual_norm)
        fit = BlockFit(design, summary, estimate, tally, method)
        self.check_consistent(fit, estimate.violation)
        return fit

    def check_consistent(self, fit: BlockFit, violation: float) -> None:
        """Allow `consistency_tol` of y's variation, and the rounding of y and of the fit."""
        if violation == 0 or np.isinf(self.consistency_tol):
            return
        summary = fit.summary
        sizes = column_norms(summary.triangle[:, int(self.intercept) :])
        offsets = np.abs(summary.shift * summary.triangle[:1, 0].sum())
        slopes = np.r_[np.abs(fit.params[int(self.intercept) :]), 1]
        if violation > self.consistency_tol * sizes[-1] + 16 * EPS * (sizes + offsets) @ slopes:
            raise InconsistentModelError(
                "The model is inconsistent: the covariance is singular, which makes some "
                "combinations of the rows exact, and no coefficients satisfy them (the misfit is "
                f"{violation / (sizes[-1] or norm(offsets)):.1e} of y's variation). Check the "
                "data and the covariance, or raise consistency_tol if the data are rounded."
            )

    def _choose(self, factor: NoiseFactor, tally: Tally) -> str:
        singular = factor.exact.size > 0 or tally.n_noisy < tally.n_rows
        if self.method == "cholesky" and singular:
            raise ValueError(
                "The covariance is singular, and solver='cholesky' needs a positive definite one. "
                "Use solver='auto' or solver='paige'."
            )
        if self.method != "auto":
            return self.method
        largest, smallest = factor.sd.max(initial=0), factor.sd.min(initial=np.inf)
        unsafe = singular or factor.condition * largest > _SAFE_WHITENING * smallest
        return "paige" if unsafe else "cholesky"

    def _scaled_design(
        self, rows: Array, shift: Array, factor: NoiseFactor, n_rows: int
    ) -> tuple[Array, RowSummary, Design]:
        """Divide the rows by their deviations, but by no less than a floor, and find the rank.

        Rows of huge variance must shrink, or rotations would spread their noise. Rows of tiny
        variance must not grow so much that the others look like their rounding errors.
        """

        def scaled_by(floor: float) -> tuple[Array, RowSummary, Design]:
            scale = np.maximum(factor.sd / floor, 1.0)
            triangle = triangle_of(rows / scale[:, None])
            summary = RowSummary(
                triangle, shift, self.intercept, 1, n_rows, n_rows, 0, "householder"
            )
            return scale, summary, Design.of(summary)

        floor, largest = factor.sd[factor.noisy].min(initial=np.inf), factor.sd.max(initial=0)
        if floor * _SD_STEP >= largest:
            return scaled_by(floor)
        plain = scaled_by(largest)
        while floor < largest:
            found = scaled_by(floor)
            design, bar = found[2], plain[2]
            if design.rank >= bar.rank and design.spread <= _SD_STEP * bar.spread:
                return found
            floor *= _SD_STEP
        return plain
