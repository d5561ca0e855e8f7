"""From a mixed model's parameters and rows to its problem, refusing what does not go together."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Batch, in_memory, refuse
from .._data import Plan, Roles, Rows, Source, Table, locate_all, mapped, rows_where
from .._runtime import serial_blas
from ._families import Normal, new_family
from ._problem import MixedProblem
from ._standardize import StandardColumns, Summaries
from ._terms import EffectTerm, choose_tails, factors_of


def read_problem(model: Any, batch: Batch, has_groups: bool) -> MixedProblem:
    """`has_groups` says whether the labels came as the argument `groups`."""
    source = batch.source
    terms = _random_terms(model, source.example.table, batch.schema.plan, has_groups)
    _check_options(model, source, terms)
    _check_tails(model, source, terms)
    if batch.schema.weighted:
        source = mapped(source, _observed)
    with serial_blas():
        return _problem(model, source, terms, batch.intercept)


def slope_columns(model: Any, table: Table) -> list[int]:
    """The positions of `random_slopes`."""
    listed = model.random_slopes
    return [] if listed is None else locate_all(listed, table.names, "random_slopes")


def check_random_terms(model: Any, count: int) -> None:
    """Bars leave nothing for the parameters that describe random effects to say."""
    refuse(
        model,
        "a formula",
        "write the random effects in it, as in (x | g) or (x || g)",
        random_slopes=model.random_slopes is not None,
        random_intercept=count > 0 and not model.random_intercept,
        effects_structure=count > 0 and model.effects_structure != "unstructured",
        group_column=count > 0 and model.group_column is not None,
    )


def _random_terms(
    model: Any, table: Table, plan: Plan | None, has_groups: bool
) -> list[EffectTerm]:
    if plan is not None and plan.random:
        refuse(model, "a formula that names the groups", "leave it out", groups=has_groups)
        return [
            EffectTerm(
                t.name, table.names.index(t.name), t.intercept, t.slopes, t.diagonal,
                frozenset(variable.name for variable in t.groups),
            )
            for t in plan.random
        ]  # fmt: skip
    columns = [table.locate(*role) for role in model._role_columns() if role[1] == "group_column"]
    slopes, diagonal = slope_columns(model, table), model.effects_structure == "diagonal"
    if set(columns) & set(slopes):
        raise ValueError(f"random_slopes lists the group column {model.group_column!r}.")
    if len(columns) > 1:
        refuse(model, "several group columns", "leave it out", groups=has_groups)
        if not (slopes or model.random_intercept):
            raise ValueError(
                "With random_intercept=False, several group columns need random_slopes."
            )
    named: list[tuple[str, int | None]] = [(table.names[j], j) for j in columns]
    return [
        EffectTerm(name, j, bool(model.random_intercept), slopes, diagonal, frozenset([name]))
        for name, j in named or ([("group", None)] if has_groups else [])
    ]


def _check_options(model: Any, source: Source, terms: list[EffectTerm]) -> None:
    refuse(
        model,
        f"family={model.family!r}",
        "REML is for the normal family, and df for the t family",
        method=model.method == "reml" and model.family != "normal",
        df=model.df is not None and model.family != "t",
    )
    if model.df_method == "kenward-roger":
        refuse(
            model,
            "df_method='kenward-roger'",
            "it adjusts the classical covariance of a normal REML fit",
            family=model.family != "normal",
            method=model.method != "reml",
            cov_type=model.cov_type not in ("classical", "auto"),
        )
    if model.cov_type == "CR2":
        refuse(
            model,
            "cov_type='CR2'",
            "it is for the normal family, and has its own degrees of freedom",
            family=model.family != "normal",
            df_method=model.df_method != "satterthwaite",
        )
        refuse(model, "Dask input", "use 'cluster'", cov_type=not isinstance(source, Rows))
        refuse(model, "a fit without groups", "give group_column or groups", cov_type=not terms)
    if len({term.parts for term in terms}) > 1:
        refuse(
            model,
            "several grouping factors",
            "use 'laplace' or 't'",
            family=model.family == "laplace-effects",
        )
    if not terms:
        refuse(
            model,
            "a fit without groups",
            "give group_column or groups",
            random_slopes=model.random_slopes is not None and np.size(model.random_slopes) > 0,
            correlation=model.correlation is not None,
        )
    example = in_memory(model, source, "correlation", "variance")
    if example is not source and not terms:
        raise ValueError(
            "Dask input needs group_column or groups: without them every row is a group, and "
            "gathering the groups would collect X."
        )


def _check_tails(model: Any, source: Source, terms: list[EffectTerm]) -> None:
    tails = choose_tails(model.tails, model.family, terms)
    if tails is None:
        reason = "it is for the 'laplace' and 't' families"
        refuse(model, f"family={model.family!r}", reason, tails=model.tails != "auto")
    if tails != "rows" or not terms:
        return
    name = "tails='rows'" + (", which these factors get" if model.tails == "auto" else "")
    remedy = "Use family='normal', or tails='groups' if the factors are nested"
    if not isinstance(source, Rows):
        raise ValueError(
            f"Dask input cannot be used with {name}: each step weighs every row. {remedy}."
        )
    refuse(
        model,
        name,
        f"a row with a scale of its own is independent of the others. {remedy}",
        correlation=model.correlation is not None,
    )
    refuse(model, name, "it has a variational EM of its own", solver=model.solver != "auto")


def _problem(model: Any, source: Source, terms: list[EffectTerm], intercept: bool) -> MixedProblem:
    table = source.example.table
    roles = Roles.of(
        table, model.features, None, model.time_column, model.variance, model.correlation
    )
    roles = roles.with_coordinates(table, model.correlation, model.features)
    if model.features is None and model.formula is None:
        groups = {term.group for term in terms}
        roles = replace(roles, features=[j for j in roles.features if j not in groups])
    summaries = Summaries(source, roles.features, intercept)
    factors = factors_of(terms, summaries)
    standardize = StandardColumns(summaries, [factor.basis for factor in factors])
    has_no_scale = model.family == "laplace-effects" and not factors[0].width
    is_classical = model.cov_type == "auto" and (model.family == "normal" or has_no_scale)
    tails = choose_tails(model.tails, model.family, terms)
    by_rows = tails == "rows" and factors[0].width > 0
    cov_type = "sandwich" if by_rows and model.cov_type == "auto" else model.cov_type
    return MixedProblem(
        source,
        replace(roles, group=factors[0].group),
        factors,
        standardize,
        model.correlation,
        model.variance,
        Normal() if has_no_scale else new_family(model.family, model.df),
        model.method == "reml",
        model.solver,
        "classical" if is_classical else cov_type,
        model.tol,
        model.max_iter,
        model.df_method == "kenward-roger",
        tails,
    )


def _observed(rows: Rows) -> Rows:
    """Without the rows of weight zero, which are no observation and make no group."""
    if rows.weights is None or rows.weights.all():
        return rows
    return rows_where(rows, rows.weights > 0)
