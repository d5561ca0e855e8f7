"""The first step of every fit: check the input, drop incomplete rows, apply the formula."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning

from .._data import (
    Y_IS_NONE,
    Column,
    DesignedTable,
    Outline,
    Plan,
    Rows,
    Source,
    Table,
    absorbed_in,
    awaits_tally,
    complete_in,
    complete_rows,
    copies_of_targets,
    designed_rows,
    in_order_of,
    is_dask,
    learn,
    locate,
    locate_all,
    mapped,
    n_dropped,
    require_instruments,
    require_rows,
    required_columns,
    rows_where,
    tallying,
    with_batch,
)
from .._runtime import warn
from ._parameters import as_text, refuse
from ._schema import Schema

#: A column of X that holds groups, times or the like, and the parameter that names it.
Role = tuple[Any, str]


class Formulas(NamedTuple):
    """A model's formulas, if it has any."""

    equations: list[str]
    instruments: Sequence[str] = ()  # a right side for each equation, or none
    targets: list[str] | None = None  # what a system calls its equations


@dataclass(frozen=True)
class Batch:
    """The rows of one call as the fit sees them. With a formula X is a `DesignedTable`."""

    source: Source
    schema: Schema
    is_first: bool
    intercept: bool
    frequencies: bool

    @property
    def is_empty(self) -> bool:
        """Whether all rows were dropped."""
        return isinstance(self.source, Rows) and not self.source.table.n_rows

    def counted(self, sign: int = 1) -> Schema:
        """The schema with these rows added, or taken out. Partitions need a pass first."""
        schema, plan = self.schema, self.schema.plan
        if plan is not None and (not self.is_first or awaits_tally(plan)) and not self.is_empty:
            plan = with_batch(plan, self.source, self.frequencies, sign)
        dropped = schema.n_dropped + sign * n_dropped(self.source)
        return replace(schema, plan=plan, n_dropped=dropped)


@dataclass(frozen=True)
class Reader:
    """How an estimator's parameters say that data are read. It never changes the estimator."""

    model: BaseEstimator
    schema: Schema | None  # what the model has learnt so far
    multi_output: bool = True
    formula: str | None = None
    intercept: bool = True
    missing: str = "raise"
    unseen_levels: str = "raise"
    features: Sequence[Column] | None = None
    frequencies: bool = False  # whether a weight counts equal rows
    #: The parameters under which alone batches can be merged.
    settings: Sequence[str] = ()
    roles: Callable[[], list[Role]] = list
    #: Without a formula, the positions of all regressors, if these are not just `features`.
    regressors: Callable[[Table], list[int]] | None = None
    #: Is told the number of random terms in a formula. By default any is refused.
    check_random_terms: Callable[[int], None] | None = None
    #: Factors to absorb, beside those after the formula's bar. None if the model absorbs none.
    absorb: Sequence[Any] | None = None
    instrumented: bool = False  # whether the formula ends in instruments, as y ~ w | x ~ z does

    def read(
        self, X: Any, y: Any, sample_weight: Any = None, *, streaming: bool = False, **per_row: Any
    ) -> Batch:
        """Training data. With `streaming`, other batches of rows may follow."""
        texts = [] if self.formula is None else [self.formula]
        if self.instrumented and texts:
            require_instruments(texts[0])
        source, schema = self.open(X, y, sample_weight, **per_row)
        formulas = Formulas(texts, texts if self.instrumented else ())
        return self.design(source, schema, formulas, streaming)

    def open(self, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> tuple[Source, Schema]:
        """The first half of `read`: the rows as given, their columns recorded or checked."""
        schema = self.schema
        if schema is not None:
            self._require_settings(schema.settings)
            y = in_order_of(schema.targets, y)
        source: Source
        if is_dask(X):
            from .._data._dask import Partitioned

            source = Partitioned(X, y, sample_weight, **per_row)
            self.check_columns(source.example.table)
        else:
            others = {"y": y, "sample_weight": sample_weight, **per_row}
            source = Rows(self.table(X), **_collected(others))
        if schema is None:
            settings = {name: as_text(getattr(self.model, name)) for name in self.settings}
            table = source.example.table
            schema = replace(Schema.of(table, settings), absorbed=self._absorbed(table.names))
        return source, replace(schema, weighted=schema.weighted or sample_weight is not None)

    def design(self, source: Source, schema: Schema, formulas: Formulas, streaming: bool) -> Batch:
        """The second half of `read`: the complete rows, through the formulas."""
        is_first, plan = self.schema is None, schema.plan
        if not is_first and formulas.equations != ([] if plan is None else plan.formulas):
            raise ValueError(
                "The formula differs from that of the earlier rows. Call fit to start afresh."
            )
        if formulas.equations:
            source, plan = self._through(formulas, source, schema, streaming)
        else:
            reason, is_set = (
                "it has no factors",
                self.unseen_levels != "raise" and not schema.absorbed,
            )
            refuse(self.model, "a model without a formula", reason, unseen_levels=is_set)
            if self.missing == "drop":
                needed = self._needed(source.example.table, schema)
                source = mapped(source, partial(complete_rows, columns=needed))
        rows = source.example
        self._require_targets(rows)
        if is_first:
            single = rows.single_target or not self.multi_output
            schema = replace(schema, plan=plan, targets=rows.targets.names, single_target=single)
        schema.check_targets(rows.targets)
        intercept = bool(self.intercept) if plan is None else plan.equations[0].intercept
        if schema.absorbed and not intercept:
            raise ValueError(
                "Absorbed effects include the constant, so the model cannot lack an intercept. "
                "Leave out fit_intercept=False, or the formula's 0 or -1."
            )
        return Batch(source, schema, is_first, intercept, self.frequencies)

    def table(self, X: Any) -> Table:
        """X in memory, with its columns checked."""
        table = Table(X)
        if table.n_rows == 0:
            shape = (0, table.n_columns)
            raise ValueError(f"X has 0 sample(s) (shape={shape}) while a minimum of 1 is required.")
        self.check_columns(table)
        return table

    def check_columns(self, table: Table) -> None:
        """Refuse a table without columns, or with others than the fit's."""
        if table.n_columns == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={(table.n_rows, 0)}) while a minimum of 1 is required."
            )
        if self.schema is not None:
            self.schema.check_columns(table, self.model)

    def read_new(
        self,
        X: Any,
        used: Sequence[int] = (),
        per_row: Iterable[Any] = (),
        skip_new_levels: bool = False,
    ) -> Table:
        """Data to predict. Under missing="drop", the rows that have `used` and `per_row`."""
        table, plan = self.table(X), self._plan
        if self.missing == "drop":
            read = used
            if plan is not None:
                read = [table.locate(n, "The model") for n in plan.sources(used, required=True)]
            table = table.take(table.complete(read) & complete_in(per_row, table.n_rows))
        if plan is None:
            return table
        designed = DesignedTable(plan, table, self.unseen_levels == "average")
        return designed.with_known_levels(list(used)) if skip_new_levels else designed

    def to_diagnose(self, rows: Rows) -> Rows:
        """Rows as a fit would see them, with targets if y or the left side's columns are given."""
        assert self.schema is not None
        plan = self._plan
        if self.missing == "drop":
            rows = complete_rows(rows, self._needed(rows.table, self.schema))
        if plan is None:
            return rows
        left = _left_columns(plan)
        if rows.targets.n_columns or (left and set(left) <= set(rows.table.names)):
            return self._with_targets(rows, plan)
        # A row of weight zero may have a level which the fit did not see.
        weightless = False if rows.weights is None else rows.weights == 0
        table = DesignedTable(plan, rows.table, self.unseen_levels == "average" or weightless)
        return Rows(table, None, rows.sample_weight, **rows.per_row)

    def to_score(self, rows: Rows) -> Rows:
        """The rows that a score counts, with their targets."""
        assert self.schema is not None
        plan = self._plan
        if self.missing == "drop":
            self.check_columns(rows.table)
            rows = complete_rows(rows, self._needed(rows.table, self.schema))
        if (plan is not None or self.schema.absorbed) and rows.weights is not None:
            rows = rows_where(rows, rows.weights > 0)  # the others may have unseen levels
        if plan is not None:
            rows = self._with_targets(rows, plan)
        if not rows.targets.n_columns:
            raise ValueError(Y_IS_NONE)
        self.schema.check_targets(rows.targets, strict=False)
        return rows

    @property
    def _plan(self) -> Plan | None:
        return None if self.schema is None else self.schema.plan

    def _absorbed(self, names: list[str]) -> list[list[str]]:
        """The columns of each factor to absorb. One that is named twice counts once."""
        if self.absorb is None:
            return []
        factors = [] if self.formula is None else absorbed_in(self.formula, names)
        for entry in self.absorb:
            is_combined = isinstance(entry, str) and entry not in names
            parts = re.split(r"\s*[:^]\s*", entry) if is_combined else [entry]
            factors.append([names[locate(part, names, "absorb")] for part in parts])
        distinct: dict[frozenset[str], list[str]] = {}
        for factor in factors:
            distinct.setdefault(frozenset(factor), list(dict.fromkeys(factor)))
        return list(distinct.values())

    def _require_settings(self, settings: dict[str, str]) -> None:
        for name, earlier in settings.items():
            if (now := as_text(getattr(self.model, name))) != earlier:
                raise ValueError(
                    f"{name} was {earlier} for the earlier rows and is now {now}. "
                    "Call fit to start afresh."
                )

    def _require_targets(self, rows: Rows) -> None:
        count = rows.targets.n_columns
        if not count:
            raise ValueError(Y_IS_NONE)
        if self.multi_output or rows.single_target:
            return
        if count > 1:
            raise ValueError(
                f"{type(self.model).__name__} fits one target, but y has {count} "
                "columns. Fit each apart, or use SURRegressor."
            )
        warn(
            "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
            DataConversionWarning,
        )

    def _through(
        self, formulas: Formulas, source: Source, schema: Schema, streaming: bool
    ) -> tuple[Source, Plan]:
        """The designed rows, and the plan, which the first batch teaches."""
        reason = "the formula names the regressors"
        refuse(self.model, "a formula", reason, features=self.features is not None)
        table, plan = source.example.table, schema.plan
        roles = [table.names[table.locate(*role)] for role in self.roles()]
        roles += schema.absorbed_columns
        if plan is None:
            texts = [*formulas.equations, *formulas.instruments]
            reserved = roles + copies_of_targets(source.example)
            absorbs = self.absorb is not None
            outline = Outline(
                texts, table.names, reserved, bool(self.intercept), absorbs, self.instrumented
            )
            (self.check_random_terms or self._refuse_random_terms)(len(outline.random))
            used, left = outline.columns_required(), _required_in(outline.responses)
        else:
            used, left = plan.columns_required(), _left_required(plan)
        if self.missing == "drop":
            used = used + roles + [name for name in left if name in table.names]
            positions = [table.locate(name, "The formula") for name in used]
            source = mapped(source, partial(complete_rows, columns=positions))
        if plan is None:
            if isinstance(source, Rows):
                require_rows(source.n_observations)
            plan = learn(outline, source, streaming, formulas.targets, self.frequencies)
            if formulas.instruments:
                plan = plan.with_instruments()
        tally = tallying(self.frequencies) if self.schema or awaits_tally(plan) else None
        return mapped(source, partial(designed_rows, plan=plan), tally), plan

    def _refuse_random_terms(self, count: int) -> None:
        if count:
            raise ValueError(
                f"{type(self.model).__name__} has no random effects, but the formula has a term "
                "with a bar. Use LinearMixedModel. For fixed effects, WeightedLSRegressor takes "
                "y ~ x | g."
            )

    def _with_targets(self, rows: Rows, plan: Plan) -> Rows:
        """New rows with the targets that y or the left side gives, not yet less any offset."""
        self.check_columns(rows.table)
        return designed_rows(rows, plan, self.unseen_levels == "average", less_offsets=False)

    def _needed(self, table: Table, schema: Schema) -> list[int]:
        """The positions of the columns in which a gap costs the fit a row."""
        plan = schema.plan
        roles = self.roles() + [(name, "The model") for name in schema.absorbed_columns]
        if plan is None:
            regressors = self.regressors or partial(listed_columns, features=self.features)
            return regressors(table) + [table.locate(*role) for role in roles]
        names = [*plan.columns_required(), *_left_required(plan)]
        names += [plan.inputs[locate(column, plan.inputs, role)] for column, role in roles]
        return [j for j, name in enumerate(table.names) if name in names]


def listed_columns(table: Table, features: Sequence[Column] | None) -> list[int]:
    """The positions of `features`; by default of all columns."""
    if features is None:
        return list(range(table.n_columns))
    return locate_all(features, table.names, "features")


def _collected(arguments: dict[str, Any]) -> dict[str, Any]:
    """Beside an X in memory, Dask's vectors are computed."""
    if not any(map(is_dask, arguments.values())):
        return arguments
    from .._data._dask import collect

    return {name: collect(v, name) if is_dask(v) else v for name, v in arguments.items()}


def _left_columns(plan: Plan) -> list[str]:
    return [name for e in plan.equations for node in e.responses for name in node.columns()]


def _left_required(plan: Plan) -> list[str]:
    return _required_in(equation.responses for equation in plan.equations)


def _required_in(sides: Iterable[Iterable[Any]]) -> list[str]:
    """The columns that the expressions of some left sides need a value of."""
    return [name for side in sides for expression in side for name in required_columns(expression)]
