"""Autoregressive errors: u_t = A_1 u_{t-1} + ... + A_L u_{t-L} + e_t.

If errors satisfy c'u = 0 in every row, as those of shares do, a diagonal autoregression keeps that
relation only if all equations in it have the same coefficients (Berndt and Savin, 1975). Such
equations are tied.
"""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.sparse.csgraph import connected_components

from ..._runtime import Array
from ...linalg._internal import NoiseFactor, factor_root
from .._system import System
from ._sigma import DEPENDENT

_SPANNED = 1e-10  # of the frames, whose columns have unit length


def filtered(by_lag: Array, filters: Array, equations: Array) -> Array:
    """Innovations of some equations, from the residuals at each lag."""
    if len(filters) == 1:
        return by_lag[0][:, equations]
    return (by_lag @ filters[:, equations].transpose(0, 2, 1)).sum(axis=0)


def estimate_filters(residuals: Array, structure: str, whitener: Array | None) -> Array:
    """`[I, -A_1, ..., -A_L]` from the residuals at each lag.

    Separate autoregressions are themselves a system, weighted by `whitener` if that is given.
    With all lags in every equation the weights cancel.
    """
    lags, size = len(residuals) - 1, residuals.shape[2]
    if lags == 0:
        return np.eye(size)[None]
    earlier = np.hstack(list(residuals[1:]))
    if structure == "full":
        coef = np.linalg.lstsq(earlier, residuals[0], rcond=1e-7)[0].reshape(lags, size, size)
        return np.concatenate([np.eye(size)[None], -coef.transpose(0, 2, 1)])
    precision = np.eye(size) if whitener is None else whitener.T @ whitener
    normal = earlier.T @ earlier * np.tile(precision, (lags, lags))
    side = np.einsum("lig,ig->lg", residuals[1:], residuals[0] @ precision).ravel()
    coef = np.linalg.lstsq(normal, side, rcond=1e-14)[0].reshape(lags, size)
    return np.concatenate([np.eye(size)[None], -coef[:, :, None] * np.eye(size)])


def estimate_tied_filters(residuals: Array, ties: Array, whitener: Array | None) -> Array:
    """The same for diagonal A, where the equations in each column of `ties` share a coefficient.

    Sigma is singular or on its way there, so normal equations would lose all their digits.
    """
    lags, size = len(residuals) - 1, residuals.shape[2]
    mix = np.eye(size) if whitener is None else whitener.T
    columns = [
        (earlier[:, members] @ mix[members]).ravel()
        for earlier in residuals[1:]
        for members in ties.T.astype(bool)
    ]
    shared = np.linalg.lstsq(np.transpose(columns), (residuals[0] @ mix).ravel(), rcond=None)[0]
    coef = shared.reshape(lags, -1) @ ties.T
    return np.concatenate([np.eye(size)[None], -coef[:, :, None] * np.eye(size)])


def marginal_variances(filters: Array, sigma: Array) -> Array | None:
    """The errors' stationary variances, or None if they have none."""
    size, states = len(sigma), len(sigma) * (len(filters) - 1)
    if states == 0:
        return sigma.diagonal()
    companion, shocks = np.eye(states, k=-size), np.zeros((states, states))
    companion[:size], shocks[:size, :size] = -np.hstack(list(filters[1:])), sigma
    if np.abs(np.linalg.eigvals(companion)).max() >= 1:
        return None
    return solve_discrete_lyapunov(companion, shocks).diagonal()[:size]


def ties_of_sigma(factor: NoiseFactor) -> Array | None:
    """A column for each set of equations that exact relations link, with ones at its members.

    An equation in no relation is a set of its own. None if all are.
    """
    if factor.dependence is None:
        return None
    size = len(factor.sd)
    linked = np.zeros((size, size), dtype=bool)
    linked[np.ix_(factor.exact, factor.noisy)] = np.abs(factor.dependence) > DEPENDENT
    count, labels = connected_components(linked, directed=False)
    return np.eye(count)[labels] if count < size else None


def ties_of_targets(system: System) -> Array | None:
    """The same for relations among what all regressors together leave of the targets."""
    (piece,) = system.pieces
    frames, targets = piece.frames[0], piece.targets[0]
    coef, _, spanned, _ = np.linalg.lstsq(frames, targets, rcond=_SPANNED)
    factor = factor_root((targets - frames @ coef).T, DEPENDENT)
    for_lack_of_rows = piece.n_rows - spanned <= len(factor.noisy)
    return None if for_lack_of_rows else ties_of_sigma(factor)
