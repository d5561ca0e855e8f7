"""What either kind of fit hands to the report."""

from typing import Any, NamedTuple

import numpy as np

from .._base import Fingerprint
from .._runtime import Array, Later, Optimum
from ..covariance._internal import ErrorModel
from ..inference._internal import Equation, Variation, kenward_roger_root, profiled_loglik
from ..linalg._internal import BlockFit
from ._sensitivity import Uncertainty


class Solved(NamedTuple):
    """A fit with a known covariance, or with the `errors` that `optimum` maximises."""

    fit: BlockFit
    total_sd: float  # the root of the sum of the rows' variances
    y_norm: float = np.nan
    errors: ErrorModel | None = None
    optimum: Optimum = Optimum(np.zeros(0), np.nan, 1, True)
    fingerprint: Later[Fingerprint] | None = None
    sensitivity: Later[Uncertainty] | None = None
    df: Array | None = None  # of each parameter, where a rule of its own gives them
    detached: bool = False  # whether `errors` is small and shares nothing with the user's data

    def equation(self, columns: Any, sd: float, df_method: str) -> Equation:
        """The coefficients with their covariance and their degrees of freedom."""
        fit = self.fit
        root, df = fit.root, fit.df if self.df is None else self.df
        if self.sensitivity is None or df_method in ("between-within", "residual"):
            return Equation.of(fit.design, columns, fit.params, root, [sd], df)
        sensitivity = self.sensitivity.get().sensitivity
        excess = sensitivity.excess
        reported = root if excess is None else kenward_roger_root(root, excess)
        variation = Variation(
            root * sd, sensitivity.slopes, sensitivity.covariance, fit.df, excess is not None
        )
        equation = Equation.of(fit.design, columns, fit.params, reported, [sd], df)
        return equation.with_freedom(variation)

    def variances_covariance(self, reml: bool) -> Array:
        """Of the error variance's relative change and theta; NaN where it is not known."""
        if self.sensitivity is not None:
            return self.sensitivity.get().covariance
        count, size = self.fit.df if reml else self.fit.tally.n_noisy, 1 + len(self.optimum.x)
        return np.full((size, size), 2 / count if size == 1 and count > 0 else np.nan)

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
