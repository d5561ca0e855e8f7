"""The first stage: an equation's regressors, projected on its instruments."""

from dataclasses import dataclass, replace

import numpy as np

from ..._data import TooFewRowsError
from ..._runtime import Array, column_norms, norm
from ...linalg import RowSummary
from ...linalg._internal import Design, select_columns, shifted_triangle, upper_triangle

#: A cosine, or a sine, of the angle to the instruments that counts as zero.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class InstrumentSpan:
    """What some instruments span. Equations with the same instruments share one."""

    positions: Array  # among the summary's columns
    design: Design
    frame: Array  # orthonormal columns, on the rows of the summary's triangle

    @classmethod
    def of(
        cls, summary: RowSummary, positions: Array, intercept: bool, rcond: float | None = None
    ) -> "InstrumentSpan":
        """From the summary of `[1 X Y]`, which without an `intercept` need not have the ones."""
        own, first = select_columns(summary, positions), int(summary.intercept)
        rows = summary.triangle[:, np.r_[np.arange(first), positions + first]]
        if summary.intercept and not intercept:
            rows = shifted_triangle(summary)[:, positions + 1]
            triangle, shift = upper_triangle(rows), np.zeros(len(positions))
            own = replace(own, triangle=triangle, shift=shift, intercept=False)
        design = Design.of(own, rcond)
        return cls(positions, design, rows @ design.basis)

    @property
    def rank(self) -> int:
        """The number of independent instruments, the intercept included."""
        return self.design.rank

    def project(self, columns: Array) -> Array:
        """Z inv(Z'Z) Z' columns."""
        return self.frame @ (self.frame.T @ columns)

    def contains(self, columns: Array) -> Array:
        """Whether each column is a combination of the instruments."""
        return column_norms(columns - self.project(columns)) <= NEGLIGIBLE * column_norms(columns)

    def equals(self, other: "InstrumentSpan") -> bool:
        """Whether both span the same."""
        return self is other or (self.rank == other.rank and bool(self.contains(other.frame).all()))


def span_the_same(spans: list[InstrumentSpan]) -> bool:
    """Whether the instruments of several equations are equivalent."""
    return all(span.equals(spans[0]) for span in set(spans))


def instrumented_design(
    design: Design, regressors: Array, span: InstrumentSpan, name: str
) -> Design:
    """The design in coordinates where the regressors' projections are orthonormal.

    For orthonormal regressors F and instruments Q, let Q'F = U S V'. S holds their canonical
    correlations, and the new basis is the old times V inv(S). An intercept stays as it is.
    """
    if len(span.design.basis) < design.rank:
        raise ValueError(
            f"The equation {name!r} is not identified: it has {design.rank} coefficients but "
            f"{len(span.design.basis)} instruments, counting any intercept (the order condition). "
            "List its exogenous regressors among the instruments, and for each other regressor "
            "an instrument that the equation leaves out. Restrictions do not count here."
        )
    first = int(design.intercept)
    if design.rank == first:
        return design
    slopes = design.basis[:, first:]
    _, cosines, axes = np.linalg.svd(span.frame.T @ (regressors @ slopes), full_matrices=False)
    determined = first + np.count_nonzero(cosines > NEGLIGIBLE)
    if determined < design.rank:
        raise TooFewRowsError(
            f"The equation {name!r} is not identified: in these rows its instruments determine "
            f"only {determined} of its {design.rank} coefficients (the rank condition). They are "
            "collinear, or unrelated to some combination of its regressors. Add an instrument."
        )
    return replace(design, basis=np.hstack([design.basis[:, :first], slopes @ axes.T / cosines]))


def check_span(
    span: InstrumentSpan, n_rows: float, residuals: Array, target: Array, name: str
) -> None:
    """Instruments that reproduce every row, or the target itself, remove no bias."""
    if n_rows <= span.rank:
        raise TooFewRowsError(
            f"The equation {name!r} has {len(span.design.basis)} instruments for {n_rows:g} "
            "sample(s), so they reproduce any regressor. Give it fewer instruments, or more rows."
        )
    if norm(residuals) > NEGLIGIBLE * norm(target) and span.contains(target[:, None])[0]:
        raise TooFewRowsError(
            f"The instruments of the equation {name!r} reproduce its target, so they cannot be "
            "independent of its errors. Take the target out of instruments."
        )
