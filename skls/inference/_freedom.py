"""Degrees of freedom for each contrast and test: Satterthwaite's, and Kenward and Roger's."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._runtime import Array, column_norms, natural_axes, nonzero, record
from ..linalg._internal import thin_svd

#: The second-order term lowers no df below this: past it, the expansion is no longer small.
_FEWEST_BY_CURVATURE = 3


class Freedom(Protocol):
    """Gives rows of weights on an equation's parameters their own degrees of freedom."""

    def of_rows(self, weights: Array) -> Array:
        """Of each row's t test."""

    def of_test(self, weights: Array) -> tuple[float, float]:
        """For the F test of independent rows: a factor on its statistic, and the denominator's."""


@record("variation")
@dataclass(frozen=True)
class Variation:
    """How the coefficients' covariance moves with the variance parameters, and how those vary.

    A move d of the parameters turns the covariance into `root (I + sum d_j slopes[j]) root'`. The
    first parameter is the relative change of the error variance.
    """

    root: Array
    slopes: Array
    covariance: Array  # of d
    most: float  # the residual degrees of freedom
    kenward_roger: bool = False
    #: Turns errors along the columns of the reported root into errors along those of `root`.
    turn: Array | None = None
    #: Kenward and Roger's excess, where the reported covariance does not allow for it.
    excess: Array | None = None

    def of_rows(self, weights: Array) -> Array:
        """Satterthwaite's 2 v^2 / var(v), for each row's variance v."""
        return self.with_noise(
            weights @ self.root, np.zeros(len(weights)), np.zeros((len(weights), 1))
        )

    def with_noise(self, roots: Array, sd: Array, shares: Array) -> Array:
        """The same for v = |roots|^2 + sd^2. `shares` are log sd^2's slopes in the
        first parameters.
        """
        return self._within(2 / np.maximum(self.relative_variance(roots, sd, shares), 1e-300))

    def relative_variance(self, roots: Array, sd: Array, shares: Array) -> Array:
        """var(v) / v^2, for the arguments of `with_noise`."""
        total = nonzero(np.hypot(column_norms(roots.T), sd))
        roots, gradient = roots / total[:, None], np.zeros((len(roots), len(self.slopes)))
        for j, slope in enumerate(self.slopes):
            gradient[:, j] = np.einsum("ik,ik->i", roots @ slope, roots)
        gradient[:, : shares.shape[1]] += shares * ((sd / total) ** 2)[:, None]
        variance = np.einsum("ij,ij->i", gradient @ self.covariance, gradient)
        if self.excess is not None:
            added = _second_order(np.einsum("ik,ik->i", roots @ self.excess, roots))
            variance = np.maximum(variance, np.minimum(variance + added, 2 / _FEWEST_BY_CURVATURE))
        return variance

    def of_test(self, weights: Array) -> tuple[float, float]:
        """Satterthwaite's matches the mean of the sum of independent t^2, as in lmerTest."""
        roots = weights @ self.root
        directions = thin_svd(roots / nonzero(column_norms(roots.T))[:, None])[2]
        if self.kenward_roger and len(directions) > 1:
            return self._kenward_roger(directions)
        directions = self._principal(directions)
        df = self.with_noise(directions, np.zeros(len(directions)), np.zeros((len(directions), 1)))
        if df.min() <= 2:
            return 1.0, float(df.min())
        return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))

    def _principal(self, directions: Array) -> Array:
        """The independent contrasts that the hypothesis itself singles out, however it is written.

        They are the eigenvectors of the mean of D^2, for the error D in the contrasts' estimated
        covariance. In a balanced design each lies in one stratum.
        """
        tested = directions @ self.slopes @ directions.T
        mean_square = np.tensordot(
            np.tensordot(self.covariance, tested, 1), tested, ((0, 2), (0, 1))
        )
        return np.linalg.eigh(mean_square)[1].T @ directions

    def _kenward_roger(self, directions: Array) -> tuple[float, float]:
        """Their 1997 paper's match of the statistic's first two moments to a scaled F."""
        q, tested = len(directions), directions @ self.slopes @ directions.T
        traces, flat = np.trace(tested, axis1=1, axis2=2), tested.reshape(len(tested), -1)
        first, second = traces @ self.covariance @ traces, np.vdot(self.covariance, flat @ flat.T)
        if second < 1e-14:
            return 1.0, self.most
        if np.isclose(first, q * second, rtol=1e-9) or second >= q:  # the exact case, or no moments
            return 1.0, float(self._within(2 * q / second))
        b, g = (
            (first + 6 * second) / (2 * q),
            ((q + 1) * first - (q + 4) * second) / ((q + 2) * second),
        )
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean = 1 / (1 - second / q)
        ratio = (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b) * q * mean**2)
        df = 4 + (q + 2) / (q * ratio - 1)
        if not df > 2:
            return 1.0, float(self._within(2 * q / second))
        return float(df / (mean * (df - 2))), float(self._within(df))

    def _within(self, df: Any) -> Any:
        return np.clip(df, 1.0, max(self.most, 1.0))


def _second_order(excess: Array) -> Array:
    """What the curvature of v in the parameters adds to its relative mean squared error.

    For a contrast's excess e, their errors raise its true variance to v (1 + e), and lower the
    estimate to v (1 - e c), where c is at worst a chi-square of one degree. The mean of
    (e + e c)^2 is 6 e^2. This matters with few groups, where v can be flat at the estimates.
    Where v is short by less than a twentieth, Satterthwaite's first order is left as it is.
    """
    return np.where(2 * excess > 0.05, 6 * excess**2, 0.0)


def inverse_information(information: Array) -> Array:
    """The parameters' covariance. A direction without information gets a huge variance."""
    axes = natural_axes(information)
    return axes @ axes.T


def kenward_roger_root(root: Array, excess: Array) -> Array:
    """A root of `root (I + 2 excess) root'`, for excess = sum cov_ij (V_i F)' P (V_j F).

    F is V^-1 X root, and V_i the derivatives of V, which is taken to be linear in its parameters.
    """
    values, vectors = np.linalg.eigh(excess + excess.T)
    # Only rounding makes an eigenvalue negative.
    return root @ (vectors * np.sqrt(1 + np.maximum(values, 0))) @ vectors.T
