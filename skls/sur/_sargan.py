"""Sargan's tests of the overidentifying restrictions."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from .._runtime import Array, norm
from ..linalg._internal import factor_covariance, factor_root
from ._instrumented import InstrumentedSystem
from ._restricted import Restricted
from ._sigma import DEPENDENT

#: The statistic, the p-value and the degrees of freedom. Without any of those, NaN for the others.
Sargan = tuple[float, float, int]


def equation_tests(system: InstrumentedSystem) -> list[Sargan]:
    """n u'Pu / u'u, for the residuals u of each equation's own, unrestricted 2SLS."""
    residuals, tests = system.pieces[0].targets[0], []
    for g, span in enumerate(system.spans):
        statistic = system.counts[g] * norm(residuals[:, g] @ span.frame) ** 2  # u'u is one
        tests.append(_test(statistic, 0 if system.exact[g] else span.rank - system.ranks[g]))
    return tests


def system_test(system: InstrumentedSystem, restricted: Restricted, root: Array | None) -> Sargan:
    """The least m' inv(S) m over the coefficients, for the moments m_g = Z_g'u_g.

    S has the blocks `sigma[g, h] Z_g'Z_h`. Unless its `root` is known, sigma is the full covariance
    of the first step's residuals: a structure that does not hold would spoil the test's size.
    """
    residuals = system.residuals(restricted.start)[0][0]
    if root is None:
        root = residuals.T / np.sqrt(system.counts[0])
    whiten = _common_moments if system.shares_instruments else _distinct_moments
    slopes, moments = whiten(system, residuals, root)
    if restricted.free is not None:
        slopes = slopes @ restricted.free
    if not slopes.size:
        return _test(norm(moments) ** 2 if moments.size else 0.0, len(moments))
    step, _, rank, _ = np.linalg.lstsq(slopes, moments, rcond=1e-10)
    return _test(norm(moments - slopes @ step) ** 2, len(moments) - int(rank))


def _common_moments(system: InstrumentedSystem, residuals: Array, root: Array) -> tuple[Array, ...]:
    """The white moments' slopes in theta, and their values. Here S is `sigma kron I`."""
    frame, whitener = system.spans[0].frame, factor_root(root, DEPENDENT).whitener()
    slopes = whitener[:, None, system.owner] * (frame.T @ system.pieces[0].frames[0])
    moments = (whitener @ residuals.T @ frame).ravel()
    return slopes.reshape(len(moments), len(system.owner)), moments


def _distinct_moments(
    system: InstrumentedSystem, residuals: Array, root: Array
) -> tuple[Array, ...]:
    """The same for any instruments."""
    frames = np.hstack([span.frame for span in system.spans])
    owner = np.repeat(np.arange(len(root)), [span.rank for span in system.spans])
    moments = np.einsum("ik,ik->k", frames, residuals[:, owner])
    factor = factor_covariance((root @ root.T)[np.ix_(owner, owner)] * (frames.T @ frames))
    white = factor.whiten(np.column_stack([block_diag(*system.first_stages), moments]))
    return white[:, :-1], white[:, -1]


def _test(statistic: float, df: int) -> Sargan:
    if df <= 0:
        return np.nan, np.nan, 0
    return float(statistic), float(chdtrc(df, statistic)), int(df)
