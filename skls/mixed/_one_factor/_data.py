"""From the rows to one summary for each group of a single factor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data import Roles, Rows, Source, encode, join_labels
from ..._runtime import Array, remember_last
from ...covariance import Correlation, Variance
from ...covariance._internal import ErrorModel, Round
from .._groups import Groups
from .._standardize import StandardColumns
from ._likelihood import Data, ThetaScore
from ._structure_score import StructureScore


class Grouped(NamedTuple):
    """The data as the likelihood takes them."""

    data: Data
    labels: Array | None  # None if every row is its own group
    varying: Array  # which regressors vary within some group
    errors: ErrorModel | None = None
    codes: Array | None = None  # each row's group, if the rows are in memory
    by_theta: ThetaScore | None = None


class _Part(NamedTuple):
    """The groups of some rows, with one row of regressors from each."""

    groups: Groups
    labels: Array | None
    firsts: Array
    varying: Array
    codes: Array | None = None


def independent_groups(source: Source, roles: Roles, standardize: StandardColumns) -> Grouped:
    """Reduce each part of the rows, and merge the groups that span several parts."""

    def reduce(rows: Rows) -> _Part:
        labels, codes = _codes(roles, rows)
        order = np.argsort(codes, kind="stable") if (codes[1:] < codes[:-1]).any() else None
        X, sizes = rows.table.numeric(roles.features), np.bincount(codes)
        groups = Groups.read(
            lambda at: standardize(rows, at if order is None else order[at]), sizes, q, k
        )
        starts = np.cumsum(sizes) - sizes
        firsts = X[starts if order is None else order[starts]]
        return _Part(
            groups, labels, firsts, varies_within(X, firsts, codes), codes if in_memory else None
        )

    in_memory = isinstance(source, Rows)
    q, k = len(standardize.bases[0].matrix), len(standardize.matrix)
    part = source.reduce(reduce, _merge)
    return Grouped(lambda theta: (part.groups, 0.0), part.labels, part.varying, None, part.codes)


def correlated_groups(
    rows: Rows,
    roles: Roles,
    standardize: StandardColumns,
    correlation: Correlation | None,
    variance: Variance | None,
    earlier: Round | None = None,
) -> Grouped:
    """Keep the rows, to whiten and reduce them again for each value of the structures."""
    labels, codes = _codes(roles, rows)
    errors = ErrorModel(correlation, variance, roles, rows.table, codes, earlier=earlier)
    table, layout = standardize(rows, errors.order).T, errors.layout

    whiten = remember_last(lambda theta: errors.whiten(theta, table))

    @remember_last
    def data(theta: Array) -> tuple[Groups, float]:
        white, log_det = whiten(theta)
        return Groups.of(white, layout.sizes, len(standardize.bases[0].matrix)), log_det

    X = rows.table.numeric(roles.features)[errors.order]
    varying = varies_within(X, X[layout.starts], codes[errors.order])
    by_theta = StructureScore(errors, whiten) if errors.has_analytic_slopes else None
    return Grouped(data, labels, varying, errors, codes, by_theta)


def _codes(roles: Roles, rows: Rows) -> tuple[Array | None, Array]:
    labels = roles.groups(rows.table, rows.per_row["groups"])
    if labels is None:
        return None, np.arange(rows.table.n_rows)
    codes, distinct = encode(labels)
    return distinct, codes


def _merge(*parts: _Part) -> _Part:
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
    return _Part(replace(groups, sizes=sizes.astype(np.intp)), labels, firsts, varying)


def varies_within(X: Array, firsts: Array, codes: Array) -> Array:
    """Which columns differ from their group's first row. Most show it in the first few rows."""
    varying = (X[:1000] != firsts[codes[:1000]]).any(axis=0)
    for j in np.flatnonzero(~varying):
        varying[j] = (X[:, j] != firsts[codes, j]).any()
    return varying
