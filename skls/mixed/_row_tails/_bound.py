"""The variational bound for heavy tails in each row's error, beside normal random effects.

Given weights w = E[1/s], the effects' posterior is that of the weighted normal model. Given that,
each row has m = E[e^2] / sigma^2, its squared residual plus its posterior variance, and the weight
that the family gives a group of one row at the distance m. The bound on the log-likelihood is the
weighted model's, with each row's normal log-density at m exchanged for the family's.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._runtime import Array, remember_last
from .._families import ScaleFamily
from .._search import Parameters, semidefinite
from .._several_factors import SparseDerivatives, SparseLikelihood, SparsePoint, White
from ._scale import best_scale

# Times the median square, this rounds off the Laplace kink where the effects have no variance.
_LEAST_SPREAD = 1e-6


class RowState(NamedTuple):
    """One evaluation: the weighted normal model, and what the family makes of its rows."""

    derivatives: SparseDerivatives
    log_weights: Array
    residuals: Array  # in units of the weighted model's sigma
    spreads: Array  # the posterior variances of those
    scale: float  # of the errors' variance, relative to that sigma's; one at the end
    family: ScaleFamily  # with its df set
    weights: Array  # the next ones
    bound: float

    @property
    def variances(self) -> Array:
        """The entries of G, and theta."""
        return self.derivatives.layout.vector(self.derivatives.point)[: len(self.derivatives.score)]

    def next_vector(self, move: Array | float = 0.0) -> Array:
        """After reweighting, which cannot lower the bound, and a move of the variances."""
        variances = self.variances + move
        variances[: self.derivatives.layout.n_entries] /= self.scale
        return np.r_[np.log(self.weights), variances]

    def promise(self) -> float:
        """About what the next reweighting gains."""
        changes = np.log(self.weights) - self.log_weights
        return float((self.weights * (self.residuals**2 + self.spreads)) @ changes**2) / 4


@dataclass(frozen=True)
class RowBound:
    """`plain` is the normal likelihood without the weights."""

    plain: SparseLikelihood
    family: ScaleFamily
    #: The trace of the effects' covariance sigma^2 G, if that is held. It then decides sigma.
    held: float | None = None

    def at(self, vector: Array, last: RowState | None) -> RowState:
        """For the log weights, the entries of G, and theta."""
        layout, n = self.plain.layout, self.plain.n_rows
        log_weights, entries, theta = np.split(vector, [n, n + layout.n_entries])
        likelihood = self._reweighted(log_weights)
        point = likelihood.at(Parameters(semidefinite(layout, layout.matrix(entries)), theta))
        if self.held is not None:
            point = _with_sigma(point, np.sqrt(self.held / point.covariance.trace()))
        return self.assess(SparseDerivatives(likelihood, point), log_weights, last)

    def assess(
        self, derivatives: SparseDerivatives, log_weights: Array, last: RowState | None
    ) -> RowState:
        """For the model with these weights."""
        point, n, variances = derivatives.point, len(log_weights), np.exp(-log_weights)
        leverages = np.einsum("ia,ia->i", derivatives.inverse_rows, point.z)
        residuals = point.errors * np.sqrt(variances)
        spreads = np.maximum(leverages, 0) * variances
        spreads += _LEAST_SPREAD * np.median(residuals[:: n // 1000 + 1] ** 2)
        squares = residuals**2 + spreads
        scale, family = best_scale(squares, self.family, None if last is None else last.family)
        heavy, weights = family.density(squares / scale, np.ones(n, dtype=np.intp))
        expected_squares = point.errors @ point.errors + leverages.sum()
        normal = (log_weights.sum() - n * np.log(2 * np.pi) - expected_squares) / 2
        bound = float(point.loglik - normal + heavy - n * np.log(scale) / 2)
        return RowState(derivatives, log_weights, residuals, spreads, scale, family, weights, bound)

    def _reweighted(self, log_weights: Array) -> SparseLikelihood:
        roots = np.exp(np.clip(log_weights, -200, 200) / 2)[:, None]

        @remember_last
        def data(theta: Array) -> White:
            white = self.plain.data(theta)
            xy = white.xy * roots
            return White(white.z * roots, xy, xy.T @ xy, white.log_det - float(log_weights.sum()))

        weighted = copy.copy(self.plain)
        weighted.data = data
        return weighted


def _with_sigma(point: SparsePoint, sigma: float) -> SparsePoint:
    """An ML point at another sigma than its best."""
    ratio, n = point.sigma / sigma, len(point.errors)
    loglik = point.loglik + n * (np.log(ratio) + (1 - ratio**2) / 2)
    errors, effects = point.errors * ratio, point.effects * ratio
    return replace(point, sigma=sigma, errors=errors, effects=effects, loglik=float(loglik))
