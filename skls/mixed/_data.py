"""From the rows to standardised group summaries."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._labels import encode
from .._optimize import remember_last
from .._records import record
from .._rows import Rows, Source, summarize
from ..covariance import Correlation, Variance
from ..covariance._errors import ErrorModel
from ..covariance._roles import Roles
from ..linalg import solve_summary
from ..linalg._arrays import Array, column_norms, norm
from ..linalg._design import Design
from ..linalg._solve import fits_exactly
from ..linalg._threads import map_threads, row_blocks
from ._groups import Groups
from ._likelihood import Data


@record("mixed_effect_basis")
@dataclass(frozen=True)
class EffectBasis:
    """Takes the random intercept and slopes to standardised columns Z."""

    slopes: list[int]
    intercept: bool
    shift: Array
    matrix: Array

    @classmethod
    def of(
        cls, source: Source, slopes: list[int], intercept: bool, diagonal: bool
    ) -> "EffectBasis":
        """Orthonormal columns; but a diagonal D allows only scaling."""
        if not slopes:
            return cls(slopes, intercept, np.zeros(0), np.eye(int(intercept)))
        summary = summarize(source, intercept, columns=slopes)
        design, root_n = Design.of(summary), summary.n_rows**0.5
        if design.estimability is not None:
            names = [source.example.table.names[j] for j in slopes]
            raise ValueError(
                f"The random effects are not identified: among the random slopes {names}, a "
                "column is constant or depends on the others. Drop it."
            )
        if not diagonal:
            return cls(slopes, intercept, design.shift, design.basis * root_n)
        norms = column_norms(summary._shifted_to(0 * summary.shift)[:, :-1])
        return cls(slopes, intercept, 0 * design.shift, np.diag(root_n / norms))

    @property
    def to_raw(self) -> Array:
        """Takes effects on Z to effects on the columns of X."""
        raw = self.matrix.copy()
        if self.intercept:
            raw[0] -= self.shift @ raw[1:]
        return raw

    def __call__(self, slopes: Array) -> Array:
        """Rows of Z, from the slopes' columns."""
        Z = (slopes - self.shift) @ self.matrix[int(self.intercept) :]
        return Z + self.matrix[0] if self.intercept else Z


class Standardizer:
    """Orthonormal regressors, and least-squares residuals of unit variance in place of y."""

    def __init__(
        self, source: Source, features: list[int], intercept: bool, basis: EffectBasis
    ) -> None:
        self.features, self.basis = features, basis
        self.summary = summary = summarize(source, intercept, "householder", features)
        ordinary = solve_summary(summary)
        self.design, self.root_n = ordinary._design, summary.n_rows**0.5
        self.exact = bool(fits_exactly(summary, ordinary)[0]) or summary.n_rows <= self.design.rank
        self.unit = 0.0 if self.exact else float(ordinary.residual_norm[0]) / self.root_n
        self.ordinary = self.design.frame.T @ summary.triangle[:, -1]

    def __call__(self, rows: Rows) -> Array:
        """The rows `[Z X y]`."""
        X, Y, q = rows.table.numeric(self.features), rows.Y, len(self.basis.matrix)
        slopes = rows.table.numeric(self.basis.slopes)
        out = np.empty((len(X), q + self.design.rank + 1))

        def fill(at: slice) -> None:
            frame = self.design.coordinates(X[at])
            out[at, :q], out[at, q:-1] = self.basis(slopes[at]), frame * self.root_n
            out[at, -1] = (Y[at, 0] - self.summary.shift[-1] - frame @ self.ordinary) / (
                self.unit or np.inf
            )

        map_threads(fill, row_blocks(len(out), 8 * out.shape[1]))
        return out

    def loglik_offset(self, reml: bool) -> float:
        """What turns a log-likelihood of the standardised rows into one of the data."""
        n, rank = self.summary.n_rows, self.design.rank
        if not reml:
            return -n * np.log(self.unit)
        return self.design.log_volume(np.eye(rank) * self.root_n) - (n - rank) * np.log(self.unit)

    def mark(self) -> Array:
        """The number of rows and the length of y, by which fits on other data are told apart."""
        y = self.summary._shifted_to(0 * self.summary.shift)[:, -1]
        return np.array([self.summary.n_rows, norm(y)])

    def parameters(self, beta: Array) -> Array:
        """The intercept and the coefficients in the units of the data."""
        coordinates = self.ordinary + beta * self.unit * self.root_n
        return self.design.parameters(coordinates[:, None], self.summary.shift[-1])[:, 0]


class Grouped(NamedTuple):
    """The data as the likelihood takes them."""

    data: Data
    labels: Array | None  # None if every row is its own group
    varying: Array  # which regressors vary within some group
    errors: ErrorModel | None = None


class _Part(NamedTuple):
    """The groups of some rows, with one row of regressors from each."""

    groups: Groups
    labels: Array | None
    firsts: Array
    varying: Array


def independent_groups(source: Source, roles: Roles, standardize: Standardizer) -> Grouped:
    """Reduce each part of the rows, and merge the groups that span several parts."""

    def reduce(rows: Rows) -> list[_Part]:
        if not rows.table.n_rows:
            return []
        labels, codes = _codes(roles, rows)
        return [_reduce(standardize(rows), rows.table.numeric(roles.features), labels, codes, q)]

    q = len(standardize.basis.matrix)
    part, *others = parts = source.reduce(reduce, list.__add__)
    if others:
        part = _merge(parts, q)
    return Grouped(lambda theta: (part.groups, 0.0), part.labels, part.varying)


def correlated_groups(
    rows: Rows,
    roles: Roles,
    standardize: Standardizer,
    correlation: Correlation | None,
    variance: Variance | None,
) -> Grouped:
    """Keep the rows, to whiten and reduce them again for each value of the structures."""
    labels, codes = _codes(roles, rows)
    errors = ErrorModel(correlation, variance, roles, rows.table, codes)
    table, sizes, q = (
        standardize(rows)[errors.order],
        errors.layout.sizes,
        len(standardize.basis.matrix),
    )

    @remember_last
    def data(theta: Array) -> tuple[Groups, float]:
        white, log_det = errors.whiten(theta, table)
        return Groups.of(white, sizes, q), log_det

    X = rows.table.numeric(roles.features)[errors.order]
    return Grouped(data, labels, _varying(X, codes[errors.order]), errors)


def _codes(roles: Roles, rows: Rows) -> tuple[Array | None, Array]:
    labels = roles.groups(rows.table, rows.per_row["groups"])
    if labels is None:
        return None, np.arange(rows.table.n_rows)
    codes, distinct = encode(labels)
    return distinct, codes


def _reduce(table: Array, X: Array, labels: Array | None, codes: Array, q: int) -> _Part:
    if (codes[1:] < codes[:-1]).any():
        order = np.argsort(codes, kind="stable")
        table, X, codes = table[order], X[order], codes[order]
    sizes = np.bincount(codes)
    return _Part(
        Groups.of(table, sizes, q), labels, X[np.cumsum(sizes) - sizes], _varying(X, codes)
    )


def _merge(parts: list[_Part], q: int) -> _Part:
    counts = [len(part.groups.sizes) for part in parts]
    labels, codes = None, np.arange(sum(counts))
    if parts[0].labels is not None:
        codes, labels = encode(np.concatenate([np.asarray(part.labels) for part in parts]))
    tables, places = zip(*(part.groups.as_rows() for part in parts))
    own_codes = np.split(codes, np.cumsum(counts))
    owners = np.concatenate([own[at] for own, at in zip(own_codes, places)])
    table = np.vstack(tables)
    merged = _reduce(table, table[:, :0], labels, owners, q)
    sizes = np.bincount(codes, np.concatenate([part.groups.sizes for part in parts])).astype(
        np.intp
    )
    order = np.argsort(codes, kind="stable")
    across = _varying(np.vstack([part.firsts for part in parts])[order], codes[order])
    varying = np.any([across, *(part.varying for part in parts)], axis=0)
    return merged._replace(groups=replace(merged.groups, sizes=sizes), varying=varying)


def _varying(X: Array, codes: Array) -> Array:
    """For sorted rows. Most columns show it in the first few."""
    varying = np.zeros(X.shape[1], dtype=bool)
    for stop in (1000, len(X)):
        rest, same = X[:stop][:, ~varying], np.diff(codes[:stop]) == 0
        varying[~varying] = ((rest[1:] != rest[:-1]) & same[:, None]).any(axis=0)
    return varying
