"""Newton's step under the constraint that G stays positive semi-definite."""

import numpy as np

from ..._runtime import Array, natural_axes
from .._several_factors import EffectLayout

_LAST_BARRIER = 1e-12


def constrained_step(
    layout: EffectLayout, covariance: Array, gradient: Array, curvature: Array
) -> Array:
    """The step d that maximises gradient'd - d' curvature d / 2 with G + d in the cone.

    The problem is convex, so at a point where the step is zero no variance can grow with profit.
    A step that ends on the boundary gives G eigenvalues of exactly zero.
    """
    axes, n_free = natural_axes(curvature), len(layout.lower[0])
    step = axes @ (gradient @ axes)
    if np.linalg.eigvalsh(covariance + layout.matrix(step[:n_free]))[0] > 0:
        return step
    scale = 1 / np.sqrt(curvature.diagonal())
    is_variance = layout.lower[0] == layout.lower[1]
    step = np.zeros(len(step))
    step[:n_free][is_variance] = scale[:n_free][is_variance] + 1e-9 * covariance.diagonal()
    barrier = max(1.0, float(np.abs(gradient * scale).max()))
    while True:
        step = _centre(layout, covariance, gradient, curvature, step, barrier)
        if barrier <= _LAST_BARRIER:
            break
        barrier = max(barrier / 50, _LAST_BARRIER)
    # Along the path an eigenvalue times its multiplier is the barrier; one of the two vanishes.
    units = np.sqrt(scale[:n_free][is_variance])
    target = (covariance + layout.matrix(step[:n_free])) / units / units[:, None]
    step[:n_free] = (without_small(layout, target, 1e-6) * units * units[:, None] - covariance)[
        layout.lower
    ]
    return step


def without_small(layout: EffectLayout, covariance: Array, least: float = 0.0) -> Array:
    """G with its eigenvalues below `least` set to zero."""
    result = np.zeros(covariance.shape)
    for block in layout.blocks:
        values, vectors = np.linalg.eigh(covariance[block, block])
        result[block, block] = (vectors * np.where(values > least, values, 0.0)) @ vectors.T
    return result


def _centre(
    layout: EffectLayout,
    covariance: Array,
    gradient: Array,
    curvature: Array,
    step: Array,
    barrier: float,
) -> Array:
    """Maximise the model plus `barrier` times log det (G + d), by damped Newton steps."""
    (a, b), n_free = layout.lower, len(layout.lower[0])
    twice = np.where(a == b, 1.0, 2.0)
    weights, aa, bb, ab = (
        np.outer(twice, twice) * barrier / 2,
        np.ix_(a, a),
        np.ix_(b, b),
        np.ix_(a, b),
    )
    for _ in range(50):
        try:
            lower = np.linalg.inv(np.linalg.cholesky(covariance + layout.matrix(step[:n_free])))
            inverse, slope, hessian = lower.T @ lower, gradient - curvature @ step, curvature.copy()
            slope[:n_free] += barrier * twice * inverse[a, b]
            hessian[:n_free, :n_free] += weights * (
                inverse[aa] * inverse[bb] + inverse[ab] * inverse[ab].T
            )
            move = np.linalg.solve(hessian, slope)
        except np.linalg.LinAlgError:  # the boundary is reached to rounding
            break
        shrink = np.linalg.eigvalsh(lower @ layout.matrix(move[:n_free]) @ lower.T)[0]
        step = step + move * (1.0 if shrink > -0.98 else -0.98 / shrink)
        if slope @ move < 0.1 * barrier:
            break
    return step
