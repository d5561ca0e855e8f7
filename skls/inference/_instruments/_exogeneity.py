"""Tests of exogeneity: of the instruments, by Sargan or Hansen, and of the regressors."""

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.special import chdtrc

from ..._runtime import Array, column_norms, nonzero, norm
from ...linalg._internal import thin_svd
from .._wald import TestResult
from ._sample import VANISHING, SummarySample
from ._span import NEGLIGIBLE, InstrumentSpan

#: Where there is nothing to test.
NO_TEST = TestResult(np.nan, np.nan, 0)


def chi_square(statistic: float, df: int) -> TestResult:
    """With its p-value."""
    if df <= 0:
        return NO_TEST
    return TestResult(float(statistic), float(chdtrc(df, statistic)), int(df))


def sargan_test(
    sample: SummarySample, span: InstrumentSpan, regressors: Array, residuals: Array
) -> TestResult:
    """n u'Pu / u'u for one equation's residuals u, or under a robust covariance Hansen's J.

    The columns of `regressors` are independent, and so are their projections.
    """
    length, df = norm(residuals), span.rank - regressors.shape[1]
    if not (length and df):
        return NO_TEST
    if sample.is_robust:
        return hansen_test(sample, [span], [regressors], residuals[:, None])
    return chi_square(sample.n_within() * (norm(residuals @ span.frame) / length) ** 2, df)


def hansen_test(
    sample: SummarySample,
    spans: list[InstrumentSpan],
    regressors: list[Array],
    residuals: Array,
    free: Array | None = None,
) -> TestResult:
    """The least m' inv(S) m over the coefficients, for the moments m_g = Z_g'u_g of some equations.

    S is their robust covariance at these first-step residuals. The minimum is m'N inv(N'SN) N'm,
    where N spans the moments that no coefficient moves, so the second step need not be taken.
    The coefficients move along the columns of `free`, or without it in any direction. NaN if there
    are too few clusters.
    """
    units = nonzero(column_norms(residuals)) / sample.n_obs**0.5  # S is then near the identity
    residuals, frames = residuals / units, [span.frame for span in spans]
    slopes = [frame.T @ own / unit for frame, own, unit in zip(frames, regressors, units)]
    if free is None:
        frames = [frame @ _orthogonal_to(own) for frame, own in zip(frames, slopes)]
        across = np.eye(sum(frame.shape[1] for frame in frames))
    else:
        across = _orthogonal_to(block_diag(*slopes) @ free)
    if not across.size:
        return NO_TEST
    root = sample.moments_root(frames, residuals)
    if root is None:
        return chi_square(np.nan, across.shape[1])
    moments = np.concatenate([own @ frame for own, frame in zip(residuals.T, frames)]) @ across
    # Where targets add up, some moments vanish in every row, and test nothing.
    axes, spread, _ = thin_svd(across.T @ root)
    kept = spread > VANISHING
    return chi_square(np.sum((moments @ axes[:, kept] / spread[kept]) ** 2), int(kept.sum()))


def endogeneity_test(
    sample: SummarySample, span: InstrumentSpan, regressors: Array, residuals: Array
) -> TestResult:
    """Wu and Hausman's F test of the first stages' residuals, as further regressors."""
    frame = np.linalg.qr(regressors)[0]
    axes, sines, _ = thin_svd(frame - span.project(frame))
    added = axes[:, sines > NEGLIGIBLE]
    if not added.size:
        return NO_TEST
    added = np.linalg.qr(added - frame @ (frame.T @ added))[0]
    return sample.f_test(residuals, np.hstack([frame, added]), added)


def _orthogonal_to(columns: Array) -> Array:
    return null_space(columns.T) if columns.size else np.eye(len(columns))
