"""Orthonormal coordinates for a design `[1 X]`, in which every solver works."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._runtime import EPS, Array, column_norms, record, rounding_level, serial_blas
from .._factor import (
    REMOVAL_NOISE,
    RowSpace,
    column_noise,
    condition_number,
    pseudoinverse,
    smallest_dependence,
    upper_triangle,
)
from ._summary import RowSummary


@record("estimability")
@dataclass(frozen=True)
class Estimability:
    """Which combinations of `[intercept, coef]` a rank-deficient design determines."""

    space: RowSpace
    means: Array | None  # None without an intercept
    mean_errors: Array

    def of_rows(self, rows: Array) -> Array:
        """Whether each row of weights on the parameters is estimable."""
        if self.means is None:
            return self.space.contains(rows)
        level = rows[:, :1]
        errors = np.abs(level) * self.mean_errors + 4 * EPS * np.abs(rows[:, 1:])
        return self.space.contains(rows[:, 1:] - level * self.means, errors)

    def of_terms(self) -> Array:
        """Whether each single parameter is estimable."""
        slopes = self.space.contains_axes()
        if self.means is None:
            return slopes
        return np.r_[self.of_rows(np.eye(1, len(slopes) + 1)), slopes]

    def smallest_dependent_set(self) -> Array:
        """Positions of the fewest parameters whose columns depend on each other."""
        with serial_blas(len(self.space.basis) > 32):
            members, weights = smallest_dependence(self.space)
        if self.means is None:
            return members
        terms = weights * self.means[members]
        rounding = 1e-9 * np.abs(terms).sum() + np.abs(weights) @ self.mean_errors[members]
        return np.r_[0, members + 1] if abs(terms.sum()) > rounding else members + 1


@dataclass(frozen=True)
class Design:
    """`[1, X - shift] @ basis` has orthonormal columns under the summary's weights.

    Its range holds the solutions whose coefficients, intercept aside, have the least norm.
    """

    basis: Array  # (n_parameters, rank)
    rotation: Array | None  # `frame`, or None if that is the first columns of the identity
    height: int  # of the summary's triangle
    shift: Array
    intercept: bool
    centred: Array  # the triangle of the centred columns
    norms: Array  # of the centred columns
    estimability: Estimability | None  # None if the rank is full

    @classmethod
    def of(cls, summary: RowSummary, rcond: float | None = None, use_svd: bool = False) -> "Design":
        """The design of the summary's X columns."""
        p, triangle = summary.n_features, summary.triangle
        has_ones = summary.intercept and len(triangle) > 0
        centred = summary.centred[:, :p]
        length = triangle[0, 0] if has_ones else 1.0
        drift = triangle[0, 1 : p + 1] / length if has_ones else np.zeros(p)
        means = summary.shift[:p] + drift
        if rcond is None:
            rcond = rounding_level(summary.n_rows, p)
        norms = column_norms(centred)
        noise = column_noise(norms, length * (np.abs(means) + np.abs(drift)), rcond)
        if summary.peak_norms is not None:
            noise += REMOVAL_NOISE * summary.peak_norms[:p]
        with serial_blas(p > 32):
            inverse = pseudoinverse(centred, norms, noise, use_svd)
        basis, rotation = inverse.root, inverse.frame
        if summary.intercept:
            basis = _bordered(basis, 1 / length)
            rotation = None if rotation is None else _bordered(rotation, 1.0)
            basis[0, 1:] = -drift @ inverse.root
        estimability = None
        if inverse.space is not None:
            centre = means if summary.intercept else None
            estimability = Estimability(inverse.space, centre, noise / abs(length))
        shift, height = summary.shift[:p], len(centred) + summary.intercept
        return cls(basis, rotation, height, shift, summary.intercept, centred, norms, estimability)

    @cached_property
    def frame(self) -> Array:
        """The summary's triangle times `basis`."""
        return np.eye(self.height, self.rank) if self.rotation is None else self.rotation

    @property
    def rank(self) -> int:
        """Number of independent columns, the intercept included."""
        return self.basis.shape[1]

    @cached_property
    def condition(self) -> float:
        """Of the centred columns at unit length; infinite if the rank is deficient."""
        if self.estimability is not None:
            return np.inf
        return condition_number(self.centred[: len(self.norms)] / self.norms)

    @property
    def spread(self) -> float:
        """`condition`; if the rank is deficient, an estimate of it for the independent part."""
        if self.estimability is None:
            return self.condition
        slopes = self.norms[:, None] * self.basis[int(self.intercept) :]
        return float(column_norms(slopes).max(initial=1.0))

    def log_volume(self, root: Array) -> float:
        """Half the log pseudo-determinant of a covariance, given by its root in coordinates."""
        if root.shape[1] == len(self.basis):  # the shift has determinant one
            return _log_det(self.basis) + _log_det(root)
        raw = self.parameters(root)
        order = np.argsort(-np.abs(raw).max(axis=1, initial=0))
        return float(np.log(np.abs(upper_triangle(raw[order]).diagonal())).sum())

    def coordinates(self, X: Array) -> Array:
        """Rows of X in the orthonormal coordinates."""
        if not self.intercept:
            return X @ self.basis
        return (X - self.shift) @ self.basis[1:] + self.basis[0]

    def parameters(self, coordinates: Array, y_shift: Array | float = 0.0) -> Array:
        """`[intercept, coef]` of the unshifted data, for each column of `coordinates`."""
        parameters = self.basis @ coordinates
        if self.intercept:
            parameters[0] += y_shift - self.shift @ parameters[1:]
        return parameters


def _log_det(square: Array) -> float:
    """Of the determinant's absolute value."""
    pivots = lapack.dgetrf(square)[0].diagonal().tolist() if square.size else []
    return sum(math.log(abs(pivot)) if pivot else -math.inf for pivot in pivots)


def _bordered(matrix: Array, corner: float) -> Array:
    result = np.zeros((matrix.shape[0] + 1, matrix.shape[1] + 1))
    result[0, 0], result[1:, 1:] = corner, matrix
    return result
