"""After the fit: the coefficients' covariance, and what is known of each group."""

from collections.abc import Callable

import numpy as np

from ..._runtime import Array, natural_axes
from ...inference._internal import sandwich_root
from .._families import Family, Normal, Parameters, Posterior, residuals_at
from .._groups import Groups, apply, squares, times, transposed
from .._standardize import EffectBasis
from ._effects import Effects, with_unseen
from ._pooled import PooledSandwich
from ._sensitivity import Sensitivity


class Inference:
    """In standardised coordinates and units of sigma."""

    def __init__(self, groups: Groups, family: Family, parameters: Parameters) -> None:
        self.groups, self.family, self.factor = groups, family, parameters.factor
        self.residuals, self.tails = residuals_at(groups, groups.geometry(self.factor), parameters)
        self.posterior: Posterior = family.posterior(self.residuals)

    def root(self, cov_type: str, sensitivity: Callable[[], Sensitivity]) -> Array:
        """A root of the coefficients' covariance."""
        groups, (head_weights, tail_weights) = self.groups, self.posterior.information
        if cov_type == "auto" and len(groups.heads) > 1:
            sandwich = PooledSandwich(groups, self.residuals, self.tails)
            return sandwich.root(self.family, self.posterior, sensitivity())
        if cov_type != "cluster" and isinstance(self.family, Normal):
            return natural_axes(groups.cross_products(head_weights))
        if cov_type != "cluster":
            return natural_axes(groups.cross_products(head_weights, tail_weights))
        count = len(groups.sizes)
        if count < 2:
            raise ValueError("cov_type='cluster' needs at least two groups.")
        marginal = self.family.marginal(self.residuals)
        scores = np.einsum(
            "kag,ag->kg", groups.heads[:-1], apply(marginal.precision, self.residuals.heads)
        )
        for score, column in zip(scores, groups.tails):
            score += marginal.weights * groups.by_group(column * self.tails)
        hessian = 0.0
        if (bend := self.posterior.bend) is not None:
            # The bread must be the observed curvature, or it would trust the family again.
            share = self.family.observed_share(self.residuals)
            head_weights = np.where(np.isnan(bend), share * head_weights, marginal.precision)
            tail_weights = np.where(np.isnan(bend), share * tail_weights, marginal.weights)
            hessian = -(scores * np.nan_to_num(bend)) @ scores.T
        axes = natural_axes(groups.cross_products(head_weights, tail_weights) + hessian)
        return sandwich_root(axes @ axes.T, scores @ scores.T * count / (count - 1))

    def effects(self, basis: EffectBasis, sd: float, root: Array) -> Effects:
        """For coefficients with the covariance root `root`."""
        posterior, residuals = self.posterior, self.residuals
        covariance = self.factor @ self.factor.T
        cross = covariance @ self.groups.effects  # Z D
        gain = times(transposed(cross), posterior.gain)
        spreads = covariance[:, :, None] * posterior.scale
        spreads -= times(transposed(cross), times(posterior.explained, cross))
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
