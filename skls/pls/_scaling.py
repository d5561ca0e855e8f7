"""Centring and scaling of a block of columns."""

from dataclasses import dataclass

import numpy as np

from .._runtime import (
    Array,
    NonFiniteError,
    column_norms,
    nonzero,
    record,
    rounding_level,
)
from ..linalg._internal import column_noise


@record("pls_scaling")
@dataclass(frozen=True)
class Scaling:
    """How the columns of X or Y are standardised."""

    mean: Array
    scale: Array
    norms: Array  # of the standardised columns; zero where constant up to rounding
    noise: Array  # rounding error of the standardised columns

    @classmethod
    def of(
        cls,
        mean: Array,
        norms: Array,
        sum_weights: Array | float,
        n_rows: Array | int,
        scaled: bool,
        rounding: float,
    ) -> "Scaling":
        """From the columns' means and their weighted lengths after centring."""
        noise = column_noise(norms, mean * np.sqrt(sum_weights), rounding)
        varies = norms > noise
        if not varies.all():
            norms, noise = np.where(varies, norms, 0.0), np.where(varies, noise, 0.0)
        deviations = norms / np.sqrt(divisor(sum_weights, n_rows))
        scale = nonzero(deviations) if scaled else np.ones(len(mean))
        return cls(mean, scale, norms / scale, noise / scale)

    @property
    def factors(self) -> Array:
        """What centred columns are multiplied by. Zero silences a constant's rounding errors."""
        return (self.norms > 0) / self.scale

    @property
    def n_varying(self) -> int:
        """How many columns are not constant."""
        return int(np.count_nonzero(self.norms))

    def is_near_origin(self, sum_weights: float) -> bool:
        """Whether centring a product costs so few digits that the rows need not be centred."""
        return not self.far_means(sum_weights)[self.norms > 0].any()

    def far_means(self, sum_weights: float) -> Array:
        """The means that must be taken from the rows before a product; zero for the others."""
        is_far = np.abs(self.mean / self.scale) * sum_weights**0.5 > 100 * self.norms
        return np.where(is_far, self.mean, 0.0)

    def apply(self, values: Array) -> Array:
        """Standardise rows."""
        return (values - self.mean) * self.factors


def standardize(
    matrix: Array, weights: Array | None, scaled: bool, rounding: float | None = None
) -> tuple[Scaling, Array]:
    """The scaling of the columns, and their standardised, weighted values.

    For a block of a larger matrix, pass that matrix's `rounding` level.
    """
    n_rows, total = count_rows(len(matrix), weights)
    if weights is None:
        heaviest, shares = 0, np.full(n_rows, 1 / n_rows)
    else:
        heaviest, shares = int(weights.argmax()), weights / total
    origin = matrix[heaviest]  # from which a constant is exactly zero
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.subtract(matrix, origin, dtype=np.float64, order="C")
        drift = shares.dot(values)
        values -= drift
        if weights is not None:
            values *= np.sqrt(weights)[:, None]
        norms = column_norms(values)
    if not np.isfinite(norms).all():
        raise NonFiniteError("The rows contain NaN or infinity, or overflow float64.")
    rounding = rounding or rounding_level(max(matrix.shape), min(matrix.shape))
    scaling = Scaling.of(origin + drift, norms, total, n_rows, scaled, rounding)
    values *= scaling.factors
    return scaling, values


def count_rows(n_rows: int, weights: Array | None) -> tuple[int, float]:
    """The number of rows of positive weight, and the sum of the weights."""
    if weights is None:
        return n_rows, float(n_rows)
    return int(np.count_nonzero(weights)), float(weights.sum())


def divisor(sum_weights: Array | float, n_rows: Array | int) -> Array:
    """The divisor of a variance: sum(w) - min(1, mean(w)), over the rows of positive weight.

    Weights count as repeated rows, but never as fewer rows than there are. A single row has no
    variance, and counts as two only to keep the divisor positive.
    """
    return sum_weights - np.minimum(1.0, sum_weights / np.maximum(n_rows, 2))
