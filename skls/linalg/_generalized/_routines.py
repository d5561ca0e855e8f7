"""Paige's algorithms for `y = Xb + Bv` as public routines: one block, repeats, a sequence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime import Array, as_real, flatten, norm, restore
from .._factor import thin_svd
from ._blocks import BlockFit, Evidence, Solver, Tally
from ._bordered import eliminate_blocks
from ._factor_dense import factor_root
from ._noise import NoiseFactor
from ._paige import Estimate, solve_by_rotations


@dataclass(frozen=True, eq=False)
class GLSSolution:
    """The best linear unbiased estimate in `y = Xb + Bv`, where v is white noise.

    Attributes
    ----------
    coef : ndarray of shape (n_features,)
        Of least norm if X is rank deficient.
    cov_root : ndarray of shape (n_features, at most rank)
        F such that FF' is the covariance of `coef` when v has unit variance.
    rank : int
        Of X.
    residual_norm : float
        Length of the shortest v.
    df : int
        Its degrees of freedom.
    """

    coef: Array
    cov_root: Array
    rank: int
    residual_norm: float
    df: int

    @property
    def sigma2(self) -> float:
        """Unbiased estimate of the variance of v; NaN without degrees of freedom."""
        return self.residual_norm**2 / self.df if self.df > 0 else np.nan

    @property
    def covariance(self) -> Array:
        """Estimated covariance of `coef`."""
        return self.sigma2 * self.cov_root @ self.cov_root.T


def solve_paige(
    X: ArrayLike, y: ArrayLike, factor: ArrayLike, *, consistency_tol: float = 1e-8
) -> GLSSolution:
    """Minimise v'v subject to `y = Xb + Bv`, for any rank of X and B.

    Takes O(n^2 p) operations if B is lower triangular; any other B is first made so.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
    y : array-like of shape (n_samples,)
    factor : array-like of shape (n_samples, m)
        B, so that the errors' covariance is proportional to BB'.
    consistency_tol : float, default=1e-8
        Tolerated misfit of the exact relations, relative to y.

    Returns
    -------
    GLSSolution

    Raises
    ------
    InconsistentModelError
        If y is not in the range of `[X B]`.

    Examples
    --------
    The first row has no noise, so it decides.

    >>> from skls.linalg import solve_paige
    >>> solve_paige([[1], [1]], [3, 5], [[0], [1]]).coef.round(12)
    array([3.])
    """
    return _solution(Solver(consistency_tol=consistency_tol).block(*_checked(X, y, factor)))


def solve_repeated(
    X: ArrayLike,
    Y: ArrayLike,
    factors: ArrayLike | Sequence[ArrayLike],
    *,
    consistency_tol: float = 1e-8,
) -> GLSSolution:
    """Estimate b from independent experiments `y_i = Xb + B_i v_i`, without stacking them.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
    Y : array-like of shape (n_samples, n_experiments)
        One experiment per column.
    factors : array-like of shape (n_samples, m), or a sequence of them
        One B for all experiments, or one for each.
    consistency_tol : float, default=1e-8
        Tolerated misfit of the exact relations, relative to Y.

    Returns
    -------
    GLSSolution

    Raises
    ------
    InconsistentModelError

    Examples
    --------
    >>> from skls.linalg import solve_repeated
    >>> solve_repeated([[1.0]], [[1.0, 6.0]], [[[1.0]], [[2.0]]]).coef.round(12)
    array([2.])
    """
    outcomes, solver = as_real(Y, "Y", 2), Solver(consistency_tol=consistency_tol)
    given: Any = factors
    if outcomes.shape[1] == 0:
        raise ValueError("Y has no columns; give at least one experiment.")
    if np.ndim(next(iter(given), 0)) < 2:
        return _solution(_shared(solver, outcomes, *_checked(X, outcomes.mean(axis=1), given)))
    if len(given) != outcomes.shape[1]:
        raise ValueError(
            f"Y has {outcomes.shape[1]} experiments but there are {len(given)} factors."
        )
    return _solution(_separate(solver, [_checked(X, y, B) for y, B in zip(outcomes.T, given)]))


class SequentialGLS:
    """Paige's method over independent blocks `y_i = X_i b + B_i v_i`, in constant memory.

    Between blocks it keeps at most one row per coefficient. Blocks may be singular, and may have
    fewer rows than there are coefficients.

    Parameters
    ----------
    consistency_tol : float, default=1e-8
        Tolerated misfit of the exact relations, relative to y.

    Examples
    --------
    >>> from skls.linalg import SequentialGLS
    >>> blocks = SequentialGLS().add([[1, 1]], [3], [[0]]).add([[1, -1]], [1], [[1]])
    >>> blocks.solve().coef.round(12)
    array([2., 1.])
    """

    def __init__(self, *, consistency_tol: float = 1e-8) -> None:
        self.consistency_tol = consistency_tol
        self._evidence: Evidence | None = None

    def add(self, X: ArrayLike, y: ArrayLike, factor: ArrayLike) -> Self:
        """Take in a block, given as for `solve_paige`. A refused block changes nothing."""
        solver = Solver(consistency_tol=self.consistency_tol)
        evidence = solver.block(*_checked(X, y, factor)).evidence()
        if self._evidence is not None:
            if len(evidence.shift) != len(self._evidence.shift):
                raise ValueError(f"X must have {len(self._evidence.shift) - 1} columns, as before.")
            evidence = solver.merge(self._evidence, evidence)
        self._evidence = evidence
        return self

    def solve(self) -> GLSSolution:
        """The estimate from all blocks so far."""
        if self._evidence is None:
            raise ValueError("There is nothing to solve: add a block first.")
        return _solution(Solver(consistency_tol=self.consistency_tol).combine(self._evidence))

    def __getstate__(self) -> dict[str, Any]:
        return flatten(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restore(state))


def _checked(X: ArrayLike, y: ArrayLike, factor: ArrayLike) -> tuple[Array, Array, NoiseFactor]:
    X, y, B = as_real(X, "X", 2), as_real(y, "y", 1), as_real(factor, "factor", 2)
    if not 0 < len(X) == len(y) == len(B):
        raise ValueError(
            f"X, y and the factor need equally many rows, at least one; they have {len(X)}, "
            f"{len(y)} and {len(B)}."
        )
    return X, y, factor_root(B)


def _solution(fit: BlockFit) -> GLSSolution:
    return GLSSolution(fit.params, fit.root, fit.design.rank, fit.tally.residual_norm, fit.df)


def _shared(solver: Solver, Y: Array, X: Array, mean: Array, factor: NoiseFactor) -> BlockFit:
    """Rotating the experiments leaves their mean, and contrasts that are pure noise."""
    count = Y.shape[1]
    fit = solver.block(X, mean, replace(factor, sd=factor.sd / count**0.5))
    contrasts = Y - mean[:, None]
    solver.check_consistent(fit, norm(factor.constraints(contrasts)) / count**0.5)
    noise = Tally(
        n_noisy=(count - 1) * len(factor.noisy), residual_norm=norm(factor.whiten(contrasts))
    )
    return replace(fit, tally=fit.tally + noise)


def _separate(solver: Solver, experiments: list[tuple[Array, Array, NoiseFactor]]) -> BlockFit:
    """Each experiment gives b_i = b + N_i v_i, and b_i - b_1 = N_i v_i - N_1 v_1 is bordered."""
    X, y, _ = experiments[0]
    base = solver.block(X, y, NoiseFactor.diagonal(np.ones(len(X))))
    frame, tally, estimates = base.design.coordinates(X), Tally(), []
    for _, y, factor in experiments:
        estimate = solve_by_rotations(np.column_stack([frame, y]), factor)
        solver.check_consistent(base, estimate.violation)
        tally += Tally(len(X), len(factor.noisy), 0.0, estimate.residual_norm)
        estimates.append(estimate)
    # The most precise experiment as the base keeps the correction to it small.
    first, *others = sorted(estimates, key=lambda estimate: norm(estimate.root))
    if not others:
        return replace(base, estimate=first, tally=tally)
    noise, spread, length = eliminate_blocks(
        [(-first.root, other.root, other.values - first.values) for other in others], by_row=False
    )
    values = first.values - first.root @ noise
    for other in others:
        span = thin_svd(other.root)[0]
        gap = other.values - values
        solver.check_consistent(base, norm(gap - span @ (span.T @ gap)))
    estimate = Estimate(values, first.root @ spread, length)
    return replace(base, estimate=estimate, tally=tally + Tally(residual_norm=length))
