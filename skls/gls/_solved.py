"""What either kind of fit hands to the report."""

from typing import NamedTuple

import numpy as np

from .._base import Fingerprint
from .._runtime import Optimum
from ..covariance._internal import ErrorModel
from ..inference._internal import profiled_loglik
from ..linalg._internal import BlockFit


class Solved(NamedTuple):
    """A fit with a known covariance, or with the `errors` that `optimum` maximises."""

    fit: BlockFit
    total_sd: float  # the root of the sum of the rows' variances
    y_norm: float = np.nan
    errors: ErrorModel | None = None
    optimum: Optimum = Optimum(np.zeros(0), np.nan, 1, True)
    fingerprint: Fingerprint | None = None

    @property
    def n_parameters(self) -> int:
        """In the coefficients, sigma and the structures."""
        return self.fit.estimate.root.shape[1] + 1 + len(self.optimum.x)

    def loglik(self, reml: bool) -> float:
        """In nlme's convention. With a singular covariance, the density on the errors' range."""
        fit, tally = self.fit, self.fit.tally
        if not reml:
            return float(profiled_loglik(tally.residual_norm, tally.n_noisy, tally.log_det))
        log_det = tally.log_det - 2 * fit.design.log_volume(fit.estimate.root)
        return float(profiled_loglik(tally.residual_norm, fit.df, log_det))
