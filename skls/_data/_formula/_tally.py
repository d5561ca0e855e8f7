"""What a plan counts as batches of rows come and go: the columns' values and the levels' rows."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import Array, row_blocks
from .._mapped import Reduction, tallied
from .._names import listing
from .._rows import Rows, Source
from .._vectors import as_vector, to_numbers
from ._designed import DesignedTable
from ._evaluate import holds_numbers, missing_in
from ._factors import Seen
from ._plan import Plan, Variable

MOST_VALUES = 1000  # of one column, so that a model does not keep the rows


class Columns(NamedTuple):
    """What marginal means need of some rows: `Plan.totals` and `Plan.distinct`."""

    totals: dict[str, list[float]]
    distinct: dict[str, Seen]  # lacks a column with more values than its limit
    limits: Mapping[str, int]

    @classmethod
    def of(
        cls, rows: Rows, numbers: Iterable[str], limits: Mapping[str, int], frequency: bool
    ) -> "Columns":
        """With the totals of `numbers`, and the values of the columns in `limits`."""
        table, numbers = rows.table, dict.fromkeys(numbers)
        columns = {n: table.column(table.locate(n, "The formula")) for n in {**numbers, **limits}}
        columns |= {name: to_numbers(as_vector(columns[name]), name) for name in numbers}
        observed = True if rows.weights is None else rows.weights > 0
        frequencies, totals, distinct = rows.weights if frequency else None, {}, {}
        sums = dict(zip(numbers, _sums([columns[name] for name in numbers], frequencies)))
        is_whole = np.all(observed)
        for name, values in columns.items():
            counts = frequencies
            if not is_whole or np.isnan(sums.get(name, np.nan)):  # a sum shows any gap for free
                kept = ~missing_in(values) & observed
                if not kept.all():
                    values, counts = values[kept], None if counts is None else counts[kept]
                    sums[name] = _sums([values], counts)[0] if name in numbers else np.nan
            if name in numbers:
                count = len(values) if counts is None else counts.sum()
                totals[name] = [float(sums[name]), float(count)]
            if name in limits and (seen := _few_values(values, counts, limits[name])):
                distinct[name] = seen
        return cls(totals, distinct, limits)

    def add(self, other: "Columns", sign: int = 1) -> "Columns":
        """Of the rows of both; or with a `sign` of -1, of these without the other's."""
        totals = {
            name: [a + sign * b for a, b in zip(pair, other.totals[name])]
            for name, pair in self.totals.items()
            if name in other.totals
        }
        distinct = {}
        for name, ours in self.distinct.items():
            if (theirs := other.distinct.get(name)) is None:
                continue
            if len(ours.labels) and len(theirs.labels):
                both = ours.merge(theirs._replace(counts=sign * theirs.counts))
                left = both.counts > 1e-12 * ours.counts.sum()  # frequencies leave rounding behind
                both = both._replace(labels=both.labels[left], counts=both.counts[left])
            else:
                both = ours if len(ours.labels) else theirs
            if len(both.labels) <= max(self.limits[name], other.limits[name]):
                distinct[name] = both
        return Columns(totals, distinct, self.limits)

    def stored(self) -> dict[str, Any]:
        """As fields of a plan."""
        distinct = {name: list(seen) for name, seen in self.distinct.items()}
        return {"totals": self.totals, "distinct": distinct}


def limits_of(names: Iterable[str], made: Iterable[Variable], rows: Rows) -> dict[str, int]:
    """Up to how many values of each column marginal means average over, as in emmeans.

    That is all for labels and for a column that a `made` factor reads, and two for other numbers.
    """
    table = rows.table
    in_factors = {name for variable in made for name in variable.expression.columns()}
    return {
        name: 2
        if name not in in_factors and holds_numbers(table.column(table.locate(name, "The formula")))
        else MOST_VALUES
        for name in names
    }


def _sums(columns: list[Array], counts: Array | None) -> Array:
    """Columns of a row-major array go block by block, lest each read all of it from memory."""
    sums = np.zeros(len(columns))
    n_strided = sum(not column.flags.c_contiguous for column in columns)
    with np.errstate(all="ignore"):  # infinity is refused later, by name
        for at in row_blocks(len(columns[0]) if columns else 0, n_strided, at_least=4096):
            parts = (own[at] if counts is None else counts[at] * own[at] for own in columns)
            sums += [part.sum(dtype=float) for part in parts]
    return sums


def _few_values(values: Any, counts: Array | None, limit: int) -> Seen | None:
    if len(pd.unique(values[: 4 * limit])) > limit:  # this settles most columns
        return None
    if limit == 2 and isinstance(values, np.ndarray) and len(values):  # faster than hashing
        ends = np.unique([values.min(), values.max()])
        masks = [values == end for end in ends]
        if sum(map(np.count_nonzero, masks)) < len(values):
            return None
        found = [np.count_nonzero(mask) if counts is None else counts @ mask for mask in masks]
        return Seen(ends, np.array(found, dtype=float), None)
    return Seen.of(values, counts) if len(pd.unique(values)) <= limit else None


class _Tally(NamedTuple):
    columns: Columns
    level_counts: dict[int, Array]

    def add(self, other: "_Tally", sign: int = 1) -> "_Tally":
        counts = {v: own + sign * other.level_counts[v] for v, own in self.level_counts.items()}
        return _Tally(self.columns.add(other.columns, sign), counts)


def awaits_tally(plan: Plan) -> bool:
    """Whether a plan of numbers has counted no rows, as when Dask was spared its first pass."""
    counts = [count for _, count in plan.totals.values()]
    return bool(counts) and not any(counts) and not plan.level_counts


def tallying(frequency: bool) -> Reduction:
    """What `with_batch` needs of designed rows."""
    return partial(_tally_of, frequency=frequency), _Tally.add


def with_batch(plan: Plan, source: Source, frequency: bool, sign: int) -> Plan:
    """The plan after some designed rows were added, or with a `sign` of -1 removed."""
    if not (plan.totals or plan.level_counts or plan.distinct):
        return plan
    batch = tallied(source, tallying(frequency))
    distinct = {name: Seen(*fields) for name, fields in plan.distinct.items()}
    columns = Columns(plan.totals, distinct, batch.columns.limits)
    tally = _Tally(columns, plan.level_counts).add(batch, sign)
    return replace(plan, **tally.columns.stored(), level_counts=tally.level_counts)


def _tally_of(rows: Rows, frequency: bool) -> _Tally:
    table, frequencies = rows.table, rows.weights
    assert isinstance(table, DesignedTable)
    if frequencies is not None and not frequency:
        frequencies = (frequencies > 0).astype(np.float64)
    plan = table.plan
    limits = limits_of(plan.distinct, (v for v in plan.variables if v.is_made_factor), rows)
    return _Tally(Columns.of(rows, plan.totals, limits, frequency), table.level_counts(frequencies))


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
