"""A system with instruments, for two-stage and three-stage least squares."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from .._runtime import Array
from ..inference._internal import Terms
from ..linalg._internal import Design
from ._instruments import Instruments
from ._projection import NEGLIGIBLE, Span, check_span, instrumented_design
from ._reduce import Layout, Summaries
from ._system import System


class InstrumentedSystem(System):
    """The one piece's frames are the projections P X, so `theta` of zero is 2SLS.

    Residuals are those of the regressors themselves, y - X b. Generalized least squares on the
    projections, with sigma from these residuals, is 3SLS (Zellner and Theil 1962).
    """

    def __init__(
        self, summaries: Summaries, layout: Layout, terms: Terms, instruments: Sequence[Instruments]
    ) -> None:
        (summary,) = summaries.values()
        spans = {
            own: Span.of(summary, np.searchsorted(layout.used, own.columns), own.intercept)
            for own in set(instruments)
        }
        self.spans, self.names = [spans[own] for own in instruments], terms.targets
        super().__init__(summaries, layout, terms.targets, terms.intercepts, lags=0, plain=False)

    @cached_property
    def shares_instruments(self) -> bool:
        """Whether all equations' instruments span the same."""
        return all(span.equals(self.spans[0]) for span in set(self.spans))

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

    def _frames(self, rows: Array, seen: Array, layout: Layout) -> Array:
        #: The regressors themselves, in the coordinates of the frames.
        self.structural = super()._frames(rows, seen, layout)[0]
        blocks = [self.structural[:, self.block(g)] for g in range(len(self.spans))]
        return np.hstack([span.project(own) for span, own in zip(self.spans, blocks)])[None]

    def _ordinary_fit(self, frames: Array) -> Array:
        return self._fitted(self.structural[None], self.ordinary)

    def _outside(self, frames: Array, columns: Array) -> Array:
        return columns - self._fitted(self.structural, self._projected(frames, columns))
