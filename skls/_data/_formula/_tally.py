"""What a plan counts as batches of rows come and go: the columns' totals and the levels' rows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._runtime import Array
from .._names import listing
from .._rows import Rows, Source
from .._vectors import as_vector, to_numbers
from ._designed import DesignedTable
from ._plan import Plan
from ._transforms import Sample


class _Tally(NamedTuple):
    totals: dict[str, list[float]]
    level_counts: dict[int, Array]

    def add(self, other: "_Tally", sign: int = 1) -> "_Tally":
        counts = {v: own + sign * other.level_counts[v] for v, own in self.level_counts.items()}
        return _Tally(add_totals(self.totals, other.totals, sign), counts)


def with_batch(plan: Plan, source: Source, frequency: bool, sign: int) -> Plan:
    """The plan after some designed rows were added, or with a `sign` of -1 removed."""
    if not (plan.totals or plan.level_counts):
        return plan
    batch = source.reduce(partial(_tally_of, frequency=frequency), _Tally.add)
    tally = _Tally(plan.totals, plan.level_counts).add(batch, sign)
    return replace(plan, totals=tally.totals, level_counts=tally.level_counts)


def _tally_of(rows: Rows, frequency: bool) -> _Tally:
    table, frequencies = rows.table, rows.weights
    assert isinstance(table, DesignedTable)
    if frequencies is not None and not frequency:
        frequencies = (frequencies > 0).astype(np.float64)
    return _Tally(totals_of(rows, table.plan.totals, frequency), table.level_counts(frequencies))


def totals_of(rows: Rows, names: Iterable[str], frequency: bool) -> dict[str, list[float]]:
    """The sum and the count of some numeric columns, over the observations."""
    totals, counts = {}, rows.weights if frequency else None
    for name in names:
        values = to_numbers(
            as_vector(rows.table.column(rows.table.locate(name, "The formula"))), name
        )
        counted = (
            ~np.isnan(values) if rows.weights is None else ~np.isnan(values) & (rows.weights > 0)
        )
        sample = Sample(values, counts).where(counted)
        totals[name] = [sample.total(sample.values), sample.size]
    return totals


def add_totals(
    first: dict[str, list[float]], second: dict[str, list[float]], sign: int = 1
) -> dict[str, list[float]]:
    """Of the rows of both; or with a `sign` of -1, of the first without the second."""
    return {
        name: [a + sign * b for a, b in zip(pair, second[name])]
        for name, pair in first.items()
        if name in second
    }


def describe_empty_levels(plan: Plan) -> str:
    """The fixed terms' levels that have no rows, and the remedy; nothing if there are none."""
    sentences = []
    for v in plan.factors_in(range(plan.n_fixed)):
        name, factor = plan.variables[v].name, plan.variables[v].factor
        if factor is None or v not in plan.level_counts:
            continue
        counts, levels = plan.level_counts[v], factor.names(False)
        empty = counts <= 1e-12 * counts.sum()  # fractional frequencies leave rounding behind
        if empty.any():
            listed = listing([levels[j] for j in np.flatnonzero(empty)])
            sentences.append(f"The factor {name!r} has no rows at the level(s) {listed}.")
        is_reduced = any((v, True) in zip(b.variables, b.reduced) for b in plan.blocks)
        if is_reduced and factor.contrasts is None and empty[factor.reference]:
            sentences.append(
                f"The other levels are measured against {levels[factor.reference]!r}, so a level "
                "with rows would be a better reference."
            )
    if not sentences:
        return ""
    remedy = "Add rows with these levels, or remove them from the categories and start afresh."
    return " ".join([*sentences, remedy])
