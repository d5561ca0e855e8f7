"""A least-squares problem: the rows, reduced to their summary."""

import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgWarning

from ..._data import Absorption, Column, Rows, Source, summarize
from ..._runtime import Array, row_blocks, warn
from ...linalg import RowSummary
from ...linalg._internal import removal_doubt
from .._absorbed import absorbed_from
from .._reader import Batch
from .._schema import Schema


@dataclass(frozen=True)
class WeightedProblem:
    """All that `solve` needs of the data."""

    schema: Schema
    source: Source | None  # for a second pass; None once batches have been merged
    columns: list[int] | None  # the regressors; None if they are all of X, or a formula's
    summary: RowSummary
    sums: Array | None  # X'w, which a summary without an intercept lacks
    absorption: Absorption | None = None  # then `source` and `summary` are of the within parts

    @classmethod
    def of(
        cls, batch: Batch, columns: list[int] | None, method: str, sign: int = 1
    ) -> "WeightedProblem":
        """Of rows that are added, or with a `sign` of -1 of rows that leave."""
        source, sums = batch.source, None
        summary = summarize(source, batch.intercept, method, columns)
        if not batch.intercept:
            sums = source.reduce(partial(_column_sums, columns=columns), operator.add)
        return cls(batch.counted(sign), source, columns, summary, sums)

    @classmethod
    def within(
        cls, batch: Batch, columns: list[int] | None, method: str, clusters: list[Column]
    ) -> "WeightedProblem":
        """Of what the absorbed effects leave of the rows."""
        columns = list(range(batch.schema.n_coefficients)) if columns is None else columns
        absorption = absorbed_from(batch, columns, clusters)
        summary = absorption.summary(method)
        return cls(batch.counted(), absorption.source, columns, summary, None, absorption)

    @property
    def n_effects(self) -> int:
        """The degrees of freedom that absorbed effects take."""
        return 0 if self.absorption is None else self.absorption.rank

    @property
    def positions(self) -> Array:
        """Of the regressors."""
        if self.columns is None:
            return np.arange(self.summary.n_features)
        return np.array(self.columns, dtype=np.intp)

    @property
    def names(self) -> list[str]:
        """Of the regressors."""
        return [self.schema.names[j] for j in self.positions]

    def with_response(self, y: Array) -> "WeightedProblem":
        """The same rows, which must be in memory, with other targets."""
        if self.absorption is not None:
            absorption = self.absorption.with_response(y)
            summary = absorption.summary(self.summary.method)
            return replace(self, source=absorption.source, summary=summary, absorption=absorption)
        assert isinstance(self.source, Rows)
        rows, summary = self.source.with_response(y), self.summary
        summary = summarize(rows, summary.intercept, summary.method, self.columns)
        return replace(self, source=rows, summary=summary)

    def added_to(self, summary: RowSummary, sums: Array | None) -> "WeightedProblem":
        """These rows and the earlier ones."""
        total = None if sums is None or self.sums is None else sums + self.sums
        return replace(self, source=None, summary=summary.merge(self.summary), sums=total)

    def taken_from(self, summary: RowSummary, sums: Array | None) -> "WeightedProblem":
        """The earlier rows without these. It warns if what remains may be mostly rounding."""
        rest = None if sums is None or self.sums is None else sums - self.sums
        remaining = summary.remove(self.summary)
        if doubt := removal_doubt(remaining, self.names + self.schema.targets):
            warn(doubt, LinAlgWarning)
        return replace(self, source=None, summary=remaining, sums=rest)


def _column_sums(rows: Rows, columns: list[int] | None) -> Array:
    weights = np.ones(rows.table.n_rows) if rows.weights is None else rows.weights
    if (csr := rows.table.sparse(columns)) is not None:
        return weights @ csr
    X = rows.table.matrix(columns)
    sums = np.zeros(X.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for at in row_blocks(*X.shape):
            sums += weights[at] @ X[at]
    return sums
