"""How the coefficients' covariance depends on the structures, and how well those are known."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, column_norms, natural_axes, nonzero
from ..covariance import Layout
from ..inference._internal import inverse_information
from ._lagged_slopes import LaggedSlopes
from ._structured import Profile

_LONG_SERIES = 2000  # rows
_AMPLE = 100  # of tr(P S P S) for each coefficient, each of which can take about 8 from it


class Sensitivity(NamedTuple):
    """Along the columns of the fit's root.

    The parameters are sigma^2's relative change and theta.
    """

    slopes: Array
    covariance: Array  # by the residual likelihood, as the standard errors' sigma is unbiased
    reported: Array  # the covariance by the likelihood that was maximised
    excess: Array | None  # Kenward and Roger's


def sensitivity_of(profile: Profile, theta: Array, kenward_roger: bool) -> Sensitivity:
    """From the expected information, tr(P S_i P S_j) / 2 with P = I - FF' on whitened rows.

    That trace is tr(S_i S_j) - 2 tr(F'S_i S_j F) + tr(A_i A_j), for the slopes A_j = F'S_j F.
    The middle term takes further passes over a series. Where it is a negligible part of the
    whole, its share within the span of F, tr(A_i A_j), stands for it and saves them.
    """
    local = profile.local(theta)
    frame, operators = local.frame, local.slopes
    n, rank = profile.data.summary.n_rows, profile.design.rank
    slopes = operators.products(frame)[:, :-1, :-1]
    flat, traces = slopes.reshape(len(theta), rank**2), operators.traces
    plain, within = operators.information(), flat @ flat.T
    if isinstance(operators, LaggedSlopes):
        is_ample = n > _LONG_SERIES and plain[0, 0] - traces[0] ** 2 / n > _AMPLE * rank
    else:
        is_ample = profile.errors.largest_share(theta) * _AMPLE * max(rank, 1) < 4
    if is_ample and not kenward_roger:
        gram = within
    else:
        frame, operators = profile.on_all_rows(theta)
        gram = operators.gram(frame)
    residual_traces = traces - np.trace(slopes, axis1=1, axis2=2)
    covariance = _covariance(plain - 2 * gram + within, residual_traces, n - rank)
    excess = None
    if kenward_roger:
        assert not isinstance(operators, LaggedSlopes)
        excess = np.zeros((rank, rank))
        profiled = (
            plain - 2 * gram + within - np.outer(residual_traces, residual_traces) / (n - rank)
        )
        for direction in natural_axes(profiled / 2).T:
            moved = operators.along(direction, frame)
            moved -= frame @ (frame.T @ moved)
            excess += moved.T @ moved
    reported = covariance if profile.reml else _covariance(plain, traces, n)
    return Sensitivity(np.concatenate([np.eye(rank)[None], slopes]), covariance, reported, excess)


def between_within(X: Array, layout: Layout, intercept: bool, rank: int) -> Array:
    """Degrees of freedom by nlme's rule for one factor, from the sorted rows.

    Regressors that are constant in every group share the groups' count, and the rest the rows'.
    """
    n_rows, n_groups = layout.n_rows, len(layout.sizes)
    if n_groups in (1, n_rows):
        return np.full(int(intercept) + X.shape[1], n_rows - rank)
    heads = X[layout.starts]
    is_between = np.equal(X, np.repeat(heads, layout.sizes, axis=0)).all(axis=0)
    outer = heads[:, is_between] - (heads[0, is_between] if intercept else 0)
    outer_rank = int(intercept)
    if outer.size:
        outer_rank += int(np.linalg.matrix_rank(outer / nonzero(column_norms(outer))))
    is_between = np.r_[np.zeros(int(intercept), dtype=bool), is_between]
    df = np.where(is_between, n_groups - outer_rank, n_rows - n_groups - (rank - outer_rank))
    return np.maximum(df, 0)


def _covariance(products: Array, traces: Array, count: int) -> Array:
    """The inverse information, from tr(P S_i P S_j) and tr(P S_j). Sigma's own S is I."""
    return inverse_information(np.block([[count, traces], [traces[:, None], products]]) / 2)
