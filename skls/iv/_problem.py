"""An equation with instruments: the parts that its columns play, and their summary."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import Batch, WeightedProblem, dependence_roles, regressors_beside, sandwich_options
from .._data import Table, locate_all
from .._runtime import Array, norm
from ..linalg import RowSummary
from ..linalg._internal import Design, select_columns


class IVColumns(NamedTuple):
    """Positions in X, or in a formula's design."""

    regressors: list[int]
    endogenous: list[int]  # are among those
    excluded: list[int]

    @property
    def used(self) -> list[int]:
        """The columns of the summary, in its order."""
        return self.regressors + self.excluded


@dataclass(frozen=True)
class IVProblem:
    """All that `solve` needs of the data. The properties are positions in the summary."""

    rows: WeightedProblem
    columns: IVColumns

    @property
    def exogenous(self) -> list[int]:
        """The regressors that are their own instruments."""
        regressors, endogenous, _ = self.columns
        return [at for at, j in enumerate(regressors) if j not in endogenous]

    @property
    def excluded(self) -> list[int]:
        """The other instruments."""
        return list(range(len(self.columns.regressors), len(self.columns.used)))

    def with_response(self, y: Array) -> "IVProblem":
        """The same rows, which must be in memory, with another target."""
        return replace(self, rows=self.rows.with_response(y))

    def spanned_instruments(self, rcond: float | None) -> list[str]:
        """The excluded ones that add nothing to the exogenous regressors and those before them."""
        kept, rest = self.exogenous, self.excluded
        found: list[str] = []

        def lacks_rank(count: int) -> bool:
            return rank_of(kept + rest[:count]) < rank_of(kept) + count

        def rank_of(positions: list[int]) -> int:
            own = select_columns(self.rows.summary, np.array(positions, dtype=np.intp))
            return Design.of(own, rcond).rank

        while rest and lacks_rank(len(rest)):
            first = bisect_left(range(1, len(rest)), True, key=lacks_rank)
            found.append(self.rows.names[rest[first]])
            kept, rest = kept + rest[:first], rest[first + 1 :]
        return found


def reduce_batch(model: Any, batch: Batch, sign: int = 1) -> IVProblem:
    """Of rows that are added, or with a `sign` of -1 of rows that leave."""
    columns = _columns(model, batch)

    def reduced(method: str) -> WeightedProblem:
        if not batch.schema.absorbed:
            return WeightedProblem.of(batch, columns.used, method, sign)
        clusters = list(sandwich_options(model).cluster_columns)
        return WeightedProblem.within(batch, columns.used, method, clusters)

    rows = reduced("householder" if sign < 0 else model.solver)
    return IVProblem(reduced("householder") if _lost_residuals(rows.summary) else rows, columns)


def listed_in(model: Any, table: Table) -> IVColumns:
    """For a model without a formula."""
    endogenous, excluded = (
        [] if given is None else locate_all(given, table.names, name)
        for name, given in [("endogenous", model.endogenous), ("excluded", model.excluded)]
    )
    regressors = regressors_beside(table, dependence_roles(model), model.features)
    for j in excluded:
        if j in endogenous or (model.features is not None and j in regressors):
            raise ValueError(
                f"{table.names[j]!r} is in excluded and in "
                f"{'endogenous' if j in endogenous else 'features'}. An excluded instrument is no "
                "regressor; an exogenous regressor is its own instrument without being listed."
            )
    return IVColumns([j for j in regressors if j not in excluded], endogenous, excluded)


def _columns(model: Any, batch: Batch) -> IVColumns:
    schema, plan = batch.schema, batch.schema.plan
    if plan is not None:
        regressors = plan.features()
        instruments = plan.columns_of(b for term in plan.instruments[0].blocks for b in term)
        endogenous = [j for j in regressors if j not in instruments]
        return IVColumns(regressors, endogenous, [j for j in instruments if j not in regressors])
    columns = listed_in(model, batch.source.example.table)
    if model.features is None:
        kept = [j for j in columns.regressors if schema.names[j] not in schema.absorbed_columns]
        columns = columns._replace(regressors=kept)
    for j in columns.endogenous:
        if j not in columns.regressors:
            raise ValueError(
                f"endogenous has {schema.names[j]!r}, which is no regressor. Add it to features."
            )
    return columns


def _lost_residuals(summary: RowSummary) -> bool:
    """Cholesky finds the residuals' length by a difference, which cancels in a close fit."""
    target = summary.centred[:, -1]
    return summary.method == "cholesky" and norm(target[-1:]) < 1e-3 * norm(target)
