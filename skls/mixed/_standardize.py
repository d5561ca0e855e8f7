"""Standardised columns, in which no fit depends on a unit or an offset."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._data import Rows, Source, summarize
from .._runtime import Array, column_norms, norm, record
from ..inference._internal import INTERCEPT
from ..linalg import RowSummary, solve_summary
from ..linalg._internal import Design, fits_exactly, select_columns, shifted_triangle, solved_design


class Summaries:
    """Of the regressors, and of other columns; without another pass if they are among those."""

    def __init__(self, source: Source, features: list[int], intercept: bool) -> None:
        self.source, self.features, self.intercept = source, features, intercept
        self.fixed = summarize(source, intercept, columns=features)

    def of(self, columns: list[int], intercept: bool) -> RowSummary:
        """Of some columns of X."""
        if intercept != self.intercept or not set(columns) <= set(self.features):
            return summarize(self.source, intercept, columns=columns)
        return select_columns(self.fixed, np.array([self.features.index(j) for j in columns]))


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
        cls, summaries: Summaries, slopes: list[int], intercept: bool, diagonal: bool
    ) -> "EffectBasis":
        """Orthonormal columns; but a diagonal D allows only scaling."""
        if not slopes:
            scale = np.sqrt(summaries.fixed.n_rows / summaries.fixed.sum_weights)
            return cls(slopes, intercept, np.zeros(0), scale * np.eye(int(intercept)))
        summary = summaries.of(slopes, intercept)
        design, root_n = Design.of(summary), summary.n_rows**0.5
        if design.estimability is not None:
            names = [summaries.source.example.table.names[j] for j in slopes]
            raise ValueError(
                f"The random effects are not identified: among the random slopes {names}, a "
                "column is constant or depends on the others. Drop it."
            )
        if not diagonal:
            return cls(slopes, intercept, design.shift, design.basis * root_n)
        norms = column_norms(shifted_triangle(summary)[:, : len(slopes) + int(intercept)])
        return cls(slopes, intercept, 0 * design.shift, np.diag(root_n / norms))

    @classmethod
    def joined(cls, parts: list["EffectBasis"]) -> "EffectBasis":
        """Of several terms on one factor; only the first may have an intercept."""
        if len(parts) == 1:
            return parts[0]
        slopes = [j for part in parts for j in part.slopes]
        shift = np.concatenate([part.shift for part in parts])
        return cls(slopes, parts[0].intercept, shift, block_diag(*(part.matrix for part in parts)))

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


class StandardColumns:
    """Orthonormal regressors, and least-squares residuals of unit variance in place of y."""

    def __init__(self, summaries: Summaries, bases: list[EffectBasis]) -> None:
        self.features, self.bases = summaries.features, bases
        self.slopes = [j for basis in bases for j in basis.slopes]
        self.summary = summary = summaries.fixed
        ordinary = solve_summary(summary)
        self.design, self.root_n = solved_design(ordinary), summary.n_rows**0.5
        self.exact = bool(fits_exactly(summary, ordinary)[0]) or summary.n_rows <= self.design.rank
        self.unit = 0.0 if self.exact else float(ordinary.residual_norm[0]) / self.root_n
        self.ordinary = self.design.frame.T @ summary.triangle[:, -1]
        self._with_ones = None if summaries.intercept else summaries.of(self.features, True)

    @cached_property
    def matrix(self) -> Array:
        """Takes the shifted columns `[1 slopes X y]` to `[Z X y]`."""
        design, q = self.design, sum(len(basis.matrix) for basis in self.bases)
        matrix = np.zeros((q + design.rank + 1, len(self.slopes) + len(self.features) + 2))
        row, first = 0, 1
        for basis in self.bases:
            own = np.r_[: int(basis.intercept), first : first + len(basis.slopes)]
            matrix[row : row + len(own), own] = basis.matrix.T
            row, first = row + len(own), first + len(basis.slopes)
        fixed = np.r_[: int(design.intercept), first : first + len(self.features)]
        matrix[q:-1, fixed] = design.basis.T * self.root_n
        if not self.exact:
            matrix[-1, fixed], matrix[-1, -1] = -design.basis @ self.ordinary, 1
            matrix[-1] /= self.unit
        return matrix

    def __call__(self, rows: Rows, at: Array | slice) -> Array:
        """The columns `[Z X y]` of some rows, times the roots of their weights."""
        parts = [rows.table.numeric(self.slopes), rows.table.numeric(self.features), rows.Y]
        chosen = [part[at].T for part in parts]
        raw = np.empty((self.matrix.shape[1], chosen[-1].shape[1]))
        raw[0] = 1
        np.concatenate(chosen, out=raw[1:])
        raw[1:] -= np.concatenate([*(basis.shift for basis in self.bases), self.summary.shift])[
            :, None
        ]
        if rows.weights is not None:
            raw *= np.sqrt(rows.weights[at])
        return self.matrix @ raw

    def loglik_offset(self, reml: bool) -> float:
        """What turns a log-likelihood of the standardised rows into one of the data."""
        n, rank = self.summary.n_rows, self.design.rank
        offset = self.summary.sum_log_weights / 2 - n * np.log(self.unit)
        if reml:
            offset += self.design.log_volume(np.eye(rank) * self.root_n) + rank * np.log(self.unit)
        return offset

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

    def spread_of(self, coef: Array) -> float:
        """The standard deviation of X coef over the rows, each times the root of its weight."""
        summary = self.summary if self._with_ones is None else self._with_ones
        return norm(summary.centred[:, : len(coef)] @ coef) / max(summary.n_rows - 1, 1) ** 0.5

    def y_norm(self) -> float:
        """The length of y."""
        return float(norm(shifted_triangle(self.summary)[:, -1]))

    def parameters(self, beta: Array) -> Array:
        """The intercept and the coefficients in the units of the data."""
        coordinates = self.ordinary + beta * self.unit * self.root_n
        return self.design.parameters(coordinates[:, None], self.summary.shift[-1])[:, 0]
