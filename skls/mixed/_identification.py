"""Whether the data can tell the variance components apart."""

import numpy as np

from .._runtime import Array, nonzero
from ..covariance._internal import ErrorModel
from ._groups import Groups
from ._likelihood import information, unit_moves


def check_identified(
    groups: Groups, entries: Array, names: list[str], intercept: bool, errors: ErrorModel | None
) -> None:
    """Raise a ValueError that names the cause unless the random effects are identified."""
    if not entries.size:
        return
    if groups.sizes.max() == 1:
        raise ValueError(
            "The model is not identified: every group has only one row, so random effects cannot "
            "be told from the errors. Check the group labels, or fit without groups."
        )
    if len(groups.sizes) == 1:
        raise ValueError(
            "The model is not identified: there is only one group, so its random effects cannot "
            "be told from the fixed ones. Check the group labels, or fit without groups."
        )
    estimated = errors.correlation if errors and errors.n_correlation_parameters else None
    if intercept and estimated is not None and estimated.contains_constant:
        raise ValueError(
            f"The model is not identified: a random intercept and {type(estimated).__name__} "
            "describe the same correlation. Set random_intercept=False or correlation=None."
        )
    matrix = information(groups, groups.geometry(np.eye(len(entries))), unit_moves(entries))
    scale = nonzero(np.sqrt(matrix.diagonal()))
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < 1e-11:
        raise ValueError(
            f"The model is not identified: the covariance of the random effects {names} cannot be "
            "told from the errors or determined in full. The groups have too few rows, or a "
            "slope's column varies too little within them. Drop a random slope."
        )
