"""A system with instruments, for two-stage and three-stage least squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from ..._runtime import Array, record
from ...inference._internal import (
    NEGLIGIBLE,
    FirstStage,
    InstrumentSpan,
    SummarySample,
    Terms,
    check_span,
    first_stage_table,
    hansen_test,
    instrumented_design,
    sargan_test,
    span_the_same,
    strength_doubts,
)
from ...linalg._internal import Design
from .._summaries import EquationColumns, Summaries
from .._system import Restricted, System
from ._reading import Instruments
from ._sargan import joint_test

#: The fields of a `TestResult`.
Sargan = tuple[Any, ...]

_DIFFERING = (
    "The equations have different instruments. 3SLS is then biased, however many the rows, if one "
    "equation's instruments help to predict another's regressors or errors. Give all equations the "
    "same instruments, or use 2SLS: sigma_structure='diagonal'."
)


@record("sur_instruments")
@dataclass(frozen=True)
class InstrumentReport:
    """The first stages, Sargan's tests, and what to warn of."""

    first_stages: list[dict[str, Any]]
    by_equation: list[Sargan]
    overall: Sargan
    is_diagonal: bool  # whether sigma is, which makes the fit 2SLS
    doubts: list[str]
    is_robust: bool = False  # whether the tests are Hansen's

    def tables(self, names: list[str]) -> dict[str, pd.DataFrame]:
        """For the summary."""
        tables = {}
        if self.first_stages:
            tables["First stage"] = first_stage_table(self.first_stages)
        tests = pd.DataFrame(
            [*self.by_equation, self.overall], [*names, "(system)"], ["statistic", "p_value", "df"]
        )
        if tests["df"].any():
            tables["Sargan tests"] = tests.loc[tests["df"] > 0, ["statistic", "df", "p_value"]]
        return tables


class InstrumentedSystem(System):
    """The one piece's frames are the projections P X, so `theta` of zero is 2SLS.

    Residuals are those of the regressors themselves, y - X b. Generalized least squares on the
    projections, with sigma from these residuals, is 3SLS (Zellner and Theil 1962).
    """

    def __init__(
        self,
        summaries: Summaries,
        layout: EquationColumns,
        terms: Terms,
        instruments: Sequence[Instruments],
    ) -> None:
        (summary,) = summaries.values()
        self.summary = summary
        spans = {
            own: InstrumentSpan.of(
                summary, np.searchsorted(layout.used, own.columns), own.intercept
            )
            for own in set(instruments)
        }
        self.spans, self.names = [spans[own] for own in instruments], terms.targets
        super().__init__(summaries, layout, terms.targets, terms.intercepts, lags=0, plain=False)

    @cached_property
    def shares_instruments(self) -> bool:
        """Whether all equations' instruments span the same."""
        return span_the_same(self.spans)

    def residuals(self, theta: Array) -> list[Array]:
        return [self.pieces[0].targets - self.structural @ self.by_equation(theta)]

    def to_explain(self, innovations: list[Array], theta: Array) -> list[Array]:
        """y - P X b, within what the instruments span: the rest is orthogonal to every frame."""
        coordinates = self.by_equation(self.ordinary / self.units[self.owner] + theta)
        left = innovations[0] + (self.structural - self.pieces[0].frames[0]) @ coordinates
        return [self._all_instruments @ (self._all_instruments.T @ left)]

    def score_frames(self, X: Array, frames: Array) -> Array:
        """The rows' first-stage predictions."""
        rows = {span: span.design.coordinates(X[:, span.positions]) for span in set(self.spans)}
        return np.hstack([rows[span] @ own for span, own in zip(self.spans, self.first_stages)])

    @cached_property
    def first_stages(self) -> list[Array]:
        """Each equation's frame in the coordinates of its instruments."""
        frames = self.pieces[0].frames[0]
        return [span.frame.T @ frames[:, self.block(g)] for g, span in enumerate(self.spans)]

    def report(
        self,
        terms: Terms,
        restricted: Restricted,
        sigma_root: Array,
        sigma_is_known: bool,
        sample: SummarySample,
    ) -> InstrumentReport:
        """Once it is solved, with the root of the sigma that was used."""
        first_stages, by_equation, (piece,) = [], [], self.pieces
        frames = [piece.frames[0][:, self.block(g)] for g in range(len(self.spans))]
        for g, (span, design) in enumerate(zip(self.spans, self.designs)):
            stage = FirstStage(sample, span, design, self.regressors[g])
            names = [terms.names[j] for j in terms.columns[g]]
            first_stages += stage.tests(terms.targets[g], names)
            by_equation.append(sargan_test(sample, span, frames[g], piece.targets[0][:, g]))
        residuals = self.residuals(restricted.start)[0][0]
        if sample.is_robust:
            overall = hansen_test(sample, self.spans, frames, residuals, restricted.free)
        else:
            # An estimate of sigma with a structure that does not hold would spoil the test's size.
            root = sigma_root if sigma_is_known else residuals.T / np.sqrt(self.counts[0])
            overall = joint_test(self.spans, frames, residuals, root, restricted.free)

        linked = sigma_root @ sigma_root.T != 0
        is_diagonal = bool(linked.sum() == linked.diagonal().sum())
        doubts = strength_doubts(first_stages, "Find stronger instruments.")
        if first_stages and not is_diagonal and not self.shares_instruments:
            doubts.append(_DIFFERING)
        tests = list(map(tuple, by_equation)), tuple(overall)
        return InstrumentReport(first_stages, *tests, is_diagonal, doubts, sample.is_robust)

    @cached_property
    def _all_instruments(self) -> Array:
        if self.shares_instruments:
            return self.spans[0].frame
        return orth(np.hstack([span.frame for span in dict.fromkeys(self.spans)]), NEGLIGIBLE)

    def _designs(self, rows: Array, seen: Array, positions: list[Array]) -> list[Design]:
        designs = super()._designs(rows, seen, positions)
        #: Each equation's columns of `[1 X]`.
        self.regressors = [self._regressors(rows, *own) for own in zip(positions, self.intercepts)]
        targets = rows[:, -len(designs) :].T
        for g, (span, name) in enumerate(zip(self.spans, self.names)):
            frame = self.regressors[g] @ designs[g].basis
            residuals = targets[g] - frame @ (frame.T @ targets[g])
            check_span(span, self.counts[g], residuals, targets[g], name)
            designs[g] = instrumented_design(designs[g], self.regressors[g], span, name)
        return designs

    def _frames(self, rows: Array, seen: Array, layout: EquationColumns) -> Array:
        #: The regressors themselves, in the coordinates of the frames.
        self.structural = super()._frames(rows, seen, layout)[0]
        blocks = [self.structural[:, self.block(g)] for g in range(len(self.spans))]
        return np.hstack([span.project(own) for span, own in zip(self.spans, blocks)])[None]

    def _ordinary_fit(self, frames: Array) -> Array:
        return self._fitted(self.structural[None], self.ordinary)

    def _outside(self, frames: Array, columns: Array) -> Array:
        return columns - self._fitted(self.structural, self._projected(frames, columns))
