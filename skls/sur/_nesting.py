"""Whether one system is a special case of another."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space

from .._base import Fingerprint, later_fingerprint, sharpest, spans, why_not_nested
from .._data import Rows
from .._runtime import Array, Later, column_norms, nonzero, norm, record
from ..inference._internal import Restrictions, Terms
from ._reduce import Layout


@record("system_fingerprint")
@dataclass(frozen=True)
class SystemFingerprint:
    """Sketches of the complete rows, and the restrictions `weights @ parameters = values`."""

    rows: Fingerprint  # its design is [1 X Y]
    columns: list[Array]  # each equation's, in that design
    weights: Array
    values: Array

    @classmethod
    def of(
        cls,
        rows: Rows,
        layout: Layout,
        terms: Terms,
        restrictions: Restrictions | None,
        allow_nan: bool,
    ) -> "Later[SystemFingerprint] | None":
        """None without a complete row."""
        Y, weights = rows.Y, rows.weights
        if allow_nan:
            complete = ~(np.isnan(Y).any(axis=1) | np.isnan(rows.table.numeric(layout.used)).any(1))
            weights = np.where(complete, 1.0 if weights is None else weights, 0.0)
            if not weights.any():
                return None
        keys = np.abs(Y).sum(axis=1, dtype=np.float64)  # the same in any order of the equations
        found = later_fingerprint(rows.table, layout.used, True, keys, weights, Y)
        columns = [
            np.r_[np.zeros(int(intercept), dtype=np.intp), at + 1]
            for at, intercept in zip(layout.positions, terms.intercepts)
        ]
        none = np.zeros((0, sum(map(len, columns)))), np.zeros(0)
        matrix, values = terms.matrix(restrictions) if restrictions else none
        return Later(lambda: cls(found.get(), columns, matrix, values))

    @property
    def targets(self) -> Array:
        """Their sketches."""
        return self.rows.design[:, -len(self.columns) :]

    def designs(self) -> list[Array]:
        """Each equation's sketch."""
        return [self.rows.design[:, own] for own in self.columns]

    def means(self, order: Array) -> tuple[Array, Array]:
        """The stacked means that the restrictions allow: one of them, and the free directions."""
        stacked = block_diag(*self.designs())
        stacked = np.vstack([np.split(stacked, len(order))[g] for g in order])
        if not len(self.values):
            return np.zeros(len(stacked)), stacked
        units = nonzero(column_norms(stacked))
        stacked, weights = stacked / units, self.weights / units
        sizes = nonzero(column_norms(weights.T))
        weights, values = weights / sizes[:, None], self.values / sizes
        return stacked @ np.linalg.pinv(weights) @ values, stacked @ null_space(weights)


def why_not_subsystem(small: SystemFingerprint, large: SystemFingerprint, ordered: bool) -> str:
    """An empty string if it is one. With `ordered`, the order of the equations matters."""
    inner, outer = sharpest(small.rows, large.rows)
    small, large = replace(small, rows=inner), replace(large, rows=outer)
    order = _matching(small, large)
    if order is None:
        return "they were fitted on different targets or rows"
    if ordered and (order != np.arange(len(order))).any():
        return "their cumulative errors add up in different orders"
    if reason := why_not_nested(replace(small.rows, design=small.targets), large.rows):
        return f"they are not nested, as {reason}; compare aic_"
    if len(small.values) or len(large.values):
        offset, free = small.means(np.arange(len(order)))
        other, allowed = large.means(order)
        slack = 1e-9 * norm(offset)
        nested = spans(allowed, free) and spans(allowed, (offset - other)[:, None], slack)
    else:
        theirs = large.designs()
        nested = all(spans(theirs[g], own) for own, g in zip(small.designs(), order))
    if nested:
        return ""
    return "they are not nested in their regressors and restrictions; compare aic_"


def doubt_of_subsystem(small: SystemFingerprint, large: SystemFingerprint) -> str:
    """What the sketches could not check, or an empty string."""
    rows = sharpest(small.rows, large.rows)[1]
    designs = replace(large, rows=rows).designs()
    if rows.is_coarse and any(spans(design, rows.spare[:, None]) for design in designs):
        return "with so few distinct values of Y, only rows in one order can be compared"
    return ""


def _matching(small: SystemFingerprint, large: SystemFingerprint) -> Array | None:
    """For each equation of the smaller, the one of the larger with the same target."""
    if small.rows.target != large.rows.target or small.targets.shape != large.targets.shape:
        return None
    order: list[int] = []
    for target in small.targets.T:
        gaps = column_norms(large.targets - target[:, None])
        gaps[order] = np.inf
        if gaps.min() > 1e-9 * norm(target):
            return None
        order.append(int(gaps.argmin()))
    return np.array(order)
