"""From an outline and the training rows to a plan: levels, states and the design's columns."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import require_memory
from .._labels import warn_if_blank
from .._rows import Rows, Source
from .._table import InputTypeError, Table
from .._text_numbers import check_text_factor
from .._vectors import is_categorical
from ._algebra import Term, codings_of
from ._evaluate import Evaluator, holds_numbers, learn_orders
from ._factors import Factor, FactorOptions, Seen
from ._outline import Outline
from ._plan import Block, EquationPlan, Plan, RandomPlan, Variable, advice_on_width
from ._tally import add_totals, totals_of
from ._tokens import formula_error, spelled


class _Survey(NamedTuple):
    """What some rows show of the variables. Surveys merge, so Dask needs one pass."""

    kinds: dict[int, Seen | int | None]  # a factor's labels, or the width of numbers
    states: dict[str, Any]
    totals: dict[str, list[float]]

    def merge(self, other: "_Survey") -> "_Survey":
        kinds = dict(self.kinds)
        for v, theirs in other.kinds.items():
            ours = kinds[v]
            if isinstance(theirs, Seen):  # text that is all missing in one part looks like numbers
                kinds[v] = ours.merge(theirs) if isinstance(ours, Seen) else theirs
        return _Survey(kinds, self.states, add_totals(self.totals, other.totals))


def learn(
    outline: Outline, source: Source, streaming: bool, targets: list[str] | None, frequency: bool
) -> Plan:
    """With `streaming`, more rows will come: categories without rows are kept as levels.

    With `frequency`, a row counts as often as its weight says.
    """
    whole = isinstance(source, Rows) and not streaming
    example = source.example
    if not isinstance(source, Rows) and _is_plain(outline, example.table):
        # The types suffice, which spares Dask a pass.
        survey = _survey(outline, example, whole, frequency)
    else:
        survey = source.reduce(lambda rows: _survey(outline, rows, whole, frequency), _Survey.merge)
    variables, level_counts = list(outline.variables), {}
    for v, kind in survey.kinds.items():
        if isinstance(kind, Seen):
            options = outline.options[v]
            name = variables[v].name
            if options is None and kind.categories is None:
                check_text_factor(name, spelled(name), kind.labels, kind.counts, example.table)
            warn_if_blank(kind.labels, f"The factor {name!r}")
            factor = Factor.of(
                kind.levels(streaming), options or FactorOptions(), variables[v].name
            )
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
        n_fixed, equations, random, targets, survey.totals, level_counts=level_counts,
    )  # fmt: skip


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
    states: dict[str, Any] = learn_orders(expressions, table)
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
        elif values.ndim == 2:
            raise formula_error(
                evaluator.formula, node.at, f"{node.text} has several columns, and is no factor."
            )
        else:
            kept = ~evaluator.gaps(node) if training is None else ~evaluator.gaps(node) & training
            frequencies = None if counts is None else counts[kept]
            try:
                kinds[v] = Seen.of(values if kept.all() else values[kept], frequencies)
            except TypeError as error:
                message = f"{variable.name} holds neither numbers nor labels: {error}."
                raise InputTypeError(message) from None
    for evaluator, responses, offsets in zip(evaluators, outline.responses, outline.offsets):
        for node in [*responses, *offsets]:
            if node.kind == "call" and set(node.columns()) <= set(table.names):
                evaluator.values(node)  # for the states of its transforms
    averaged: list[str] = []
    if any(isinstance(kind, Seen) for kind in kinds.values()):  # only marginal means need them
        averaged = [
            n for n in outline.columns() if holds_numbers(table.column(table.names.index(n)))
        ]
    return _Survey(kinds, states, totals_of(rows, averaged, frequency))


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
