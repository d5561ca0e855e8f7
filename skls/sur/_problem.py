"""The first step of a system's fit: from its parameters and the data to summaries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._base import (
    Batch,
    Formulas,
    Reader,
    Schema,
    check_dependence,
    dependence_roles,
    refuse,
    regressors_beside,
)
from .._data import Rows, Source, Table, locate_all
from .._runtime import Array
from ..inference._internal import Terms
from ._equations import as_formulas, entries_of
from ._instruments import (
    Instruments,
    has_terms,
    instrument_formulas,
    instruments_of_columns,
    instruments_of_plan,
    listed_columns,
)
from ._summaries import EquationColumns, Summaries, has_ones, merge_summaries


@dataclass(frozen=True)
class SystemProblem:
    """The reduced rows, and what each equation makes of their columns."""

    schema: Schema
    summaries: Summaries
    layout: EquationColumns
    terms: Terms
    instruments: list[Instruments]  # each equation's, or none
    source: Source  # only a robust covariance reads the rows again
    summarize: Callable[[Rows], Summaries]

    def with_response(self, Y: Array) -> "SystemProblem":
        """The same rows, which must be in memory, with other targets."""
        assert isinstance(self.source, Rows)
        rows = self.source.with_response(Y)
        return replace(self, source=rows, summaries=self.summarize(rows))

    def added_to(self, earlier: Summaries) -> "SystemProblem":
        """With the rows of earlier batches."""
        return replace(self, summaries=merge_summaries(earlier, self.summaries))

    def taken_from(self, earlier: Summaries) -> "SystemProblem":
        """Of the earlier rows, which are complete, without these."""
        ((equations, summary),) = earlier.items()
        return replace(self, summaries={equations: summary.remove(self.summaries[equations])})


def read_batch(
    model: Any, reader: Reader, X: Any, y: Any, sample_weight: Any, streaming: bool = False
) -> Batch:
    """Only the columns' names tell a formula from a column, so the rows are opened first."""
    _check_options(model)
    source, schema = reader.open(X, y, sample_weight)
    if reader.schema is None:
        formulas = _formulas(model, source.example)
    else:
        formulas = Formulas([] if schema.plan is None else schema.plan.formulas)
    return reader.design(source, schema, formulas, streaming)


def reduce_batch(
    model: Any, batch: Batch, earlier: Summaries | None = None, sign: int = 1
) -> SystemProblem:
    """One pass over rows that will join the `earlier` ones, or with a `sign` of -1 leave them."""
    source, schema = batch.source, batch.schema
    if not isinstance(source, Rows):
        refuse(model, "Dask input", "lags cross the partitions", ar_order=model.ar_order > 0)
    layout, intercepts = _equations(model, batch)
    if instruments := _instruments(model, batch):
        layout = layout.including(j for own in instruments for j in own.columns)
    method = "householder" if model.solver in ("qr", "gqr") or sign < 0 else "auto"
    summarize = partial(
        layout.summarize,
        ones=has_ones(earlier or {}),
        allow_nan=model.missing == "use",
        lags=model.ar_order,
        method=method,
    )
    summaries = source.reduce(summarize, merge_summaries)
    if not summaries:
        raise ValueError(
            "There is nothing to fit: in every row the sample weight is zero, all equations "
            "have a missing value, or the lags are lacking."
        )
    terms = Terms(schema.names, schema.targets, layout.columns, intercepts)
    return SystemProblem(
        batch.counted(sign), summaries, layout, terms, instruments, source, summarize
    )


def columns_in_use(model: Any, table: Table) -> list[int]:
    """Without formulas: the regressors, and the instruments, in which a gap costs a row too."""
    if model.equations is None:
        return regressors_beside(table, dependence_roles(model))
    entries = entries_of(model.equations)
    regressors = {j for own in entries for j in locate_all(own, table.names, "equations")}
    return sorted({*regressors, *listed_columns(model.instruments, table.names)})


def _formulas(model: Any, rows: Rows) -> Formulas:
    names = rows.table.names
    always = has_terms(model.instruments, names)
    texts, targets = as_formulas(model.equations, rows, bool(model.fit_intercept), always)
    if not texts or model.instruments is None:
        return Formulas(texts, [], targets)
    return Formulas(texts, instrument_formulas(model.instruments, names, targets), targets)


def _equations(model: Any, batch: Batch) -> tuple[EquationColumns, list[bool]]:
    """Each equation's regressors, and whether it has an intercept."""
    schema, plan = batch.schema, batch.schema.plan
    if plan is not None:
        columns = [plan.features(g) for g in range(len(plan.equations))]
        return EquationColumns.of_positions(columns), [own.intercept for own in plan.equations]
    intercepts = [batch.intercept] * len(schema.targets)
    if model.equations is None and dependence_roles(model):
        common = columns_in_use(model, batch.source.example.table)
        return EquationColumns.of_positions([common] * len(schema.targets)), intercepts
    return EquationColumns.of(model.equations, schema.names, schema.targets), intercepts


def _instruments(model: Any, batch: Batch) -> list[Instruments]:
    schema = batch.schema
    if model.instruments is None:
        return []
    if schema.plan is not None:
        return instruments_of_plan(schema.plan)
    return instruments_of_columns(model.instruments, schema.names, schema.targets, batch.intercept)


def _check_options(model: Any) -> None:
    check_dependence(model)
    if model.sigma is not None:
        refuse(
            model,
            "a known sigma",
            "it concerns the estimation of sigma",
            sigma_structure=model.sigma_structure != "full",
            shrinkage=model.shrinkage > 0,
            dof_correction=model.dof_correction is not None,
            method=model.method == "iterated" and model.ar_order == 0,
        )
    if model.sigma_structure == "diagonal":
        reason = "there is nothing to shrink"
        refuse(model, "sigma_structure='diagonal'", reason, shrinkage=model.shrinkage > 0)
    if model.instruments is not None:
        _check_instruments(model)
    if model.ar_order:
        refuse(
            model,
            "ar_order",
            "autoregressive errors are fitted on complete rows, with the classical covariance. "
            "To mark a gap, fill its row with any numbers and give it the weight zero",
            missing=model.missing != "raise",
            cov_type=model.cov_type != "classical",
        )
    else:
        refuse(model, "ar_order=0", "set ar_order too", ar_structure=model.ar_structure == "full")


def _check_instruments(model: Any) -> None:
    refuse(
        model,
        "instruments",
        "every column would be a regressor, so name each equation's own",
        equations=model.equations is None,
    )
    refuse(
        model,
        "instruments",
        "the equations must share their rows and first stage. Use missing='drop'",
        missing=model.missing == "use",
    )
    refuse(
        model,
        "instruments",
        "filtering the errors would call for lagged instruments. Use cov_type='HAC'",
        ar_order=model.ar_order > 0,
    )


def refuse_second_pass(model: Any, action: str) -> None:
    """For a method that has only the summaries of the earlier rows."""
    refuse(
        model,
        action,
        "it needs the earlier rows themselves, so call fit",
        ar_order=model.ar_order > 0,
        cov_type=model.cov_type != "classical",
    )
