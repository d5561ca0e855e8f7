"""The exact likelihood of a robust family with one factor.

Beta and sigma have no closed form, and an inner iteration for them would cost more than the whole
search. So they take their Newton steps together with G.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._runtime import Array, natural_axes
from .._families import Laplace, LaplaceBeta, Marginal, Normal
from .._groups import GroupResiduals, Groups, apply, times, transposed
from .._search import Parameters
from ._likelihood import GroupDerivatives, GroupLikelihood, GroupPoint, expected_information
from ._normal import NormalLikelihood

# Over the number of groups: a squared distance that chance seldom gives, but a kink soon does.
_NEAR_KINK = 0.01
_DRIFT = 0.05  # of a group's weight, up to which Newton's steps keep the bodies' cross-products


@dataclass(frozen=True, kw_only=True)
class RobustPoint(GroupPoint):
    """With what the family makes of the residuals."""

    residuals: GroupResiduals
    marginal: Marginal
    has_best_beta: bool


class RobustLikelihood(GroupLikelihood["RobustDerivatives"]):
    """Its score covers all parameters.

    But Laplace's has a kink wherever beta fits a group exactly, at which steps would stall. From
    the first point near one, beta is set to its best value.
    """

    _best_beta: LaplaceBeta | None = None
    _last_bodies: tuple[Groups, Array, Array] | None = None

    @property
    def method(self) -> str:
        return "quasi-newton"

    @property
    def short_step(self) -> float:
        """Its information is rough, so any step will do that changes each group but little."""
        return max(1.0, 0.05 * self.layout.counts[0])

    @cached_property
    def pilot(self) -> NormalLikelihood:
        return NormalLikelihood(self.grouped, self.layout, Normal())

    def at(self, parameters: Parameters, hold_beta: bool = False) -> RobustPoint:
        groups, log_det = self.grouped.data(parameters.theta)
        root, beta = self.root(parameters.covariance), parameters.beta
        geometry = groups.geometry(root)
        if self._best_beta is not None and not hold_beta:
            beta = self._best_beta(groups, geometry, beta)
        residuals = GroupResiduals.of(groups, geometry, beta, parameters.sigma)
        if self._best_beta is None and not hold_beta and self._is_near_kink(residuals):
            self._best_beta = LaplaceBeta()
            return self.at(parameters)
        marginal = self.family.marginal(residuals)
        return RobustPoint(
            parameters.covariance,
            parameters.theta,
            parameters.sigma,
            beta,
            loglik=float(marginal.loglik - self.n_rows * np.log(parameters.sigma) - log_det / 2),
            root=root,
            groups=groups,
            geometry=geometry,
            residuals=residuals,
            marginal=marginal,
            has_best_beta=self._best_beta is not None,
        )

    def derivatives(self, point: RobustPoint) -> "RobustDerivatives":
        return RobustDerivatives(self, point)

    def rough_body_products(self, groups: Groups, weights: Array) -> Array:
        """To within `_DRIFT`. With many regressors they are most of a step's cost."""
        if self._last_bodies is not None:
            last_groups, last_weights, products = self._last_bodies
            if last_groups is groups and np.abs(weights / last_weights - 1).max() < _DRIFT:
                return products
        self._last_bodies = groups, weights, groups.body_products(weights)
        return self._last_bodies[2]

    def _is_near_kink(self, residuals: GroupResiduals) -> bool:
        if not isinstance(self.family, Laplace) or not self.grouped.rank:
            return False
        sizes = residuals.sizes
        return bool(sizes.min() == 1 or residuals.distances.min() < _NEAR_KINK / len(sizes))


class RobustDerivatives(GroupDerivatives):
    """The information is the expected one for G and sigma, and that of weighted GLS for beta."""

    likelihood: RobustLikelihood
    point: RobustPoint

    def __init__(self, likelihood: RobustLikelihood, point: RobustPoint) -> None:
        super().__init__(likelihood, point)
        groups, residuals, marginal = point.groups, point.residuals, point.marginal
        self.group_slopes = times(transposed(self.effects), times(marginal.slope, self.effects))
        self.slope = self.summed(self.group_slopes)
        heads = apply(marginal.precision, residuals.heads)
        squares = np.vdot(heads, residuals.heads) + marginal.weights @ residuals.within
        by_theta, self.by_beta = np.zeros(0), np.zeros(0)
        if point.theta.size:
            by_theta, self._theta_information = self.in_theta(residuals, marginal)
        if not point.has_best_beta:
            bodies = marginal.weights[groups.owners] * residuals.bodies
            self.by_beta = groups.products(heads, bodies) / point.sigma
        by_entries, by_log_sigma = (
            likelihood.layout.by_entries(self.slope),
            squares - likelihood.n_rows,
        )
        self.score = np.concatenate([by_entries, by_theta, [by_log_sigma], self.by_beta])

    def information(self) -> Array:
        point, n_entries = self.point, self.likelihood.layout.n_entries
        information, end = np.zeros((len(self.score),) * 2), n_entries + len(point.theta) + 1
        own = np.append(np.arange(n_entries), end - 1)
        information[own[:, None], own] = expected_information(
            self.effects,
            point.geometry,
            self.likelihood.units,
            point.groups.sizes,
            point.marginal.efficiency,
        )
        if point.theta.size:
            information[n_entries:end, n_entries:end] = self._theta_information()
        if self.by_beta.size:
            heads = point.groups.head_products(point.marginal.precision)
            bodies = self.likelihood.rough_body_products(point.groups, point.marginal.weights)
            information[end:, end:] = (heads + bodies) / point.sigma**2
        return information

    def weighted_beta(self) -> Array | None:
        if not self.by_beta.size:
            return None
        point, marginal = self.point, self.point.marginal
        axes = natural_axes(point.groups.cross_products(marginal.precision, marginal.weights))
        return point.beta + axes @ (self.by_beta @ axes) * point.sigma**2
