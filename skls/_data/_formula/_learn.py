"""From an outline and the training rows to a plan: levels, states and the design's columns."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import require_memory
from .._labels import object_array, warn_if_blank
from .._rows import Rows, Source
from .._table import InputTypeError, Table
from .._text_numbers import check_text_factor
from .._vectors import is_categorical
from ._algebra import Term, codings_of
from ._evaluate import Evaluator, holds_numbers, learn_types
from ._factors import Factor, FactorOptions, Seen, combined_factor, is_interaction
from ._outline import Outline
from ._plan import Block, EquationPlan, Plan, RandomPlan, Variable, advice_on_width
from ._tally import Columns, limits_of
from ._tokens import formula_error, spelled


class _Survey(NamedTuple):
    """What some rows show of the variables. Surveys merge, so Dask needs one pass."""

    kinds: dict[int, Seen | int | None]  # a factor's labels, or the width of numbers
    states: dict[str, Any]
    columns: Columns
    crossed: dict[int, list[Seen]]  # the labels of each argument of an interaction()

    def merge(self, other: "_Survey") -> "_Survey":
        kinds = dict(self.kinds)
        for v, theirs in other.kinds.items():
            ours = kinds[v]
            if isinstance(theirs, Seen):  # text that is all missing in one part looks like numbers
                kinds[v] = ours.merge(theirs) if isinstance(ours, Seen) else theirs
        crossed = {
            v: list(map(Seen.merge, own, other.crossed[v])) for v, own in self.crossed.items()
        }
        return _Survey(kinds, self.states, self.columns.add(other.columns), crossed)


def learn(
    outline: Outline, source: Source, streaming: bool, targets: list[str] | None, frequency: bool
) -> Plan:
    """With `streaming`, more rows will come: categories without rows are kept as levels.

    With `frequency`, a row counts as often as its weight says.
    """
    whole = isinstance(source, Rows) and not streaming
    example = source.example
    if not isinstance(source, Rows) and _is_plain(outline, example.table):
        # The types suffice, which spares Dask a pass. The fit's own pass counts the columns.
        survey = _survey(outline, example, whole, frequency)
        names, none = survey.columns.totals, Seen(np.empty(0), np.empty(0), None)
        uncounted = Columns({name: [0.0, 0.0] for name in names}, dict.fromkeys(names, none), {})
        survey = survey._replace(columns=uncounted)
    else:
        survey = source.reduce(lambda rows: _survey(outline, rows, whole, frequency), _Survey.merge)
    variables, level_counts = list(outline.variables), {}
    for v, kind in survey.kinds.items():
        if isinstance(kind, Seen):
            options = outline.options[v]
            name = variables[v].name
            if options is None:
                found = kind.labels, kind.counts, example.table
                check_text_factor(name, spelled(name), *found, kind.categories is not None)
            warn_if_blank(kind.labels, f"The factor {name!r}")
            factor = _factor(survey, v, options or FactorOptions(), name, streaming)
            variables[v] = replace(variables[v], factor=factor)
            level_counts[v] = factor.count(factor.positions(kind.labels), kind.counts)
        else:
            variables[v] = replace(variables[v], width=kind)
    layout = _Layout(variables, streaming)
    equations = [
        EquationPlan(
            responses, offsets, intercept, list(map(list, terms)), layout.place(terms, intercept)
        )
        for responses, offsets, intercept, terms in zip(
            outline.responses, outline.offsets, outline.intercepts, outline.terms
        )
    ]
    n_fixed, random = layout.width, []
    for term in outline.random:
        blocks = [layout.blocks[b] for own in layout.place(term.terms, term.intercept) for b in own]
        slopes = [j for block in blocks for j in range(block.start, block.stop)]
        name = ":".join(variable.name for variable in term.groups)
        random.append(RandomPlan(name, term.groups, term.intercept, slopes, term.diagonal))
    return Plan(
        outline.texts, outline.names, variables, survey.states, layout.blocks, layout.names(),
        n_fixed, equations, random, targets, level_counts=level_counts, **survey.columns.stored(),
    )  # fmt: skip


def _factor(survey: _Survey, v: int, options: FactorOptions, name: str, streaming: bool) -> Factor:
    seen = survey.kinds[v]
    assert isinstance(seen, Seen)
    if v not in survey.crossed:
        return Factor.of(seen.levels(streaming), options, name)
    cells, orders = seen.labels, [part.levels(streaming) for part in survey.crossed[v]]
    if streaming:  # later batches may have any combination
        count = math.prod(map(len, orders))
        require_memory((count, count), f"{name} has {count} combinations of levels. Use fewer.")
        cells = object_array(list(itertools.product(*map(pd.Index, orders))))
    return combined_factor(cells, orders, options, name)


def _is_plain(outline: Outline, table: Table) -> bool:
    if any(
        outline.options[v] or outline.variables[v].expression.kind != "column" for v in outline.used
    ):
        return False
    columns = (table.column(table.names.index(name)) for name in outline.columns())
    return all(column.dtype.kind in "iuf" and not is_categorical(column) for column in columns)


def _survey(outline: Outline, rows: Rows, whole: bool, frequency: bool) -> _Survey:
    table, training = rows.table, None if rows.weights is None else rows.weights > 0
    expressions = itertools.chain(outline.right_sides(), *outline.responses)
    states, crossed, made = learn_types(expressions, table), {}, []
    kinds: dict[int, Seen | int | None] = {}
    counts = rows.weights if frequency else None
    evaluators = [Evaluator(table, text, states, training, whole, counts) for text in outline.texts]
    for v in outline.used:
        variable = outline.variables[v]
        evaluator, node = evaluators[variable.formula], variable.expression
        values = evaluator.values(node)
        if outline.options[v] is None and values.dtype.kind in "mM":
            message = (
                f"{variable.name} holds dates. Write factor({node.text}), or make it a number."
            )
            raise formula_error(evaluator.formula, node.at, message)
        if outline.options[v] is None and (values.ndim == 2 or holds_numbers(values)):
            kinds[v] = values.shape[1] if values.ndim == 2 else None
        else:
            evaluator.require_one_column(node, values)
            kept = ~evaluator.gaps(node) if training is None else ~evaluator.gaps(node) & training
            frequencies = None if counts is None else counts[kept]
            try:
                kinds[v] = Seen.of(values if kept.all() else values[kept], frequencies)
                if is_interaction(node) and len(node.arguments) > 1:
                    crossed[v] = [Seen.of(evaluator.values(p)[kept], None) for p in node.arguments]
            except TypeError as error:
                message = f"{variable.name} holds neither numbers nor labels: {error}."
                raise InputTypeError(message) from None
            if node.kind == "call" and (outline.options[v] or values.dtype != bool):
                made.append(variable)
    for evaluator, responses, offsets in zip(evaluators, outline.responses, outline.offsets):
        for node in [*responses, *offsets]:
            if node.kind == "call" and set(node.columns()) <= set(table.names):
                evaluator.values(node)  # for the states of its transforms
    # A column that is itself a factor has its levels, and a grouping factor is in no mean.
    nodes = [node for offsets in outline.offsets for node in offsets]
    for v, kind in kinds.items():
        node = outline.variables[v].expression
        if node.kind == "call" or not isinstance(kind, Seen):
            nodes.append(node)
    averaged = dict.fromkeys(name for node in nodes for name in node.columns())
    numbers = [n for n in outline.columns() if holds_numbers(table.column(table.names.index(n)))]
    columns = Columns.of(rows, numbers, limits_of(averaged, made, rows), frequency)
    return _Survey(kinds, states, columns, crossed)


class _Layout:
    """Gives each distinct block its columns, in the order in which the terms ask for them."""

    def __init__(self, variables: list[Variable], streaming: bool) -> None:
        self.variables, self.streaming, self.width = variables, streaming, 0
        self.blocks: list[Block] = []
        self._known: dict[frozenset[tuple[int, bool]], int] = {}

    def place(self, terms: list[Term], intercept: bool) -> list[list[int]]:
        """The blocks of each term."""
        factors = {v for term in terms for v in term if self.variables[v].factor}
        return [
            [self._block(block) for block in term] for term in codings_of(terms, factors, intercept)
        ]

    def names(self) -> list[str]:
        """Of all columns, once it is clear that their cross-products fit in memory."""
        require_memory((self.width, self.width), advice_on_width(self.variables), copies=10)
        names = []
        for block in self.blocks:
            parts = [self.variables[v].names(r) for v, r in zip(block.variables, block.reduced)]
            names += [":".join(reversed(p)) for p in itertools.product(*reversed(parts))]
        if len(set(names)) < len(names):
            twice = pd.Index(names)[pd.Index(names).duplicated()][0]
            raise ValueError(f"The formula gives two columns the name {twice!r}; rename one.")
        return names

    def _block(self, parts: list[tuple[int, bool]]) -> int:
        key = frozenset(parts)
        if key not in self._known:
            sizes = [self.variables[v].size(reduced) for v, reduced in parts]
            if min(sizes) < 1:
                name = self.variables[parts[int(np.argmin(sizes))][0]].name
                remedy = (
                    "Give it a categorical type with all its levels."
                    if self.streaming
                    else "Leave it out."
                )
                raise ValueError(
                    f"The factor {name!r} has fewer than two levels in these rows. {remedy}"
                )
            self._known[key], start = len(self.blocks), self.width
            self.width += math.prod(sizes)
            self.blocks.append(
                Block([v for v, _ in parts], [r for _, r in parts], start, self.width)
            )
        return self._known[key]
