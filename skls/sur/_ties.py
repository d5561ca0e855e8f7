"""The equations that must share one autoregression.

If errors satisfy c'u = 0 in every row, as those of shares do, a diagonal autoregression keeps that
relation only if all equations in it have the same coefficients (Berndt and Savin, 1975).
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._runtime import Array
from ..linalg._internal import NoiseFactor, factor_root
from ._sigma import DEPENDENT
from ._system import System

_SPANNED = 1e-10  # of the frames, whose columns have unit length


def ties_of_sigma(factor: NoiseFactor) -> Array | None:
    """A column for each set of equations that exact relations link, with ones at its members.

    An equation in no relation is a set of its own. None if all are.
    """
    if factor.dependence is None:
        return None
    size = len(factor.sd)
    linked = np.zeros((size, size), dtype=bool)
    linked[np.ix_(factor.exact, factor.noisy)] = np.abs(factor.dependence) > DEPENDENT
    count, labels = connected_components(linked, directed=False)
    return np.eye(count)[labels] if count < size else None


def ties_of_targets(system: System) -> Array | None:
    """The same for relations among what all regressors together leave of the targets."""
    (piece,) = system.pieces
    frames, targets = piece.frames[0], piece.targets[0]
    coef, _, spanned, _ = np.linalg.lstsq(frames, targets, rcond=_SPANNED)
    factor = factor_root((targets - frames @ coef).T, DEPENDENT)
    for_lack_of_rows = piece.n_rows - spanned <= len(factor.noisy)
    return None if for_lack_of_rows else ties_of_sigma(factor)
