"""How strong an equation's instruments are: F tests of the first stage, under any `cov_type`.

It concerns one equation, and knows nothing of a system.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import null_space, orth, svdvals

from ..._data import Rows, Source
from ..._runtime import Array, column_norms, nonzero, norm, row_blocks
from ...inference import TestResult
from ...inference._internal import (
    Bread,
    Equation,
    Estimates,
    RowScores,
    SandwichOptions,
    ScoreBlock,
    row_sandwich,
    wald_test,
)
from ...linalg._internal import Design
from ._first_stage import NEGLIGIBLE, InstrumentSpan

_WEAK = 10  # Staiger and Stock's rule of thumb for F
_VANISHING = 1e-6  # a robust standard error that counts as zero, relative to the classical one


@dataclass(frozen=True)
class SecondPass:
    """Which sandwich to take, and the rows to take it from."""

    options: SandwichOptions
    source: Source
    columns: list[int]  # the summary's, as positions in the rows' table


@dataclass(frozen=True)
class FirstStage:
    """One equation's regressors and instruments. Arrays are on the rows of the summary."""

    span: InstrumentSpan
    design: Design  # an `instrumented_design`
    regressors: Array  # its columns of `[1 X]`
    positions: Array  # theirs among the summary's columns, but for the intercept
    n_rows: int
    robust: SecondPass | None  # None for the classical covariance

    def tests(self, target: str, names: list[str]) -> list[dict[str, Any]]:
        """A row for each regressor that is no combination of the instruments.

        `names` are those of the regressors but the intercept. F tests the excluded instruments in
        the regression of one of them on all instruments.

        The conditional F (Sanderson and Windmeijer 2016) regresses what 2SLS on all other
        regressors leaves of it, which is a multiple of its column of X inv(X'PX). Each other
        endogenous regressor takes a degree of freedom from the numerator.
        """
        span, design, regressors = self.span, self.design, self._standardized()
        is_exogenous = span.contains(regressors) | ~design.basis.any(axis=1)
        if is_exogenous.all():
            return []
        included = regressors[:, is_exogenous & design.basis.any(axis=1)]
        excluded = np.eye(span.rank)  # rows that span the rest, in the instruments' coordinates
        if included.size:
            included = orth(included, NEGLIGIBLE)
            excluded = null_space(included.T @ span.frame).T
        df_num, df_conditional = len(excluded), span.rank - design.rank + 1

        rows = []
        for j in np.flatnonzero(~is_exogenous):
            own = regressors[:, j] - included @ (included.T @ regressors[:, j])
            test = conditional = self._f_test(own, excluded)
            if df_conditional < df_num:
                given_others = self.regressors @ design.basis @ design.basis[j]
                conditional = self._f_test(given_others, excluded)
            rows.append(
                {
                    "target": target,
                    "term": names[j - int(design.intercept)],
                    "f_statistic": test.statistic,
                    "df_num": df_num,
                    "df_den": float(np.ravel(test.df)[1]),
                    "p_value": test.p_value,
                    "partial_r2": float((norm(own @ span.frame) / norm(own)) ** 2),
                    "conditional_f": conditional.statistic * df_num / df_conditional,
                }
            )
        return rows

    def _standardized(self) -> Array:
        """The regressors at unit length, and centred if there is an intercept."""
        regressors = self.regressors
        if self.design.intercept:
            ones = regressors[:, :1] / column_norms(regressors[:, :1])
            regressors = np.hstack([ones, regressors[:, 1:] - ones @ (ones.T @ regressors[:, 1:])])
        return regressors / nonzero(column_norms(regressors))

    def _f_test(self, column: Array, excluded: Array) -> TestResult:
        """For a combination of the regressors. NaN if the sandwich is singular."""
        span, size = self.span, len(excluded)
        df, left = self.n_rows - span.rank, norm(column - span.project(column))
        if not left:
            return TestResult(np.inf, 0.0, (size, df))
        # In units of the errors' deviation, the classical covariance is the identity.
        column = column * (df**0.5 / left)
        values, dfs = excluded @ (column @ span.frame), np.full(size, float(df))
        equation = Equation(np.arange(size), False, values, excluded, np.ones(1), dfs, None)
        estimates = Estimates([equation])
        if self.robust is not None:
            bread = Bread([excluded], self.n_rows, span.rank)
            scores = RowScores(partial(self._readers, self.robust.columns, column), span.rank)
            options, source = self.robust.options, self.robust.source
            estimates = row_sandwich(estimates, options, bread, scores, source).estimates
            if np.count_nonzero(svdvals(estimates.root_of(np.eye(size))) > _VANISHING) < size:
                return TestResult(np.nan, np.nan, (size, np.nan))
        return wald_test(estimates, np.eye(size), np.zeros(size))

    def _readers(
        self, columns: list[int], column: Array, rows: Rows
    ) -> list[Callable[[], ScoreBlock]]:
        """Of the scores of that column's regression on the orthonormal instruments."""
        span, X, weights = self.span, rows.table.matrix(columns), rows.weights
        combination = np.linalg.lstsq(self.regressors @ self.design.basis, column, rcond=None)[0]
        slopes = column @ span.frame

        def read(at: slice) -> ScoreBlock:
            block, own = X[at], None if weights is None else weights[at]
            instruments = span.design.coordinates(block[:, span.positions])
            values = self.design.coordinates(block[:, self.positions]) @ combination
            residuals = values - instruments @ slopes
            return ScoreBlock(np.arange(at.start, at.stop), instruments, residuals[:, None], own)

        return [partial(read, at) for at in row_blocks(len(X), len(columns), at_least=256)]


def strength_doubts(tests: list[dict[str, Any]]) -> list[str]:
    """Which regressors have weak instruments, and for which that is not known."""
    weak, unknown = [], []
    for row in tests:
        where = f"{row['term']!r} in the equation {row['target']!r}"
        if row["f_statistic"] < _WEAK:
            weak.append(f"{where} (first-stage F = {row['f_statistic']:.3g})")
        elif row["conditional_f"] < _WEAK:
            weak.append(
                f"{where}, jointly with the other endogenous regressors "
                f"(conditional F = {row['conditional_f']:.3g})"
            )
        elif np.isnan([row["f_statistic"], row["conditional_f"]]).any():
            unknown.append(where)
    doubts = []
    if weak:
        doubts.append(
            f"The instruments are weak for {_listed(weak)}. With F below {_WEAK}, estimates lean "
            "toward least squares and their tests and intervals mislead. Find stronger instruments."
        )
    if unknown:
        doubts.append(
            f"The instruments may be weak for {_listed(unknown)}: there is no first-stage F, as "
            "its robust covariance is singular. That happens with no more clusters than excluded "
            "instruments, or with instruments that single out clusters or rows. Use fewer "
            "instruments, or finer clusters."
        )
    return doubts


def _listed(items: list[str]) -> str:
    return "; ".join(items[:5]) + ("; and others" if len(items) > 5 else "")
