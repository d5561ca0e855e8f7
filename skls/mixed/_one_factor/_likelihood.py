"""What the normal and the robust likelihood of one factor share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrf

from ..._runtime import Array, differences, natural_axes
from .._families import Family, Marginal
from .._groups import Geometry, GroupResiduals, Groups, apply, paired, times, transposed
from .._search import CovarianceLayout, Derivatives, MixedLikelihood, Overlaps, Point
from ._data import Grouped

_LARGE = 100  # a variance beyond which the information is taken along the eigenvectors of G
_Own = TypeVar("_Own", bound="GroupDerivatives")


@dataclass(frozen=True, kw_only=True)
class GroupPoint(Point):
    """With the groups, whitened for its theta, and their heads' covariances."""

    groups: Groups
    geometry: Geometry


class GroupLikelihood(MixedLikelihood[_Own]):
    """A sum over independent groups."""

    def __init__(
        self, grouped: Grouped, layout: CovarianceLayout, family: Family, reml: bool = False
    ) -> None:
        self.grouped, self.layout, self.family, self.reml = grouped, layout, family, reml
        self.errors, self.n_rows = grouped.errors, int(grouped.levels.sizes[0].sum())
        self.units = layout.units()

    def root(self, covariance: Array) -> Array:
        """Cholesky's if G has one: it keeps a small variance exact beside a huge one."""
        if not covariance.size:
            return covariance
        root, is_singular = dpotrf(covariance, lower=True)
        return self.layout.root(covariance) if is_singular else root

    def guess(self, theta: Array) -> Array:
        """Split the residual variance of least squares into parts within and between groups."""
        q = self.layout.width
        if not q:
            return np.eye(0)
        groups = self.grouped.data(theta)[0]
        X, y = groups.pooled.bodies[:-1].T, groups.pooled.bodies[-1]
        total = (np.sum(groups.heads[-1] ** 2) + y @ y) / self.n_rows
        left, values, _ = np.linalg.svd(X, full_matrices=False)
        span = left[:, values > 1e-10 * self.n_rows**0.5]
        df = np.maximum(groups.sizes - q, 0).sum() - span.shape[1]
        within = np.sum((y - span @ (y @ span)) ** 2) / df if df > 0 else total / 2
        if within < 1e-20 * total:
            raise ValueError(
                "The model fits every group exactly: y has no variation within groups that the "
                "regressors and random effects leave. Aggregate the groups, or drop random slopes."
            )
        return np.eye(q) * max(total / within - 1, 0.1) / q

    def overlaps(self, theta: Array) -> Overlaps:
        """With X orthonormal, it explains the sum of Z_g'X_g X_g'Z_g."""
        groups, identity = self.grouped.data(theta)[0], np.eye(self.layout.width)
        products = times(groups.heads[:-1], groups.effects)
        if self.errors is None:  # standardised and never whitened, so X'X = nI
            products /= np.sqrt(self.n_rows)
        else:
            axes = natural_axes(groups.cross_products(groups.geometry(0 * identity).inverse))
            products = np.tensordot(axes.T, products, 1)
        return Overlaps(
            expected_information(
                groups.effects, groups.geometry(identity), self.units, groups.sizes
            ),
            times(transposed(groups.effects), groups.effects).sum(axis=2),
            times(transposed(products), products).sum(axis=2),
        )


class GroupDerivatives(Derivatives):
    """A subclass supplies those in G, sigma and beta."""

    likelihood: GroupLikelihood
    point: GroupPoint
    #: Each group's share of `slope`, for the effects along the frame.
    group_slopes: Array

    def __init__(self, likelihood: GroupLikelihood, point: GroupPoint) -> None:
        self.likelihood, self.point = likelihood, point
        #: Z in the heads, and the root of G, for the effects along the frame.
        self.effects, self.root = point.groups.effects, point.root
        layout = likelihood.layout
        if layout.n_entries > layout.width and point.covariance.trace() > _LARGE:
            self.frame = np.linalg.eigh(point.covariance)[1]
            self.effects, self.root = self.frame.T @ self.effects, self.frame.T @ self.root

    def summed(self, matrices: Array) -> Array:
        """The groups' matrices along the frame, as one for the plain effects."""
        total = matrices.sum(axis=2) * self.likelihood.layout.mask
        return total if self.frame is None else self.frame @ total @ self.frame.T

    def effect_products(self, block: slice) -> Array:
        root, effects = self.root[block, block], self.point.groups.effects[:, block]
        moments = 2 * np.einsum("ca,cdg,db->abg", root, self.group_slopes[block, block], root)
        moments += np.eye(len(root))[:, :, None]
        return np.tensordot(times(transposed(effects), effects), moments, (2, 2))

    def in_theta(
        self, given: GroupResiduals, marginal: Marginal
    ) -> tuple[Array, Callable[[], Array]]:
        """The structures' score, and a way to their information with log sigma last.

        By Fisher's identity, twice the score is E[w e'S e | y] - tr S. Here e = y - Xb - Zu are the
        whitened errors over sigma, w is their precision, a group's weight, and S the slope of
        their covariance. For the mean m of e and the covariance C of u, the expectation is
        w m'S m + tr(C Z'S Z). REML adds tr(F'S F), for an orthonormal basis F of X; with
        structures it comes here only without random effects.
        """
        likelihood, point, errors = self.likelihood, self.point, self.likelihood.errors
        if errors is None or likelihood.grouped.rows is None:
            return self._by_differences()
        sizes, slopes = errors.layout.sizes, errors.slopes(point.theta)
        Z, data = np.split(likelihood.grouped.rows(point.theta)[0], [len(point.root)], axis=1)
        residuals, twice = data @ np.append(-point.beta, 1) / point.sigma, -slopes.traces
        if Z.size:
            gain, covariances = marginal.effects().of(point.covariance, point.groups)
            means, owners = apply(gain, given.heads), np.repeat(np.arange(len(sizes)), sizes)
            residuals -= np.einsum("na,an->n", Z, means[:, owners])
            twice = twice + slopes.forms(np.einsum("na,abn->nb", Z, covariances[..., owners]), Z)
        weighted = residuals * np.repeat(marginal.weights, sizes)
        twice = twice + slopes.forms(weighted[:, None], residuals[:, None])
        if likelihood.reml:
            basis = data[:, :-1] @ natural_axes(data[:, :-1].T @ data[:, :-1])
            twice = twice + slopes.forms(basis, basis)

        def information() -> Array:
            result = np.diag(np.r_[np.abs(twice) / 2, 2 * likelihood.n_rows])
            # The score's size keeps it from fading faster than the score does towards a bound.
            result[:-1, :-1] += slopes.information() / 2
            if not Z.size:  # beside effects it would need the terms between G and theta too
                result[-1, :-1] = result[:-1, -1] = slopes.traces
            return result

        return twice / 2, information

    def _by_differences(self) -> tuple[Array, Callable[[], Array]]:
        """`in_theta` for a user's own correlation."""
        likelihood, point = self.likelihood, self.point
        score, second = differences(
            lambda theta: likelihood.at(point.changed(theta=theta), hold_beta=True).loglik,
            point.theta,
            point.loglik,
        )
        return score, lambda: np.diag(np.r_[second, 2 * likelihood.n_rows])


def expected_information(
    effects: Array, geometry: Geometry, moves: Array, sizes: Array, efficiency: Array | None = None
) -> Array:
    """Fisher's, for these moves of G and for log sigma. See `ScaleFamily.efficiency`."""
    q, count = len(effects), len(moves)
    white = times(geometry.whitener, effects)
    gram = times(transposed(white), white).reshape(q * q, len(sizes))  # Z'V^-1 Z
    flat, result = moves.reshape(count, q * q), np.empty((count + 1, count + 1))
    traces = np.vstack([flat @ gram, 2 * sizes])
    shares = np.ones(len(sizes)) if efficiency is None else efficiency
    result[:-1, :-1] = flat @ paired((gram * shares) @ gram.T, q, q) @ flat.T / 2
    result[-1] = result[:, -1] = traces @ shares
    return result if efficiency is None else result + (traces * (shares - 1)) @ traces.T / 4
