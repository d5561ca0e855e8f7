"""The first stage: an equation's regressors, projected on its instruments, and their strength.

It concerns one equation, and knows nothing of a system.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from ..._runtime import Array, column_norms, nonzero, norm
from ...linalg import RowSummary
from ...linalg._internal import Design, select_columns, shifted_triangle, upper_triangle
from .._summaries import TooFewRowsError

#: A cosine, or a sine, of the angle to the instruments that counts as zero.
NEGLIGIBLE = 1e-7
_WEAK = 10  # Staiger and Stock's rule of thumb for F


@dataclass(frozen=True, eq=False)
class InstrumentSpan:
    """What some instruments span. Equations with the same instruments share one."""

    positions: Array  # among the summary's columns
    design: Design
    frame: Array  # orthonormal columns, on the rows of the summary's triangle

    @classmethod
    def of(cls, summary: RowSummary, positions: Array, intercept: bool) -> "InstrumentSpan":
        """From the summary of `[1 X Y]`."""
        own = select_columns(summary, positions)
        rows = summary.triangle[:, np.r_[0, positions + 1]]
        if not intercept:
            rows = shifted_triangle(summary)[:, positions + 1]
            triangle, shift = upper_triangle(rows), np.zeros(len(positions))
            own = replace(own, triangle=triangle, shift=shift, intercept=False)
        design = Design.of(own)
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
    span: InstrumentSpan, n_rows: int, residuals: Array, target: Array, name: str
) -> None:
    """Instruments that reproduce every row, or the target itself, remove no bias."""
    if n_rows <= span.rank:
        raise TooFewRowsError(
            f"The equation {name!r} has {len(span.design.basis)} instruments for {n_rows} "
            "sample(s), so they reproduce any regressor. Give it fewer instruments, or more rows."
        )
    if norm(residuals) > NEGLIGIBLE * norm(target) and span.contains(target[:, None])[0]:
        raise TooFewRowsError(
            f"The instruments of the equation {name!r} reproduce its target, so they cannot be "
            "independent of its errors. Take the target out of instruments."
        )


def first_stage_tests(
    span: InstrumentSpan,
    design: Design,
    regressors: Array,
    n_rows: int,
    target: str,
    names: list[str],
) -> list[dict[str, Any]]:
    """A row for each regressor that is no combination of the instruments.

    `design` is an `instrumented_design`, and `names` are those of its columns but the intercept.
    F = (|P x|^2 / df_num) / (|x - P x|^2 / df_den), for x less the exogenous regressors' part.

    The conditional F (Sanderson and Windmeijer 2016) takes for x what 2SLS on all other regressors
    leaves of it, which is a multiple of its column of X inv(X'PX).
    """
    first, structural = int(design.intercept), regressors @ design.basis
    if design.intercept:
        ones = regressors[:, :1] / column_norms(regressors[:, :1])
        regressors = np.hstack([ones, regressors[:, 1:] - ones @ (ones.T @ regressors[:, 1:])])
    regressors = regressors / nonzero(column_norms(regressors))
    is_exogenous = span.contains(regressors) | ~design.basis.any(axis=1)
    if is_exogenous.all():
        return []
    endogenous, own = np.flatnonzero(~is_exogenous), regressors[:, ~is_exogenous]
    included = regressors[:, is_exogenous & design.basis.any(axis=1)]
    included = orth(included, NEGLIGIBLE) if included.size else included
    df_num, df_den = span.rank - included.shape[1], n_rows - span.rank

    def explained_to_left(columns: Array) -> Array:
        explained = span.project(columns)
        with np.errstate(divide="ignore"):
            return (column_norms(explained) / column_norms(columns - explained)) ** 2

    ratios = explained_to_left(own - included @ (included.T @ own))
    given_others = structural @ design.basis[endogenous].T
    conditional = explained_to_left(given_others) * df_den / (span.rank - design.rank + 1)
    return [
        {
            "target": target,
            "term": names[j - first],
            "f_statistic": float(statistic),
            "df_num": df_num,
            "df_den": df_den,
            "p_value": float(fdtrc(df_num, df_den, statistic)),
            "partial_r2": float(ratio / (1 + ratio)),
            "conditional_f": float(given),
        }
        for j, ratio, statistic, given in zip(
            endogenous, ratios, ratios * df_den / df_num, conditional
        )
    ]


def weakness_doubt(tests: list[dict[str, Any]]) -> str:
    """Which regressors have weak instruments, or an empty string."""
    weak = []
    for row in tests:
        where = f"{row['term']!r} in the equation {row['target']!r}"
        if row["f_statistic"] < _WEAK:
            weak.append(f"{where} (first-stage F = {row['f_statistic']:.3g})")
        elif row["conditional_f"] < _WEAK:
            weak.append(
                f"{where}, jointly with the other endogenous regressors "
                f"(conditional F = {row['conditional_f']:.3g})"
            )
    if not weak:
        return ""
    listed = "; ".join(weak[:5]) + ("; and others" if len(weak) > 5 else "")
    return (
        f"The instruments are weak for {listed}. With F below {_WEAK}, estimates lean toward least "
        "squares and their tests and intervals mislead. Find stronger instruments."
    )
