"""What a fitted model knows of its random effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._data import LabelIndex
from ..._runtime import Array, column_norms, record
from ...linalg._internal import SparseInverse
from .._standardize import EffectBasis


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

    @property
    def covariance(self) -> Array:
        """D, for the effects on the columns of X."""
        to_raw = self.basis.to_raw * self.sd
        with np.errstate(over="ignore", invalid="ignore"):
            return to_raw @ self.spreads[-1] @ to_raw.T

    def raw(self) -> tuple[Array, Array]:
        """The seen groups' effects on the columns of X, and their scales."""
        units = column_norms(self.basis.to_raw.T)
        unit_rows = self.basis.to_raw / units[:, None]
        pairs = (unit_rows[:, :, None] * unit_rows[:, None, :]).reshape(len(units), len(units) ** 2)
        spreads = self.spreads[:-1].reshape(len(self.sizes) - 1, pairs.shape[1]) @ pairs.T
        means = self.means[:-1] @ self.basis.to_raw.T
        return means * self.sd, np.sqrt(np.maximum(spreads, 0)) * (units * self.sd)


@record("mixed_joint")
@dataclass(frozen=True)
class Joint:
    """How the effects of several factors covary, given the data and the coefficients."""

    inverse: SparseInverse
    roots: list[Array]  # of each factor's covariance
    firsts: list[int]  # each factor's first column in the inverse

    def variances(self, Zs: list[Array], positions: list[Array]) -> Array:
        """Of each row's random part, in units of sigma squared."""
        slots, entries, unseen = [], [], np.zeros(len(Zs[0]))
        for Z, levels, root, first in zip(Zs, positions, self.roots, self.firsts):
            own = first + levels[:, None] * len(root) + np.arange(len(root))
            slots.append(np.where(levels[:, None] < 0, -1, own))
            entries.append(Z @ root)
            unseen += np.where(levels < 0, (entries[-1] ** 2).sum(axis=1), 0.0)
        return unseen + self.inverse.forms(np.hstack(slots), np.hstack(entries))


@record("mixed_random_part")
@dataclass(frozen=True)
class RandomPart:
    """The effects of all factors.

    A model without groups has one factor, whose levels are its rows.
    """

    names: list[str]
    columns: list[int | None]  # of each factor's labels; None if they come as an argument
    labels: list[Array | None]
    effects: list[Effects]
    joint: Joint | None = None  # for several factors
    outer: int | None = 0  # the factor that all others are nested in
    parents: list[Array] | None = None  # each level's level of that factor, if there are several

    @property
    def slopes(self) -> list[int]:
        """The columns of all random slopes."""
        return [j for effects in self.effects for j in effects.basis.slopes]

    @cached_property
    def indexes(self) -> list[LabelIndex | None]:
        """Of each factor's labels."""
        return [None if labels is None else LabelIndex(labels) for labels in self.labels]

    def of_rows(self, Zs: list[Array], positions: list[Array]) -> Array:
        """The random part of the predictions. An unseen level has the position -1."""
        return np.sum([e.of_rows(Z, at) for e, Z, at in zip(self.effects, Zs, positions)], axis=0)

    def errors(
        self, Zs: list[Array], positions: list[Array], fixed_root: Array
    ) -> tuple[Array, Array]:
        """A predicted mean's error: a root of the coefficients' part, and the effects' part."""
        for effects, Z, at in zip(self.effects, Zs, positions):
            fixed_root = fixed_root - effects.sd * np.einsum("ia,iak->ik", Z, effects.responses[at])
        if self.joint is None:
            own = np.einsum("ia,iab,ib->i", Zs[0], self.effects[0].spreads[positions[0]], Zs[0])
        else:
            own = self.joint.variances(Zs, positions) * self.noise_scales(positions)
        return fixed_root, self.effects[0].sd * np.sqrt(np.maximum(own, 0))

    def variance_slopes(
        self, entries: list[list[int]], Zs: list[Array], positions: list[Array], sd: Array
    ) -> Array:
        """Of log sd^2, in the error variance's relative change and in these entries of D.

        `sd` holds the effects' error and the noise. Given the data, a level's effects have the
        covariance C = (D^-1 + A)^-1, so dC = M dD M' for M = C D^-1, which is I if it is unseen.
        """
        unit = np.divide(self.effects[0].sd, sd, out=np.zeros(len(sd)), where=sd > 0) ** 2
        scales, kept = self.noise_scales(positions), []
        for effects, Z, at in zip(self.effects, Zs, positions):
            prior = effects.spreads[-1]
            learnt = Z @ prior - np.einsum("ia,iab->ib", Z, effects.spreads[at]) / scales[:, None]
            kept.append(Z - learnt @ np.linalg.pinv(prior, 1e-10, hermitian=True))
        slopes = np.ones((len(sd), 1 + len(entries)))
        for j, (k, a, b) in enumerate(entries, 1):
            slopes[:, j] = kept[k][:, a] * kept[k][:, b] * (1 if a == b else 2) * unit * scales
            slopes[:, 0] -= slopes[:, j] * self.effects[k].spreads[-1, a, b]
        return slopes

    def noise_scales(self, positions: list[Array]) -> Array:
        """The squared scale of each new row's error, which a robust family learns by group."""
        return self.effects[self.outer or 0].noise_scales[positions[self.outer or 0]]

    def scale_sizes(self, factor: int) -> Array:
        """For each level of a factor, the size of the group whose scale it has."""
        if self.parents is None or self.outer is None:
            return self.effects[factor].sizes[:-1]
        return self.effects[self.outer].sizes[self.parents[factor]]

    def sizes(self, positions: list[Array]) -> Array:
        """How many fitted rows share each new row's scale."""
        return self.effects[self.outer or 0].sizes[positions[self.outer or 0]]


def with_unseen(stack: Array, unseen: Array | float) -> Array:
    """Groups first, and one more."""
    result = np.empty((*stack.shape[:-1], stack.shape[-1] + 1))
    result[..., :-1], result[..., -1] = stack, unseen
    return result.T
