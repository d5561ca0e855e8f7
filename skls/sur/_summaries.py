"""Which regressors each equation has, and the one pass over the rows."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data import Rows, locate, locate_all
from .._runtime import Array
from ..linalg import RowSummary
from ..linalg._internal import summarize_parts

#: A summary for each set of equations that rows were observed in.
Summaries = dict[tuple[int, ...], RowSummary]


@dataclass(frozen=True)
class EquationColumns:
    """The columns of X that any equation uses, and each equation's positions among them."""

    used: list[int]
    positions: list[Array]

    @classmethod
    def of(cls, equations: Any, names: list[str], targets: list[str]) -> "EquationColumns":
        """Resolve the `equations` parameter."""
        if equations is None:
            return cls(list(range(len(names))), [np.arange(len(names))] * len(targets))
        if isinstance(equations, Mapping):
            equations = by_target(equations, targets)
        if len(equations) != len(targets):
            raise ValueError(
                f"equations has {len(equations)} entries but y has {len(targets)} targets."
            )
        columns = [
            locate_all(listed, names, f"The equation for {target!r}")
            for listed, target in zip(equations, targets)
        ]
        return cls.of_positions(columns)

    @classmethod
    def of_positions(cls, columns: list[list[int]]) -> "EquationColumns":
        """From each equation's positions in X."""
        used = sorted(set().union(*columns))
        place = {j: at for at, j in enumerate(used)}
        return cls(used, [np.array([place[j] for j in own], dtype=np.intp) for own in columns])

    def including(self, others: Iterable[int]) -> "EquationColumns":
        """With further columns of X in the summary, which no equation has as regressors."""
        used = sorted({*self.used, *others})
        return EquationColumns(used, [np.searchsorted(used, own) for own in self.columns])

    @property
    def is_common(self) -> bool:
        """Whether all equations have the same regressors, in any order."""
        return all(len(at) == len(self.used) for at in self.positions)

    @cached_property
    def columns(self) -> list[Array]:
        """Each equation's regressors as positions in X."""
        used = np.array(self.used, dtype=np.intp)
        return [used[at] for at in self.positions]

    def patterns(
        self, rows: Rows, allow_nan: bool
    ) -> Iterator[tuple[tuple[int, ...], Array, Array, Array | None, Array | slice]]:
        """(equations, X, Y, weights, positions) of the rows seen in just those. NaN turns 0."""
        everything = tuple(range(len(self.positions)))
        if not allow_nan:
            yield everything, rows.table.matrix(self.used), rows.Y, rows.weights, slice(None)
            return
        X, Y = rows.table.finite(self.used, allow_nan=True), rows.targets.finite(allow_nan=True)
        gaps = np.isnan(X)
        seen = ~np.isnan(Y) & ~np.column_stack([gaps[:, at].any(axis=1) for at in self.positions])
        if seen.all():
            yield everything, X, Y, rows.weights, slice(None)
            return
        order = np.lexsort(seen.T)
        for same in np.split(order, np.flatnonzero(np.diff(seen[order], axis=0).any(axis=1)) + 1):
            if equations := tuple(np.flatnonzero(seen[same[0]]).tolist()):
                weights = None if rows.weights is None else rows.weights[same]
                yield equations, np.nan_to_num(X[same]), np.nan_to_num(Y[same]), weights, same

    def summarize(
        self, rows: Rows, ones: bool, allow_nan: bool, lags: int, method: str
    ) -> Summaries:
        """Summaries of `[1 X Y]`, followed by its first `lags` lags.

        The ones serve a model without an intercept too: they tell if X spans the constant.
        """
        summaries = {}
        for equations, X, Y, weights, _ in self.patterns(rows, allow_nan):
            shifts = [slice(lags - lag, max(len(X) - lag, 0)) for lag in range(lags + 1)]
            if lags and weights is not None:  # a row that is no observation is no lag either
                weights = weights[lags:] * np.all([weights[at] > 0 for at in shifts], axis=0)
            if lags:
                blocks = rows.table.numeric(self.used), Y
                parts = [block[at] for at in shifts for block in blocks]
            else:
                parts = [X, Y] if allow_nan else [*rows.table.parts(self.used), Y]
            with suggesting_missing_use(), rows.naming_bad_values(self.used):
                summary = summarize_parts(parts, weights, ones, Y.shape[1], method)
            if summary.n_rows:
                summaries[equations] = summary
        return summaries


def by_target(equations: Mapping[Any, Any], targets: list[str]) -> list[Any]:
    """The entries in the order of y, whose columns the keys give by name or position."""
    found = {locate(key, targets, "equations", "y"): v for key, v in equations.items()}
    if len(found) < len(equations):
        raise ValueError("equations names a target twice, by name and by position.")
    if lacking := [name for g, name in enumerate(targets) if g not in found]:
        raise ValueError(f"equations has no entry for the target {lacking[0]!r}.")
    return [found[g] for g in range(len(targets))]


def merge_summaries(first: Summaries, second: Summaries) -> Summaries:
    """Merge pattern by pattern."""
    return first | {key: first[key].merge(s) if key in first else s for key, s in second.items()}


def has_ones(summaries: Summaries) -> bool:
    """False only for the summaries of a model without an intercept, stored in format 1."""
    return all(summary.intercept for summary in summaries.values())


@contextmanager
def suggesting_missing_use() -> Iterator[None]:
    """Add the system's own remedy to an error about NaN."""
    try:
        yield
    except ValueError as error:
        if "missing value" not in str(error):
            raise
        raise ValueError(
            f'{error} With missing="use", and no ar_order or instruments, a row is left out of '
            "only the equations that its NaN touches."
        ) from None
