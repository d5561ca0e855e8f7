"""Shares that add up only to their rounding.

Left alone, the rounding errors look like a very precise equation, and dominate the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime import Array, column_norms, nonzero, norm
from ...linalg import RowSummary
from ...linalg._internal import shifted_triangle
from .._summaries import Summaries, has_ones
from ._sigma import DEPENDENT

_TOTALS = (1.0, 100.0)
_ROUNDING = 0.005  # the largest error of a share given to two decimals, or in whole per cent
_CANCELLED = 0.5  # the sum's error, relative to what independent errors would give


@dataclass(frozen=True)
class RoundedShares:
    """The targets `members` sum to `total`, but for a root mean square error of `gap`."""

    members: Array
    total: float
    gap: float

    def exact_summaries(self, summaries: Summaries, n_columns: int, n_targets: int) -> Summaries:
        """With the last share replaced by what the others leave, in rows that have them all."""
        result = dict(summaries)
        for equations, summary in summaries.items():
            if np.isin(self.members, equations).all():
                triangle, shift = summary.triangle.copy(), summary.shift.copy()
                for start in range(n_columns, len(shift), n_columns + n_targets):  # each lag
                    others, last = start + self.members[:-1], start + self.members[-1]
                    triangle[:, 1 + last] = -triangle[:, 1 + others].sum(axis=1)
                    shift[last] = self.total - shift[others].sum()
                result[equations] = replace(summary, triangle=triangle, shift=shift)
        return result

    def exact_rows(self, Y: Array, equations: tuple[int, ...]) -> Array:
        """The same for rows that were observed in `equations`."""
        if not np.isin(self.members, equations).all():
            return Y
        Y = Y.astype(float)
        Y[:, self.members[-1]] = self.total - Y[:, self.members[:-1]].sum(axis=1)
        return Y

    def message(self, targets: list[str]) -> str:
        """What was found, and what was done about it."""
        names = [targets[g] for g in self.members]
        return (
            f"The targets {names} add up to {self.total:g} only to their rounding, about "
            f"{self.gap:.1g}. {names[-1]!r} was taken as what the others leave, so it adds no "
            "information. To choose otherwise, divide the shares by their sum or drop one."
        )


def find_rounded_shares(
    summaries: Summaries, n_columns: int, n_targets: int
) -> RoundedShares | None:
    """Among the complete rows: all the targets, or those that regress to the constant."""
    summary = summaries.get(tuple(range(n_targets)))
    if summary is None or not has_ones(summaries) or summary.n_rows < 4:
        return None
    rows = shifted_triangle(summary, np.zeros_like(summary.shift))
    ones, Y = rows[:, 0], rows[:, 1 + n_columns :][:, :n_targets]
    lengths = nonzero(column_norms(Y))
    weights = np.linalg.lstsq(Y / lengths, ones, rcond=None)[0] / lengths
    spreads = _spreads(summary, n_columns, n_targets)
    for total in _TOTALS:
        for members in np.arange(n_targets), np.flatnonzero(np.abs(weights * total - 1) < 0.5):
            if len(members) < 2:
                continue
            misfit = norm(Y[:, members].sum(axis=1) - total * ones)
            gap, spread = misfit / norm(ones), norm(spreads[members])
            is_small = 1e-14 * total < gap <= _ROUNDING * total * len(members) ** 0.5
            if is_small and DEPENDENT * spreads[members].min() < gap < _CANCELLED * spread:
                return RoundedShares(members, total, float(gap))
    return None


def _spreads(summary: RowSummary, n_columns: int, n_targets: int) -> Array:
    """Each target's standard deviation given all regressors; given none if the rows are few."""
    explained = 1 + n_columns if summary.n_rows > n_columns + 3 else 1
    residuals = summary.triangle[explained:, 1 + n_columns :][:, :n_targets]
    return column_norms(residuals) / (summary.sum_weights * (1 - explained / summary.n_rows)) ** 0.5
