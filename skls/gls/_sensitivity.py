"""How the coefficients' covariance depends on the structures, and how well those are known."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime import Array, column_norms, nonzero
from ..covariance import Layout
from ..covariance._internal import Slopes
from ..inference._internal import Information, Sensitivity
from ..linalg._internal import upper_triangle
from ._lagged import LaggedSlopes
from ._profile import Profile

_LONG_SERIES = 2000  # rows
_AMPLE = 100  # of tr(P S P S) for each coefficient, each of which can take about 8 from it


class Uncertainty(NamedTuple):
    """What the estimated structures leave unknown."""

    #: Along the columns of the fit's root. It rests on the residual likelihood under ML too, as
    #: the standard errors' sigma is the unbiased one.
    sensitivity: Sensitivity
    covariance: Array  # of the same parameters, by the likelihood that was maximised


def uncertainty_of(profile: Profile, theta: Array, kenward_roger: bool) -> Uncertainty:
    """From the expected information. On whitened rows V is I, and F is the frame of X.

    The `gram` of `Information.residual` takes further passes over a series. Where it is a
    negligible part of the whole, its share within the span of F stands for it and saves them.
    """
    local = profile.local(theta)
    operators, n, rank = local.slopes, profile.data.summary.n_rows, profile.design.rank
    slopes = operators.products(local.frame)[:, :-1, :-1]
    plain = Information(operators.information() / 2, operators.traces, n)
    if isinstance(operators, LaggedSlopes):
        squares = 2 * plain.matrix[0, 0] - plain.traces[0] ** 2 / n
        is_ample = n > _LONG_SERIES and squares > _AMPLE * rank
    else:
        is_ample = profile.errors.largest_share(theta) * _AMPLE * max(rank, 1) < 4
    excess = None
    if is_ample and not kenward_roger:
        gram = np.einsum("ikl,jkl->ij", slopes, slopes)
    else:
        frame, on_rows = profile.on_all_rows(theta)
        gram = on_rows.gram(frame)
        excess = partial(_excess, on_rows, frame) if kenward_roger else None
    information = plain.residual(slopes, gram).with_scale()
    sensitivity = Sensitivity.of(np.eye(rank), slopes, information, excess)
    return Uncertainty(sensitivity, sensitivity.covariance if profile.reml else plain.covariance())


def _excess(slopes: Slopes, frame: Array, root: Array) -> Array:
    """Kenward and Roger's, for a root of theta's covariance."""
    excess = np.zeros((frame.shape[1],) * 2)
    for direction in upper_triangle(root.T):  # a square root, as each direction takes a pass
        moved = slopes.along(direction, frame)
        moved -= frame @ (frame.T @ moved)
        excess += moved.T @ moved
    return excess


def between_within(X: Array, varying: Array, layout: Layout, intercept: bool, rank: int) -> Array:
    """Degrees of freedom by nlme's rule for one factor, from the sorted rows.

    Regressors that are not `varying` within groups share the groups' count, and the rest the rows'.
    """
    n_rows, n_groups = layout.n_rows, len(layout.sizes)
    if n_groups in (1, n_rows):
        return np.full(int(intercept) + X.shape[1], n_rows - rank)
    heads, is_between = X[layout.starts], ~varying
    outer = heads[:, is_between] - (heads[0, is_between] if intercept else 0)
    outer_rank = int(intercept)
    if outer.size:
        outer_rank += int(np.linalg.matrix_rank(outer / nonzero(column_norms(outer))))
    is_between = np.r_[np.zeros(int(intercept), dtype=bool), is_between]
    df = np.where(is_between, n_groups - outer_rank, n_rows - n_groups - (rank - outer_rank))
    return np.maximum(df, 0)
