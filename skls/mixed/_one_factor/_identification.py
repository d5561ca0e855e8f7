"""Whether the data can tell the variance components apart."""

import numpy as np

from ..._runtime import Array, natural_axes, nonzero, warn
from ...covariance._internal import ErrorModel
from .._groups import Groups, times, transposed
from .._terms import GroupingFactor
from ._likelihood import information, unit_moves


def check_levels(factor: GroupingFactor, sizes: Array, errors: ErrorModel | None) -> None:
    """What a factor's sizes alone show. `errors` has a correlation within this factor, if any."""
    labels = f"Check the labels of {factor.name!r}, or leave that factor out."
    if sizes.max() == 1:
        raise ValueError(
            "The model is not identified: every group has only one row, so random effects cannot "
            f"be told from the errors. {labels}"
        )
    if len(sizes) == 1:
        raise ValueError(
            "The model is not identified: there is only one group, so its random effects cannot "
            f"be told from the fixed ones. {labels}"
        )
    estimated = errors.correlation if errors and errors.n_correlation_parameters else None
    if factor.basis.intercept and estimated is not None and estimated.contains_constant:
        raise ValueError(
            f"The model is not identified: a random intercept and {type(estimated).__name__} "
            "describe the same correlation. Leave out one; random_intercept=False does, or 0 + "
            "in a term."
        )


def warn_of_spanned(factor: GroupingFactor, names: list[str]) -> None:
    """For a random effect that the fixed ones span."""
    warn(
        f"The variance of a random effect of {factor.name!r}, among {names}, is not identified: "
        "the "
        "regressors can fit that effect in every group, as dummies of the groups do. Its variance "
        "and the standard errors are arbitrary. Drop those regressors, or the random effect."
    )


def check_identified(
    groups: Groups, factor: GroupingFactor, names: list[str], errors: ErrorModel | None
) -> None:
    """Raise a ValueError that names the cause unless one factor's effects are identified."""
    entries = factor.entries
    if not entries.size:
        return
    check_levels(factor, groups.sizes, errors)
    matrix = information(groups, groups.geometry(np.eye(len(entries))), unit_moves(entries))
    scale = nonzero(np.sqrt(matrix.diagonal()))
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < 1e-11:
        raise ValueError(
            f"The model is not identified: the covariance of the random effects {names} cannot be "
            "told from the errors or determined in full. The groups have too few rows, or a "
            "slope's column varies too little within them. Drop a random slope."
        )
    if _is_spanned(groups, diagonal=not np.tril(entries, -1).any(), white=errors is None):
        warn_of_spanned(factor, names)


def _is_spanned(groups: Groups, diagonal: bool, white: bool) -> bool:
    """Whether, for some c, every group's column Z_g c lies in the span of X.

    With X orthonormal, X explains the share sum |X_g'Z_g c|^2 / sum |Z_g c|^2 of those columns.
    A diagonal D needs only each single effect to stay outside.
    """
    q, count = len(groups.effects), len(groups.sizes)
    products = times(groups.heads[:-1], groups.effects)
    if white:  # standardised and never whitened, so X'X = nI
        products /= np.sqrt(groups.sizes.sum())
    else:
        identity = np.repeat(np.eye(q)[:, :, None], count, axis=2)
        axes = natural_axes(groups.cross_products(identity, np.ones(count)))
        products = np.tensordot(axes.T, products, 1)
    explained = times(transposed(products), products).sum(axis=2)
    total = times(transposed(groups.effects), groups.effects).sum(axis=2)
    if diagonal:
        shares = explained.diagonal() / total.diagonal()
    else:
        axes = natural_axes(total)
        shares = np.linalg.eigvalsh(axes.T @ explained @ axes)
    return bool(shares.max() > 1 - 1e-8)
