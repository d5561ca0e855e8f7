"""How much a prediction's interval widens because the variances are estimated."""

from typing import NamedTuple

import numpy as np

from ..._runtime import Array, column_norms, nonzero
from ...inference._internal import Variation, t_quantile
from ._effects import RandomPart

_NEGLIGIBLE = 1e-9  # of a deviation: its square is lost in rounding


class RowErrors(NamedTuple):
    """New rows, and the three parts of their predictions' errors."""

    design: Array
    Zs: list[Array]
    positions: list[Array]
    shared: Array  # a root of the coefficients' part
    effects: Array  # deviations
    noise: Array
    noise_slopes: Array | None  # of its log variance, in all variance parameters


def prediction_quantile(
    level: float,
    rows: RowErrors,
    variation: Variation,
    random: RandomPart,
    entries: list[list[int]],
) -> Array:
    """That of t with Satterthwaite's degrees of freedom for each row's variance v, within a cap.

    They take v for a chi-square. Where v is a small difference of variances, it is not: they fall
    to one, and t multiplies v by 160. The cap raises v by its standard error instead, at most to
    that of an observation in unseen groups, and takes t with the degrees of freedom that the
    groups, the coefficients and the row's stratum allow.
    """
    # A variance that is estimated as zero still has an error, and the shares are relative to it.
    own = np.maximum(np.hypot(rows.effects, rows.noise), _NEGLIGIBLE * column_norms(rows.shared.T))
    shares = np.zeros((len(own), len(variation.slopes)))
    shares[:, : 1 + len(entries)] = random.variance_slopes(entries, rows.Zs, rows.positions, own)
    allowed = variation.of_rows(rows.design)
    if entries:
        allowed = np.minimum(allowed, min(len(each.sizes) - 2 for each in random.effects))
    if rows.noise_slopes is not None:
        by_structure = rows.noise_slopes * (rows.noise / nonzero(own))[:, None] ** 2
        by_structure[:, 0] = 0
        shares += by_structure
        allowed = np.minimum(allowed, variation.with_noise(0 * rows.shared, own, by_structure))
    shared = rows.shared if variation.turn is None else rows.shared @ variation.turn
    relative_error = np.sqrt(np.maximum(variation.relative_variance(shared, own, shares), 0))
    growth = np.minimum(np.sqrt(1 + relative_error), _room(rows, random))
    cap = t_quantile(level, allowed) * growth
    return np.minimum(t_quantile(level, variation.with_noise(shared, own, shares)), cap)


def _room(rows: RowErrors, random: RandomPart) -> Array:
    """The deviation of each row's error if nothing were known of its groups, over its own."""
    sd, scales = random.effects[0].sd, random.noise_scales(rows.positions)
    prior = sum(
        np.einsum("ia,ab,ib->i", Z, each.spreads[-1], Z) for each, Z in zip(random.effects, rows.Zs)
    )
    noise = np.where(rows.noise > 0, rows.noise, sd * np.sqrt(scales))
    shared = column_norms(rows.shared.T)
    most = np.hypot(shared, np.hypot(sd * np.sqrt(np.maximum(prior, 0) * scales), noise))
    return np.maximum(most / nonzero(np.hypot(shared, np.hypot(rows.effects, rows.noise))), 1)
