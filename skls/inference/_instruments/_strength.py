"""How strong an equation's instruments are: F tests of the first stage, under any `cov_type`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth

from ..._runtime import Array, column_norms, nonzero, norm
from ...linalg._internal import Design
from ._sample import SummarySample
from ._span import NEGLIGIBLE, InstrumentSpan

_WEAK = 10  # Staiger and Stock's rule of thumb for F


@dataclass(frozen=True)
class FirstStage:
    """One equation's regressors and instruments. Arrays are on the rows of the summary."""

    sample: SummarySample
    span: InstrumentSpan
    design: Design  # an `instrumented_design`
    regressors: Array  # its columns of `[1 X]`

    @cached_property
    def endogenous(self) -> Array:
        """The positions of the regressors that are no combination of the instruments."""
        return np.flatnonzero(self._varies & ~self.span.contains(self._standardized))

    @cached_property
    def included(self) -> Array:
        """Orthonormal columns that span the other regressors."""
        columns = np.delete(self._standardized * self._varies, self.endogenous, axis=1)
        return orth(columns, NEGLIGIBLE) if columns.size else columns

    @cached_property
    def excluded(self) -> Array:
        """Orthonormal columns that span the rest of the instruments."""
        frame = self.span.frame
        return frame @ null_space(self.included.T @ frame) if self.included.size else frame

    def tests(self, target: str, names: list[str]) -> list[dict[str, Any]]:
        """A row for each endogenous regressor.

        `names` are those of the regressors but the intercept. F tests the excluded instruments in
        the regression of one of them on all instruments.

        The conditional F (Sanderson and Windmeijer 2016) regresses what 2SLS on all other
        regressors leaves of it, which is a multiple of its column of X inv(X'PX). Each other
        endogenous regressor takes a degree of freedom from the numerator.
        """
        span, design, rows = self.span, self.design, []
        for j in self.endogenous:
            df_num, df_conditional = self.excluded.shape[1], span.rank - design.rank + 1
            own = self._standardized[:, j]
            own = own - self.included @ (self.included.T @ own)
            test = conditional = self.sample.f_test(own, span.frame, self.excluded)
            if df_conditional < df_num:
                given_others = self.regressors @ design.basis @ design.basis[j]
                conditional = self.sample.f_test(given_others, span.frame, self.excluded)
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

    @property
    def _varies(self) -> Array:
        return np.count_nonzero(self.design.basis, axis=1) > 0

    @cached_property
    def _standardized(self) -> Array:
        """The regressors at unit length, and centred if there is an intercept."""
        regressors = self.regressors
        if self.design.intercept:
            ones = regressors[:, :1] / column_norms(regressors[:, :1])
            regressors = np.hstack([ones, regressors[:, 1:] - ones @ (ones.T @ regressors[:, 1:])])
        return regressors / nonzero(column_norms(regressors))


def first_stage_table(tests: list[dict[str, Any]]) -> pd.DataFrame:
    """Of the rows from `FirstStage.tests`, by target and term."""
    columns = ["f_statistic", "df_num", "df_den", "p_value", "partial_r2", "conditional_f"]
    return pd.DataFrame(tests, columns=["target", "term", *columns]).set_index(["target", "term"])


def strength_doubts(tests: list[dict[str, Any]], remedy: str) -> list[str]:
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
            f"toward least squares and their tests and intervals mislead. {remedy}"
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
