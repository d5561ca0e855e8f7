"""From the rows to standardised group summaries."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data import Roles, Rows, Source, encode, join_labels, summarize
from .._runtime import Array, column_norms, norm, record, remember_last
from ..covariance import Correlation, Variance
from ..covariance._internal import ErrorModel
from ..inference._internal import INTERCEPT
from ..linalg import solve_summary
from ..linalg._internal import Design, fits_exactly, select_columns, shifted_triangle, solved_design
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
        norms = column_norms(shifted_triangle(summary)[:, :-1])
        return cls(slopes, intercept, 0 * design.shift, np.diag(root_n / norms))

    def names(self, columns: list[str]) -> list[str]:
        """The effects' names, given those of the columns of X."""
        slopes = [columns[j] for j in self.slopes]
        return [INTERCEPT, *slopes] if self.intercept else slopes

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
        self.summary = summary = summarize(source, intercept, columns=features)
        ordinary = solve_summary(summary)
        self.design, self.root_n = solved_design(ordinary), summary.n_rows**0.5
        self.exact = bool(fits_exactly(summary, ordinary)[0]) or summary.n_rows <= self.design.rank
        self.unit = 0.0 if self.exact else float(ordinary.residual_norm[0]) / self.root_n
        self.ordinary = self.design.frame.T @ summary.triangle[:, -1]
        self._with_ones = None if intercept else summarize(source, True, columns=features)

    @cached_property
    def matrix(self) -> Array:
        """Takes the shifted columns `[1 slopes X y]` to `[Z X y]`."""
        basis, design, q = self.basis, self.design, len(self.basis.matrix)
        first = 1 + len(basis.slopes)
        matrix = np.zeros((q + design.rank + 1, first + len(self.features) + 1))
        matrix[:q, int(not basis.intercept) : first] = basis.matrix.T
        fixed = np.r_[: int(design.intercept), first : first + len(self.features)]
        matrix[q:-1, fixed] = design.basis.T * self.root_n
        if not self.exact:
            matrix[-1, fixed], matrix[-1, -1] = -design.basis @ self.ordinary, 1
            matrix[-1] /= self.unit
        return matrix

    def __call__(self, rows: Rows, at: Array | slice) -> Array:
        """The columns `[Z X y]` of some rows."""
        parts = [rows.table.numeric(self.basis.slopes), rows.table.numeric(self.features), rows.Y]
        chosen = [part[at].T for part in parts]
        raw = np.empty((self.matrix.shape[1], chosen[-1].shape[1]))
        raw[0] = 1
        np.concatenate(chosen, out=raw[1:])
        raw[1:] -= np.r_[self.basis.shift, self.summary.shift][:, None]
        return self.matrix @ raw

    def loglik_offset(self, reml: bool) -> float:
        """What turns a log-likelihood of the standardised rows into one of the data."""
        n, rank = self.summary.n_rows, self.design.rank
        if not reml:
            return -n * np.log(self.unit)
        return self.design.log_volume(np.eye(rank) * self.root_n) - (n - rank) * np.log(self.unit)

    def outer_terms(self, varying: Array) -> tuple[Array, int]:
        """Which parameters are tested between groups, and the rank of what is constant in groups.

        A constant that X spans counts as an intercept does, whichever columns make it up.
        """
        design, outer = self.design, np.flatnonzero(~varying)
        if self._with_ones is not None:
            centred = Design.of(self._with_ones)
            if centred.rank == design.rank and centred.estimability is not None:
                constant = ~centred.estimability.space.basis.any(axis=1)
                return ~varying & ~constant, Design.of(select_columns(self._with_ones, outer)).rank
        between = np.r_[np.zeros(int(design.intercept), dtype=bool), ~varying]
        if design.estimability is None:
            return between, int(design.intercept) + len(outer)
        return between, Design.of(select_columns(self.summary, outer)).rank

    def y_norm(self) -> float:
        """The length of y."""
        return float(norm(shifted_triangle(self.summary)[:, -1]))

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
    codes: Array | None = None  # each row's group, if the rows are in memory


class _Part(NamedTuple):
    """The groups of some rows, with one row of regressors from each."""

    groups: Groups
    labels: Array | None
    firsts: Array
    varying: Array
    codes: Array | None = None


def independent_groups(source: Source, roles: Roles, standardize: Standardizer) -> Grouped:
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
            groups, labels, firsts, _varying(X, firsts, codes), codes if in_memory else None
        )

    in_memory = isinstance(source, Rows)
    q, k = len(standardize.basis.matrix), len(standardize.matrix)
    part = source.reduce(reduce, _merge)
    return Grouped(lambda theta: (part.groups, 0.0), part.labels, part.varying, None, part.codes)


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
    table, layout = standardize(rows, errors.order).T, errors.layout

    @remember_last
    def data(theta: Array) -> tuple[Groups, float]:
        white, log_det = errors.whiten(theta, table)
        return Groups.of(white, layout.sizes, len(standardize.basis.matrix)), log_det

    X = rows.table.numeric(roles.features)[errors.order]
    return Grouped(data, labels, _varying(X, X[layout.starts], codes[errors.order]), errors, codes)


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
    varying = np.any([_varying(X, firsts, codes), *(part.varying for part in parts)], axis=0)
    return _Part(replace(groups, sizes=sizes.astype(np.intp)), labels, firsts, varying)


def _varying(X: Array, firsts: Array, codes: Array) -> Array:
    """Which columns differ from their group's first row. Most show it in the first few rows."""
    varying = (X[:1000] != firsts[codes[:1000]]).any(axis=0)
    for j in np.flatnonzero(~varying):
        varying[j] = (X[:, j] != firsts[codes, j]).any()
    return varying
