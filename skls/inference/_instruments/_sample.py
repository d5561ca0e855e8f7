"""Regressions among the columns of a summary, under any `cov_type`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import svdvals

from ..._data import Absorption, Rows, Source
from ..._runtime import Array, column_norms, nonzero, norm, row_blocks
from ...linalg import RowSummary
from ...linalg._internal import Design, upper_triangle
from .._estimates import Equation, Estimates
from .._sandwich import (
    Bread,
    RowScores,
    Sandwich,
    SandwichOptions,
    ScoreBlock,
    absorbed_part,
    row_meat,
    row_sandwich,
)
from .._wald import TestResult, wald_test

#: A robust standard error that counts as zero, relative to the classical one.
VANISHING = 1e-6


@dataclass(frozen=True)
class SummarySample:
    """A summary of `[1 X Y]`, and the rows from which a robust covariance is taken.

    The methods take combinations of the summary's columns, given on the rows of its triangle.
    """

    summary: RowSummary
    options: SandwichOptions
    source: Source | None  # the classical covariance needs none
    columns: list[int]  # the summary's, as positions in the rows' table
    frequency: bool = False  # whether a row of weight w stands for w equal rows
    absorption: Absorption | None = None  # then the rows are the within parts

    @property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich."""
        return self.options.cov_type != "classical"

    @property
    def n_obs(self) -> float:
        """The rows, or the sum of their frequencies."""
        return self.summary.sum_weights if self.frequency else self.summary.n_rows

    @property
    def n_effects(self) -> int:
        """The degrees of freedom that absorbed effects take."""
        return 0 if self.absorption is None else self.absorption.rank

    def df(self, rank: int) -> float:
        """Of the residuals of a regression on so many columns."""
        return max(self.n_obs - self.n_effects - rank, 0)

    def sandwich(
        self,
        classical: Estimates,
        blocks: list[Array],
        frame: Array,
        residuals: Array,
        rank: int,
        with_doubts: bool = True,
    ) -> Sandwich:
        """For the scores of an orthonormal `frame`, with a bread for each column of residuals."""
        assert self.source is not None
        count, effects = absorbed_part(self.absorption, self.options.cov_type)
        bread = Bread(blocks, self.n_obs, rank + count, diagonal=True)
        scores = replace(self._scores(frame, residuals), effects=effects, with_doubts=with_doubts)
        return row_sandwich(classical, self.options, bread, scores, self.source)

    def regress(self, columns: Array, frame: Array, tested: Array) -> Estimates:
        """Each column's coefficients along `tested`, in its regression on a `frame` that has those.

        Both are orthonormal. The coefficients are in units of their classical standard error.
        """
        size, rank, df = tested.shape[1], frame.shape[1], self.df(frame.shape[1])
        residuals = columns - frame @ (frame.T @ columns)
        lengths = nonzero(column_norms(residuals))
        values, residuals = (columns / lengths).T @ tested * df**0.5, residuals / lengths
        identity, dfs = np.eye(size), np.full(size, float(df))
        estimates = Estimates(
            [
                Equation(np.arange(size), False, own, identity, loading, dfs, None)
                for own, loading in zip(values, upper_triangle(residuals).T)
            ]
        )
        if not self.is_robust:
            return estimates
        if self.options.cov_type not in ("HC2", "HC3", "CR2"):  # only these need the leverages
            frame = tested
        blocks = [tested.T @ frame] * len(values)
        residuals *= df**0.5
        return self.sandwich(estimates, blocks, frame, residuals, rank, with_doubts=False).estimates

    def f_test(self, column: Array, frame: Array, tested: Array) -> TestResult:
        """That those coefficients of one column are zero. NaN if their covariance is singular."""
        size, df = tested.shape[1], self.df(frame.shape[1])
        if df and not norm(column - frame @ (frame.T @ column)):
            return TestResult(np.inf, 0.0, (size, df))
        if df:
            estimates = self.regress(column[:, None], frame, tested)
            if is_regular(estimates.root_of(np.eye(size))):
                return wald_test(estimates, np.eye(size), np.zeros(size))
        return TestResult(np.nan, np.nan, (size, np.nan))

    def moments_root(self, frames: list[Array], residuals: Array) -> Array | None:
        """A root of the robust covariance of each frame's products with its column of residuals.

        As in GMM, it is not corrected for the coefficients. Absorbed effects can take any share
        of the rows, so they count. None if the clusters or times are too few to estimate it.
        """
        assert self.source is not None
        plain = {"CR2": "cluster", "HC2": "HC0", "HC3": "HC0"}
        cov_type = plain.get(self.options.cov_type, self.options.cov_type)
        owner = np.repeat(np.arange(len(frames)), [frame.shape[1] for frame in frames])
        scores = self._scores(np.hstack(frames), residuals, owner if len(frames) > 1 else None)
        bread = Bread([np.eye(1, len(owner))], self.n_obs, 0)
        meat = row_meat(replace(self.options, cov_type=cov_type), bread, scores, self.source)
        factor = self.n_obs / self.n_within(cov_type)
        if meat.n_draws is None:
            return meat.root * factor**0.5
        if meat.n_draws <= len(owner):
            return None
        return meat.root * (factor * (meat.n_draws - 1) / meat.n_draws) ** 0.5

    def n_within(self, cov_type: str = "classical") -> float:
        """The observations, less the absorbed effects that count beside the constant."""
        return self.n_obs - max(absorbed_part(self.absorption, cov_type)[0] - 1, 0)

    @cached_property
    def _whole(self) -> Design:
        """Of all columns, the targets included."""
        return Design.of(replace(self.summary, n_targets=0))

    def _scores(self, frame: Array, residuals: Array, owner: Array | None = None) -> RowScores:
        whole, p, size = self._whole, self.summary.n_features, frame.shape[1]
        weights = whole.basis @ (whole.frame.T @ np.hstack([frame, residuals]))
        first = int(whole.intercept)
        constant, slopes = weights[:first].sum(axis=0), weights[first:]
        width = size * (residuals.shape[1] if owner is None else 1)

        def readers(rows: Rows) -> list[Callable[[], ScoreBlock]]:
            X, Y = rows.table.matrix(self.columns), rows.Y

            def read(at: slice) -> ScoreBlock:
                # Each column is contiguous, as numpy is slow along short rows.
                block = np.empty((len(slopes), at.stop - at.start))
                np.subtract(X[at].T, whole.shift[:p, None], out=block[:p])
                np.subtract(Y[at].T, whole.shift[p:, None], out=block[p:])
                values = (slopes.T @ block + constant[:, None]).T
                own = None if rows.weights is None else rows.weights[at]
                positions = np.arange(at.start, at.stop)
                return ScoreBlock(positions, values[:, :size], values[:, size:], own)

            return [partial(read, at) for at in row_blocks(len(Y), max(width, p), at_least=256)]

        return RowScores(readers, width, owner, self.frequency, with_doubts=False)


def is_regular(root: Array) -> bool:
    """Whether a covariance has full rank, in units in which the classical one is the identity."""
    return bool(np.isfinite(root).all() and (svdvals(root) > VANISHING).sum() == len(root))
