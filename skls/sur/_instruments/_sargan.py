"""Sargan's test of a whole system, from arrays on the rows of a triangle."""

import numpy as np
from scipy.linalg import block_diag

from ..._runtime import Array, norm
from ...inference import TestResult
from ...inference._internal import NEGLIGIBLE, InstrumentSpan, chi_square, span_the_same
from ...linalg._internal import factor_covariance, factor_root


def joint_test(
    spans: list[InstrumentSpan],
    regressors: list[Array],
    residuals: Array,
    root: Array,
    free: Array | None,
) -> TestResult:
    """The least m' inv(S) m over the coefficients, for the moments m_g = Z_g'u_g.

    S has the blocks `sigma[g, h] Z_g'Z_h`, and `root` is that of sigma. The coefficients of each
    equation's `regressors` may move along the columns of `free`, or without it in any direction.
    """
    whiten = _common_moments if span_the_same(spans) else _distinct_moments
    slopes, moments = whiten(spans, regressors, residuals, root)
    if free is not None:
        slopes = slopes @ free
    if not slopes.size:
        return chi_square(norm(moments) ** 2 if moments.size else 0.0, len(moments))
    step, _, rank, _ = np.linalg.lstsq(slopes, moments, rcond=1e-10)
    return chi_square(norm(moments - slopes @ step) ** 2, len(moments) - int(rank))


def _common_moments(
    spans: list[InstrumentSpan], regressors: list[Array], residuals: Array, root: Array
) -> tuple[Array, Array]:
    """The white moments' slopes in the coefficients, and their values. Here S is `sigma kron I`."""
    frame, whitener = spans[0].frame, factor_root(root, NEGLIGIBLE).whitener()
    owner = np.repeat(np.arange(len(spans)), [own.shape[1] for own in regressors])
    slopes = whitener[:, None, owner] * (frame.T @ np.hstack(regressors))
    moments = (whitener @ residuals.T @ frame).ravel()
    return slopes.reshape(len(moments), len(owner)), moments


def _distinct_moments(
    spans: list[InstrumentSpan], regressors: list[Array], residuals: Array, root: Array
) -> tuple[Array, Array]:
    """The same for any instruments."""
    frames = np.hstack([span.frame for span in spans])
    owner = np.repeat(np.arange(len(spans)), [span.rank for span in spans])
    moments = np.einsum("ik,ik->k", frames, residuals[:, owner])
    factor = factor_covariance((root @ root.T)[np.ix_(owner, owner)] * (frames.T @ frames))
    slopes = block_diag(*(span.frame.T @ own for span, own in zip(spans, regressors)))
    white = factor.whiten(np.column_stack([slopes, moments]))
    return white[:, :-1], white[:, -1]
