"""The boundary of G, where it is singular: steps that stop there, and points that lie on it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyev

from ..._runtime import Array, natural_axes, nonzero
from ._interface import CovarianceLayout, Derivatives

_ZERO = 1e-12  # an eigenvalue of G, relative to the variances beside it or to one


class LocalModel(NamedTuple):
    """The quadratic model of the log-likelihood that a step maximises."""

    layout: CovarianceLayout
    covariance: Array
    score: Array
    information: Array
    axes: Array | None  # from its parameters to the plain ones, if G is turned
    held: Array  # the entries of the turned G that stay zero

    def step(self, information: Array) -> Array:
        """With this version of its information."""
        if self.held.size:
            information, own = information.copy(), information[self.held, self.held]
            information[self.held] = information[:, self.held] = 0
            information[self.held, self.held] = own
        return constrained_step(self.layout, self.covariance, self.score, information)


def local_model(derivatives: Derivatives, size: int | None) -> LocalModel:
    """For the first `size` parameters.

    Where the score presses a singular G against the boundary, the model is that on the matrices of
    G's rank. Their curvature often all but cancels the likelihood's, and only then can secants
    learn what is left. A move E leaves them by E G^+ E, which `semidefinite` makes good.
    """
    layout, covariance = derivatives.likelihood.layout, derivatives.point.covariance
    score, information = derivatives.score[:size], derivatives.information()[:size, :size]
    pressed = _pressed_directions(layout, covariance, derivatives.slope)
    if pressed is None:
        frame = derivatives.frame
        if frame is None:
            return LocalModel(layout, covariance, score, information, None, np.zeros(0, int))
        axes, turned = _turning(layout, frame, len(score)), frame.T @ covariance @ frame
        return LocalModel(layout, turned, score @ axes, information, axes, np.zeros(0, int))
    frame, variances, pressures = pressed
    axes = change = _turning(layout, frame, len(score))
    if derivatives.frame is not None:
        change = _turning(layout, derivatives.frame.T @ frame, len(score))
    score, information = score @ axes, change.T @ information @ change
    (a, b), is_pressed = layout.lower, pressures > 0
    inverses = np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)
    information[np.diag_indices(len(a))] += 2 * (
        pressures[a] * inverses[b] + pressures[b] * inverses[a]
    )
    held = np.flatnonzero(is_pressed[a] & is_pressed[b])
    score[held] = 0
    # Held directions get a variance that no step can exhaust, so that only the others constrain it.
    room = np.where(is_pressed, 1e6 * max(variances.max(), 1.0), variances)
    return LocalModel(layout, np.diag(room), score, information, axes, held)


def _pressed_directions(
    layout: CovarianceLayout, covariance: Array, slope: Array
) -> tuple[Array, Array, Array] | None:
    """G's eigenvectors and eigenvalues, and minus the slope along those that are pressed to zero.

    None if there are none such beside a positive variance of the same block.
    """
    if layout.n_entries == layout.width or not nullity(covariance):
        return None
    frame, (variances, pressures) = np.eye(layout.width), np.zeros((2, layout.width))
    for block in layout.blocks:
        values, vectors = np.linalg.eigh(covariance[block, block])
        count = nullity(covariance[block, block])
        if 0 < count < len(values):
            null = vectors[:, :count]
            slopes, turn = np.linalg.eigh(null.T @ slope[block, block] @ null)
            vectors[:, :count], values[:count] = null @ turn, 0
            pressures[block][:count] = np.maximum(-slopes, 0)
        frame[block, block], variances[block] = vectors, np.maximum(values, 0)
    return (frame, variances, pressures) if pressures.any() else None


def _turning(layout: CovarianceLayout, frame: Array, size: int) -> Array:
    """From parameters with the entries of frame' G frame to those with the entries of G."""
    axes, own = np.eye(size), slice(layout.n_entries)
    axes[own, own] = (frame @ layout.units() @ frame.T)[:, *layout.lower].T
    return axes


def constrained_step(
    layout: CovarianceLayout, covariance: Array, score: Array, information: Array
) -> Array:
    """The step d that maximises score'd - d' information d / 2 with G + d semi-definite.

    The problem is convex, so at a point where the step is zero no variance can grow with profit.
    A step that ends on the boundary gives G eigenvalues of exactly zero.
    """
    axes, n_entries, (a, b) = natural_axes(information), layout.n_entries, layout.lower
    step = axes @ (score @ axes)
    if not n_entries or _is_definite(covariance + layout.matrix(step[:n_entries])):
        return step
    # In these units the information is near one, and a move of G has its Frobenius length.
    units = 1 / nonzero(np.sqrt(information.diagonal()))
    sd = np.sqrt(units[:n_entries][a == b])
    sizes, lengths = np.outer(sd, sd), np.where(a == b, 1.0, 2**0.5)
    units[:n_entries] = sizes[a, b] / lengths
    model = _QuadraticModel(
        layout.units() / lengths[:, None, None],
        covariance / sizes,
        score * units,
        information * np.outer(units, units),
    )
    step, target = model.maximum()
    step *= units
    step[:n_entries] = (target * sizes - covariance)[a, b]
    return step


def semidefinite(layout: CovarianceLayout, covariance: Array) -> Array:
    """G with its negative eigenvalues set to zero."""
    if not covariance.size or _is_definite(covariance):
        return covariance
    root = layout.root(covariance)
    return root @ root.T


def nullity(covariance: Array) -> int:
    """How many eigenvalues of G are zero to rounding."""
    if not covariance.size:
        return 0
    sizes = np.sqrt(np.maximum(covariance.diagonal(), 1.0))
    values = dsyev(covariance / sizes / sizes[:, None], compute_v=False, lower=True)[0]
    return int(np.count_nonzero(values < _ZERO))


def _is_definite(matrix: Array) -> bool:
    """By Cholesky, which sees a small variance beside a huge one."""
    return not dpotrf(matrix)[1]


class _Projection(NamedTuple):
    """A gradient step from d, projected on the semi-definite matrices."""

    change: Array  # of d
    covariance: Array  # where it ends
    values: Array  # the eigenvalues and eigenvectors of its end before the projection
    vectors: Array
    envelope: float


class _QuadraticModel:
    """The moves of G are mixtures of the orthonormal matrices `basis`.

    Its constrained maximum is the fixed point of projected gradient steps, and the free maximum of
    their forward-backward envelope, which is smooth and concave (Patrinos and Bemporad). Newton's
    method on that takes a few iterations, where a barrier takes dozens.
    """

    def __init__(self, basis: Array, covariance: Array, score: Array, information: Array) -> None:
        self.basis, self.covariance = basis, covariance
        self.score, self.information = score, information
        self.rate = 0.9 / np.abs(information).sum(axis=0).max()

    def maximum(self) -> tuple[Array, Array]:
        """The step, and the G that it leads to."""
        step, identity = np.zeros(len(self.score)), np.eye(len(self.score))
        kept, here = identity - self.rate * self.information, self._project(step)
        for _ in range(100):
            try:
                move = np.linalg.solve(identity - self._slope(here) @ kept, here.change)
            except np.linalg.LinAlgError:  # the information is singular to rounding
                move = here.change
            rise = move @ kept @ here.change / self.rate
            while rise > 1e-13 * (1 + abs(here.envelope)):
                trial = self._project(step + move)
                if trial.envelope >= here.envelope + 1e-4 * rise:
                    break
                move, rise = move / 4, rise / 4
            else:
                break
            step, here = step + move, trial
        return step + here.change, here.covariance

    def _project(self, step: Array) -> _Projection:
        n, gradient = len(self.basis), self.score - self.information @ step
        flat, change = self.basis.reshape(n, -1), self.rate * gradient
        ahead = self.covariance + ((step + change)[:n] @ flat).reshape(self.covariance.shape)
        values, vectors = np.linalg.eigh(ahead)
        positive = np.maximum(values, 0)
        change[:n] += flat @ ((vectors * (positive - values)) @ vectors.T).ravel()
        value = (self.score + gradient) @ step / 2
        envelope = value + gradient @ change - change @ change / (2 * self.rate)
        return _Projection(
            change, (vectors * positive) @ vectors.T, values, vectors, float(envelope)
        )

    def _slope(self, projection: _Projection) -> Array:
        """The derivative of its end in its end before the projection. Too dear for every trial."""
        n, values, vectors = len(self.basis), projection.values, projection.vectors
        positive = np.maximum(values, 0)
        # Loewner's divided differences of max(x, 0).
        shares = np.add.outer(positive, positive) / nonzero(np.add.outer(abs(values), abs(values)))
        turned, slope = (vectors.T @ self.basis @ vectors).reshape(n, -1), np.eye(len(self.score))
        slope[:n, :n] = (turned * shares.ravel()) @ turned.T
        return slope
