"""From the rows to one summary for each group of a single factor."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data import Roles, Rows, encode, join_labels
from ..._runtime import Array, remember_last
from ...covariance._internal import ErrorModel
from .._groups import Groups
from .._levels import Levels, varies_within
from .._problem import MixedProblem


class Grouped(NamedTuple):
    """The data as the likelihood takes them."""

    #: For theta: the whitened groups, and the log-determinant that whitening took out.
    data: Callable[[Array], tuple[Groups, float]]
    rank: int  # of X
    labels: Array | None  # None if every row is its own group
    levels: Levels
    errors: ErrorModel | None = None
    #: `data` for the sorted rows [Z X y], if the structures have analytic derivatives.
    rows: Callable[[Array], tuple[Array, float]] | None = None


class _SomeGroups(NamedTuple):
    """The groups of some rows, with one row of regressors from each."""

    groups: Groups
    labels: Array | None
    firsts: Array
    varying: Array
    codes: Array | None = None


def reduce_groups(problem: MixedProblem) -> Grouped:
    """Once, or with structures for each of their values."""
    if problem.correlation is None and problem.variance is None:
        return _independent(problem)
    return _structured(problem)


def _independent(problem: MixedProblem) -> Grouped:
    """Reduce each part of the rows, and merge the groups that span several parts."""
    source, roles, standardize = problem.source, problem.roles, problem.standardize

    def reduce(rows: Rows) -> _SomeGroups:
        labels, codes = _codes(roles, rows)
        order = np.argsort(codes, kind="stable") if (codes[1:] < codes[:-1]).any() else None
        X, sizes = rows.table.numeric(roles.features), np.bincount(codes)
        groups = Groups.read(
            lambda at: standardize(rows, at if order is None else order[at]), sizes, q, k
        )
        starts = np.cumsum(sizes) - sizes
        firsts = X[starts if order is None else order[starts]]
        return _SomeGroups(
            groups, labels, firsts, varies_within(X, firsts, codes), codes if in_memory else None
        )

    in_memory = isinstance(source, Rows)
    q, k = len(standardize.bases[0].matrix), len(standardize.matrix)
    part = source.reduce(reduce, _merge)
    levels = _levels(part.groups.sizes, part.varying, part.codes)
    return Grouped(lambda theta: (part.groups, 0.0), standardize.design.rank, part.labels, levels)


def _structured(problem: MixedProblem) -> Grouped:
    """Keep the rows, to whiten and reduce them again for each value of the structures."""
    rows, roles, standardize = problem.source.example, problem.roles, problem.standardize
    labels, codes = _codes(roles, rows)
    errors = problem.error_model(codes)
    table, layout = standardize(rows, errors.order).T, errors.layout

    whiten = remember_last(lambda theta: errors.whiten(theta, table))

    @remember_last
    def data(theta: Array) -> tuple[Groups, float]:
        white, log_det = whiten(theta)
        return Groups.of(white, layout.sizes, len(standardize.bases[0].matrix)), log_det

    X = rows.table.numeric(roles.features)[errors.order]
    varying = varies_within(X, X[layout.starts], codes[errors.order])
    levels, white = (
        _levels(layout.sizes, varying, codes),
        whiten if errors.has_analytic_slopes else None,
    )
    return Grouped(data, standardize.design.rank, labels, levels, errors, white)


def _codes(roles: Roles, rows: Rows) -> tuple[Array | None, Array]:
    labels = roles.groups(rows.table, rows.per_row["groups"])
    if labels is None:
        return None, np.arange(rows.table.n_rows)
    codes, distinct = encode(labels)
    return distinct, codes


def _merge(*parts: _SomeGroups) -> _SomeGroups:
    counts, q = [len(part.groups.sizes) for part in parts], len(parts[0].groups.effects)
    codes, labels = encode(join_labels([np.asarray(part.labels) for part in parts]))
    tables, places = zip(*(part.groups.as_rows() for part in parts))
    own_codes = np.split(codes, np.cumsum(counts))
    owners = np.concatenate([own[at] for own, at in zip(own_codes, places)])
    groups = Groups.of(np.vstack(tables)[np.argsort(owners, kind="stable")], np.bincount(owners), q)
    sizes = np.bincount(codes, np.concatenate([part.groups.sizes for part in parts]))
    X = np.vstack([part.firsts for part in parts])
    firsts = X[np.unique(codes, return_index=True)[1]]
    varying = np.any([varies_within(X, firsts, codes), *(part.varying for part in parts)], axis=0)
    return _SomeGroups(replace(groups, sizes=sizes.astype(np.intp)), labels, firsts, varying)


def _levels(sizes: Array, varying: Array, codes: Array | None) -> Levels:
    return Levels(
        [sizes], [varying], np.ones((1, 1), dtype=bool), None if codes is None else [codes]
    )
