"""The standardised rows with their levels.

Rows that share all levels, a cell, reduce to a triangle.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data import Rows, encode, join_labels
from ..._runtime import Array, row_blocks
from ...covariance._internal import ErrorModel
from .._groups import Groups
from .._levels import Levels, nesting_of, parents_of, varies_within
from .._problem import MixedProblem


class Cells(NamedTuple):
    """Rows `[Z X y]` that stand in for the data. Each list has an entry for each factor."""

    rows: Array
    codes: list[Array]
    labels: list[Array]
    sizes: list[Array]  # of the levels, in rows of the data
    firsts: list[Array]  # one row of raw regressors from each level
    varying: list[Array]

    @classmethod
    def of(cls, rows: Rows, problem: MixedProblem) -> "Cells":
        """One row for each row of the data."""
        table, standardize = rows.table, problem.standardize
        X, parts = table.numeric(problem.roles.features), []
        for factor in problem.factors:
            codes, labels = encode(
                replace(problem.roles, group=factor.group).groups(table, rows.per_row["groups"])
            )
            firsts = X[parents_of(codes, np.arange(len(codes)))]
            parts.append(
                (codes, labels, np.bincount(codes), firsts, varies_within(X, firsts, codes))
            )
        values = np.empty((table.n_rows, len(standardize.matrix)))
        for at in row_blocks(*values.shape):
            values[at] = standardize(rows, at).T
        return cls(values, *map(list, zip(*parts)))

    def merge(self, other: "Cells") -> "Cells":
        """Of the rows of both."""
        parts = []
        for k, ours in enumerate(self.labels):
            levels, labels = encode(join_labels([ours, other.labels[k]]))
            codes = levels[np.r_[self.codes[k], len(ours) + other.codes[k]]]
            sizes = np.bincount(levels, np.r_[self.sizes[k], other.sizes[k]]).astype(np.intp)
            X = np.vstack([self.firsts[k], other.firsts[k]])
            firsts = X[parents_of(levels, np.arange(len(levels)))]
            varying = self.varying[k] | other.varying[k] | varies_within(X, firsts, levels)
            parts.append((codes, labels, sizes, firsts, varying))
        return Cells(np.vstack([self.rows, other.rows]), *map(list, zip(*parts))).reduced()

    def reduced(self) -> "Cells":
        """With each cell's rows replaced by their triangle, if that halves their number."""
        n, k = self.rows.shape
        if 2 * max(map(len, self.labels)) * k > n:
            return self
        cells = self.codes[0]
        for codes, labels in zip(self.codes[1:], self.labels[1:]):
            cells = pd.factorize(cells * len(labels) + codes)[0]
        counts = np.bincount(cells)
        if 2 * np.minimum(counts, k).sum() > n:
            return self
        order = np.argsort(cells, kind="stable")
        groups = Groups.read(lambda at: np.ascontiguousarray(self.rows[order[at]].T), counts, 0, k)
        examples = order[np.cumsum(counts) - counts][groups.owners]
        return self._replace(rows=groups.bodies.T, codes=[codes[examples] for codes in self.codes])

    def ordered(self, order: Array | slice) -> "Cells":
        """With the rows in another order."""
        return self._replace(rows=self.rows[order], codes=[codes[order] for codes in self.codes])


def reduce_cells(problem: MixedProblem) -> tuple[Cells, Levels, ErrorModel | None]:
    """Structures and a scale for each row need the rows themselves."""
    source, errors = problem.source, None
    if isinstance(source, Rows):
        cells = Cells.of(source, problem)
    else:
        cells = source.reduce(
            partial(_reduced_cells, problem=replace(problem, source=source.example)), Cells.merge
        )
    codes = cells.codes if isinstance(source, Rows) else None
    levels = Levels(cells.sizes, cells.varying, nesting_of(cells.codes), codes)
    if problem.correlation is None and problem.variance is None:
        return cells if problem.by_rows else cells.reduced(), levels, errors
    if problem.correlation is not None and levels.innermost is None:
        raise ValueError(
            "correlation cannot be used with crossed factors: it acts within a factor that is "
            "nested in all others. Add their interaction as a term, or leave out the correlation."
        )
    inner = None if levels.innermost is None else cells.codes[levels.innermost]
    errors = problem.error_model(inner)
    return cells.ordered(errors.order), levels, errors


def _reduced_cells(rows: Rows, problem: MixedProblem) -> Cells:
    return Cells.of(rows, problem).reduced()
