"""The normal likelihood of one factor, with beta and sigma at their best, and its exact Hessian.

For V = I + Z G Z', let R be the triangle of the whitened `[X y]`, and for each group A = Z'V^-1 Z
and U = Z'V^-1 [X y] R^-1. Let column c count m_c times: y as often as there are squares for sigma,
and X once under REML. With Q = U diag(m) U' and S_i = sum U'E_i U for a move E_i of G,

    score_i = sum tr E_i (Q - A) / 2
    -Hessian_ij = sum tr E_i A E_j (Q - A / 2) - sum_cd max(m_c, m_d) S_i[c, d] S_j[c, d] / 2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dposv, dtrtri

from ..._runtime import Array
from ...linalg._internal import triangle_of
from .._groups import GroupResiduals, paired, times, transposed
from .._search import Parameters, positive_definite
from ._likelihood import GroupDerivatives, GroupLikelihood, GroupPoint


@dataclass(frozen=True, kw_only=True)
class NormalPoint(GroupPoint):
    """With the whitened heads of `[X y]`, and R^-1."""

    white: Array
    inverse: Array


class NormalLikelihood(GroupLikelihood["NormalDerivatives"]):
    """Its score covers G and theta. All groups weigh alike, so their bodies are pooled."""

    @property
    def method(self) -> str:
        return "newton" if self.layout.width else "quasi-newton"

    @cached_property
    def counts(self) -> Array:
        """m, for the columns of `[X y]`."""
        counts = np.full(self.grouped.rank + 1, float(self.reml))
        counts[-1] = self.n_rows - counts[:-1].sum()
        return counts

    def at(self, parameters: Parameters, hold_beta: bool = False) -> NormalPoint:
        """Beta is never held: no scale is missing, so EM has no step of its own for it."""
        groups, log_det = self.grouped.data(parameters.theta)
        root, count = self.root(parameters.covariance), self.counts[-1]
        geometry = groups.geometry(root)
        white = times(groups.heads, transposed(geometry.whitener))
        rows = np.concatenate([white.reshape(len(white), -1), groups.pooled.bodies], axis=1)
        triangle = triangle_of(rows.T, "auto")
        inverse, is_singular = dtrtri(triangle)
        if is_singular:
            raise np.linalg.LinAlgError("The whitened columns are dependent.")
        loglik = -(count * (np.log(2 * np.pi / count) + 1) + geometry.log_det + log_det) / 2
        loglik -= self.counts @ np.log(np.abs(triangle.diagonal()))
        last = inverse[:, -1]  # (-beta, 1) over the residuals' length
        return NormalPoint(
            parameters.covariance,
            parameters.theta,
            float(1 / (abs(last[-1]) * count**0.5)),
            -last[:-1] / last[-1],
            loglik=float(loglik),
            root=root,
            groups=groups,
            geometry=geometry,
            white=white,
            inverse=inverse,
        )

    def derivatives(self, point: NormalPoint) -> "NormalDerivatives":
        return NormalDerivatives(self, point)


class NormalDerivatives(GroupDerivatives):
    """By the formulas above. Each of A, Q and U has a column for each group."""

    likelihood: NormalLikelihood

    def __init__(self, likelihood: NormalLikelihood, point: NormalPoint) -> None:
        super().__init__(likelihood, point)
        (k, q, n_groups), counts = point.white.shape, likelihood.counts
        white = times(point.geometry.whitener, self.effects)
        A = times(transposed(white), white)
        U = (point.inverse.T @ times(point.white, white).reshape(k, -1)).reshape(k, q, n_groups)
        Q = times(transposed(U * counts[:, None, None]), U)
        self.group_slopes = (Q - A) / 2
        self.slope = self.summed(self.group_slopes)
        self.A, self.Q = A.reshape(q * q, n_groups), Q.reshape(q * q, n_groups)
        self.U, self.moves = U, likelihood.units.reshape(len(likelihood.units), q * q)
        self.traces, self.score = self.moves @ self.A.sum(axis=1), self.moves @ self.slope.ravel()
        self.sigma2_slopes = -self.moves @ self.summed(A).ravel() / counts[-1]
        if point.theta.size:
            residuals = GroupResiduals.of(point.groups, point.geometry, point.beta, point.sigma)
            marginal = likelihood.family.marginal(residuals)
            by_theta, self._theta_information = self.in_theta(residuals, marginal)
            self.score = np.append(self.score, by_theta)

    def information(self) -> Array:
        """The observed one near the maximum. Farther off, Fisher's is the safer."""
        q, count = self.likelihood.layout.width, self.likelihood.counts[-1]
        squares = self.moves @ paired(self.A @ self.A.T, q, q) @ self.moves.T / 2
        expected = squares - self.traces[:, None] * self.traces / (2 * count)
        if self.point.theta.size:
            joint = self._theta_information()
            own = joint[:-1, :-1] - np.outer(joint[-1, :-1], joint[-1, :-1]) / joint[-1, -1]
            return block_diag(positive_definite(expected, squares.diagonal()), own)
        if not q:
            return expected
        score = self.moves @ self.group_slopes.sum(axis=2).ravel()
        _, step, is_indefinite = dposv(expected, score)
        if is_indefinite:  # under REML, with very few groups
            return positive_definite(expected, squares.diagonal())
        if step @ score < 2:
            observed = self.observed_information(squares)
            if not dposv(observed, score)[2]:
                self.is_hessian = True
                return observed
        return expected

    def observed_information(self, squares: Array) -> Array:
        """Minus the Hessian in G. `squares` are the sums of tr(E_i A E_j A) / 2."""
        (k, q, _), counts = self.U.shape, self.likelihood.counts
        U, pair_counts = self.U.reshape(k * q, -1), np.maximum.outer(counts, counts).ravel()
        S = self.moves @ paired(U @ U.T, k, q).T
        mixed = self.moves @ paired(self.A @ self.Q.T, q, q) @ self.moves.T
        return mixed - squares - (S * pair_counts) @ S.T / 2
