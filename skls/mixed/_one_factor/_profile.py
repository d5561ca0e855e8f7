"""Newton's method for the normal family's one factor, with beta and sigma profiled out.

For V = I + Z G Z', let R be the triangle of the whitened `[X y]`, and for each group A = Z'V^-1 Z
and U = Z'V^-1 [X y] R^-1. Let column c count m_c times: y as often as there are squares for sigma,
and X once under REML. With Q = U diag(m) U' and S_i = sum U'E_i U for a move E_i of G,

    gradient_i = sum tr E_i (Q - A) / 2
    -Hessian_ij = sum tr E_i A E_j (Q - A / 2) - sum_cd max(m_c, m_d) S_i[c, d] S_j[c, d] / 2.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from ..._runtime import Array, OnStep, is_flat
from ...linalg._internal import triangle_of
from .._families import Parameters
from .._groups import Groups, times, transposed
from ._likelihood import unit_moves

_MOST_STEPS = 12  # it needs about four; more are a sign of the boundary


class _Profile(NamedTuple):
    loglik: float
    inverse: Array  # of R
    gradient: Array
    observed: Array  # information, in the entries of G
    expected: Array


class NormalProfile:
    """`entries` are the free ones of G's lower triangle."""

    def __init__(self, groups: Groups, entries: Array, reml: bool) -> None:
        self.groups, self.moves = groups, unit_moves(entries)
        self.heads = np.concatenate([transposed(groups.effects), groups.heads])
        self.counts = np.full(len(groups.heads), float(reml))
        self.counts[-1] = groups.sizes.sum() - self.counts[:-1].sum()
        self.pair_counts = np.maximum.outer(self.counts, self.counts).ravel()

    def maximize(
        self, factor: Array, tol: float, max_iter: int, on_step: OnStep
    ) -> tuple[Parameters, list[float]] | None:
        """The maximum and the path to it. None if a step fails or leaves G indefinite."""
        path: list[float] = []
        for _ in range(min(max_iter + 1, _MOST_STEPS)):
            profile = self.at(factor)
            if profile is None or (path and not profile.loglik >= path[-1]):
                return None
            path.append(profile.loglik)
            on_step(profile.loglik)
            # Far from the maximum, Fisher scoring is the safer, and gives a consistent estimate.
            _, step, failed = dposv(profile.expected, profile.gradient)
            if not failed and step @ profile.gradient < 2:
                _, step, failed = dposv(profile.observed, profile.gradient)
            if failed:
                return None
            if is_flat(abs(step @ profile.gradient) ** 0.5, profile.loglik, tol, False):
                return self._parameters(factor, profile), path
            factor, failed = dpotrf(factor @ factor.T + self.moves.T @ step, lower=True)
            if failed:
                return None
        return None

    def at(self, factor: Array) -> _Profile | None:
        """At G = factor factor'; None if R is singular there."""
        q, k, count = len(factor), len(self.counts), self.counts[-1]
        geometry = self.groups.geometry(factor)
        white = times(self.heads, transposed(geometry.whitener))
        rows = np.concatenate([white[q:].reshape(k, -1), self.groups.pooled.tails], axis=1)
        triangle = triangle_of(rows.T, "auto")
        inverse, failed = dtrtri(triangle)
        if failed:
            return None
        loglik = -count * (np.log(2 * np.pi / count) + 1) / 2 - geometry.log_det / 2
        loglik -= self.counts @ np.log(np.abs(triangle.diagonal()))

        products = times(white, transposed(white[:q]))
        A, U = products[:q].reshape(q * q, -1), inverse.T @ products[q:].reshape(k, -1)
        counted = (U * self.counts[:, None]).reshape(k, q, -1)
        Q = times(transposed(counted), U.reshape(k, q, -1)).reshape(q * q, -1)
        flat, U = self.moves.reshape(-1, q * q), U.reshape(k * q, -1)
        S = flat @ _paired(U @ U.T, k, q).T
        traces, squares = flat @ A.sum(axis=1), flat @ _paired(A @ A.T, q, q) @ flat.T / 2
        observed = (
            flat @ _paired(A @ Q.T, q, q) @ flat.T - squares - (S * self.pair_counts) @ S.T / 2
        )
        expected = squares - traces[:, None] * traces / (2 * count)
        gradient = (flat @ Q.sum(axis=1) - traces) / 2
        return _Profile(float(loglik), inverse, gradient, observed, expected)

    def _parameters(self, factor: Array, profile: _Profile) -> Parameters:
        last = profile.inverse[:, -1]  # (-beta, 1) over the residuals' length
        log_sigma = -np.log(abs(last[-1]) * self.counts[-1] ** 0.5)
        return Parameters(-last[:-1] / last[-1], factor, float(log_sigma), np.zeros(0))


def _paired(products: Array, outer: int, inner: int) -> Array:
    """From rows (a, b) and columns (c, d) to rows (a, c) and columns (b, d)."""
    blocks = products.reshape(outer, inner, outer, inner).transpose(0, 2, 1, 3)
    return blocks.reshape(outer * outer, inner * inner)
