"""After the fit: the coefficients' covariance, and what is known of each group."""

from dataclasses import dataclass

import numpy as np

from .._runtime import Array, column_norms, natural_axes, record
from ..inference._internal import sandwich_root
from ._data import EffectBasis
from ._families import Family, Posterior
from ._groups import Groups
from ._likelihood import Parameters, residuals_at
from ._stacks import apply, squares, times, transposed


@record("mixed_effects")
@dataclass(frozen=True)
class Effects:
    """The groups' random effects on the standardised Z, in units of `sd`.

    Each array has one entry more than there are groups. The last is for an unseen group.
    """

    basis: EffectBasis
    sd: float
    sizes: Array
    means: Array
    spreads: Array  # squared scale matrices, given the coefficients
    responses: Array  # how the means move against the white noise in the coefficients
    noise_scales: Array  # squared scale of a new row's error
    distances: Array  # (2, groups): the parts of d from the effects and from the errors

    def of_rows(self, Z: Array, positions: Array) -> Array:
        """The random part of the predictions."""
        return self.sd * np.einsum("ia,ia->i", Z, self.means[positions])

    def errors(self, Z: Array, positions: Array, fixed_root: Array) -> tuple[Array, Array]:
        """Errors of a predicted mean: from the coefficients, and from the effects given them."""
        joint = fixed_root - self.sd * np.einsum("ia,iak->ik", Z, self.responses[positions])
        own = np.einsum("ia,iab,ib->i", Z, self.spreads[positions], Z)
        return column_norms(joint.T), self.sd * np.sqrt(np.maximum(own, 0))

    def raw(self) -> tuple[Array, Array]:
        """The seen groups' effects on the columns of X, and their scales."""
        units = column_norms(self.basis.to_raw.T)
        unit_rows = self.basis.to_raw / units[:, None]
        pairs = (unit_rows[:, :, None] * unit_rows[:, None, :]).reshape(len(units), len(units) ** 2)
        spreads = self.spreads[:-1].reshape(len(self.sizes) - 1, pairs.shape[1]) @ pairs.T
        means = self.means[:-1] @ self.basis.to_raw.T
        return means * self.sd, np.sqrt(np.maximum(spreads, 0)) * (units * self.sd)


class Inference:
    """In standardised coordinates and units of sigma."""

    def __init__(self, groups: Groups, family: Family, parameters: Parameters) -> None:
        self.groups, self.family, self.factor = groups, family, parameters.factor
        self.residuals, self.tails = residuals_at(groups, groups.geometry(self.factor), parameters)
        self.posterior: Posterior = family.posterior(self.residuals)

    def root(self, clustered: bool) -> Array:
        """A root of the coefficients' covariance."""
        groups, (head_weights, tail_weights) = self.groups, self.posterior.information
        if not clustered:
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
            _with_unseen(apply(gain, residuals.heads), 0.0),
            _with_unseen(spreads, covariance),
            _with_unseen(responses, 0.0),
            np.append(posterior.noise_scale, 1.0),
            np.array([from_effects, squares(errors) + residuals.within]),
        )


def degrees_of_freedom(
    sizes: Array, rank: int, is_between: Array, outer_rank: int
) -> tuple[Array, int]:
    """Of each parameter's t test by nlme's between-within rule, and of the residuals.

    `outer_rank` counts the intercept and the regressors that are constant within groups.
    """
    n_rows, n_groups = int(sizes.sum()), len(sizes)
    if n_rows == n_groups:
        return np.full(len(is_between), n_rows - rank), n_rows - rank
    within, between = max(n_rows - n_groups - rank + outer_rank, 0), max(n_groups - outer_rank, 0)
    return np.where(is_between, between, within), within


def _with_unseen(stack: Array, unseen: Array | float) -> Array:
    """Groups first, and one more."""
    result = np.empty((*stack.shape[:-1], stack.shape[-1] + 1))
    result[..., :-1], result[..., -1] = stack, unseen
    return result.T
