"""After the fit: the coefficients' covariance, and what is known of each group."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime import Array, natural_axes
from ...inference._internal import Sensitivity
from .._families import Family, Normal
from .._groups import GroupResiduals, Groups, apply, squares, transposed
from .._standardize import EffectBasis
from ._effects import Effects, with_unseen
from ._pooled import PooledSandwich

#: With more levels than this, Kenward and Roger's excess hardly moves the degrees of freedom.
FEW_LEVELS = 30


class GroupPosterior:
    """Of independent groups, in standardised coordinates and units of sigma."""

    def __init__(self, groups: Groups, family: Family, residuals: GroupResiduals) -> None:
        self.groups, self.family, self.residuals = groups, family, residuals
        self.posterior = family.posterior(groups, residuals)

    def root(self, cov_type: str, sensitivity: Callable[[], Sensitivity]) -> Array:
        """A root of the coefficients' covariance: the pooled sandwich's, or the classical."""
        groups, (head_weights, body_weights) = self.groups, self.posterior.information
        if cov_type == "auto" and len(groups.heads) > 1:
            sandwich = PooledSandwich(groups, self.residuals)
            return sandwich.root(self.family, self.posterior, sensitivity())
        if isinstance(self.family, Normal):
            return natural_axes(groups.cross_products(head_weights))
        return natural_axes(groups.cross_products(head_weights, body_weights))

    def clusters(self) -> tuple[Array, Array, Callable[[Array], Array]]:
        """For a sandwich by groups: the bread, a row of scores for each, and their variances."""
        groups, (head_weights, body_weights) = self.groups, self.posterior.information
        marginal = self.family.marginal(self.residuals)
        scores = groups.scores(
            apply(marginal.precision, self.residuals.heads),
            marginal.weights[groups.owners] * self.residuals.bodies,
        )
        hessian = 0.0
        if (radial := self.posterior.radial) is not None:
            # The bread must be the observed curvature, or it would trust the family again.
            share = self.family.observed_share(self.residuals)
            head_weights = np.where(np.isnan(radial), share * head_weights, marginal.precision)
            body_weights = np.where(np.isnan(radial), share * body_weights, marginal.weights)
            hessian = -(scores * np.nan_to_num(radial)) @ scores.T
        axes = natural_axes(groups.cross_products(head_weights, body_weights) + hessian)
        return axes @ axes.T, scores.T, partial(groups.score_variances, *self.posterior.information)

    def effects(self, basis: EffectBasis, covariance: Array, sd: float, root: Array) -> Effects:
        """For G = `covariance`, and coefficients with the covariance root `root`."""
        posterior, residuals = self.posterior, self.residuals
        gain, spreads = posterior.effects.of(covariance, self.groups)
        responses = apply(gain, np.tensordot(root.T, self.groups.heads[:-1], 1))
        errors = apply(residuals.geometry.inverse, residuals.heads)
        from_effects = squares(apply(transposed(residuals.geometry.roots), errors))
        return Effects(
            basis,
            sd,
            np.append(residuals.sizes, 0),
            with_unseen(apply(gain, residuals.heads), 0.0),
            with_unseen(spreads, covariance),
            with_unseen(responses, 0.0),
            np.append(posterior.noise_scale, 1.0),
            np.array([from_effects, squares(errors) + residuals.within]),
        )
