"""The Gaussian likelihood of a generalized least-squares fit, by ML or REML."""

import numpy as np

from ..inference._likelihood import profiled_loglik
from ..linalg._arrays import Array
from ..linalg._generalized import BlockFit
from ..linalg._householder import upper_triangle


def loglik(fit: BlockFit, reml: bool) -> float:
    """In nlme's convention. With a singular covariance, the density on the errors' range."""
    tally = fit.tally
    if not reml:
        return float(profiled_loglik(tally.residual_norm, tally.n_noisy, tally.log_det))
    information = -2 * log_volume(fit.design.basis, fit.estimate.root, fit.root)
    return float(profiled_loglik(tally.residual_norm, fit.df, tally.log_det + information))


def log_volume(basis: Array, inner: Array, product: Array) -> float:
    """Half the log of the product of the nonzero eigenvalues of the estimate's covariance."""
    if basis.shape[0] == basis.shape[1] == inner.shape[1]:  # the shift has determinant one
        return float(np.linalg.slogdet(basis)[1] + np.linalg.slogdet(inner)[1])
    order = np.argsort(-np.abs(product).max(axis=1, initial=0))
    return float(np.log(np.abs(upper_triangle(product[order]).diagonal())).sum())
