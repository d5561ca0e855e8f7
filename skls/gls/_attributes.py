"""From a solution to the generalized model's fitted attributes."""

from functools import partial
from typing import Self

from .._base import (
    warn_unless,
)
from .._data import Roles
from .._runtime import Later
from ..covariance._internal import Structures
from ..inference._internal import Estimates, residual_sd
from ._fitted import FittedGLS
from ._solved import Solved


class GLSAttributes(FittedGLS):
    """The last step of a fit, which sets the attributes."""

    method: str
    df_method: str
    max_iter: int

    def _report_fit(self, solved: Solved, roles: Roles, quiet: bool = False) -> Self:
        fit, optimum, errors = solved.fit, solved.optimum, solved.errors
        design, tally, reml = fit.design, fit.tally, self.method == "reml"
        structures = Structures(None, None) if errors is None else errors.at(optimum.x)
        self._roles_, self._total_sd_, self._y_norm_ = roles, solved.total_sd, solved.y_norm
        self._fingerprint_, self._in_parts_ = solved.fingerprint, solved.fingerprint is None
        self._evidence_ = Later(fit.evidence) if errors is None else None
        self.n_iter_, self.converged_ = max(optimum.n_iter, 1), optimum.converged
        self.solver_, self.rank_, self.df_resid_ = fit.method, design.rank, fit.df
        # As in nlme, tests and intervals use the unbiased variance under ML too.
        sd = residual_sd(tally.residual_norm, fit.df)
        reported = sd if reml else residual_sd(tally.residual_norm, tally.n_noisy)
        self._report_structures(structures, sd, reported)
        self._report_estimates(solved, roles, sd, quiet)
        self._report_likelihood(
            solved.loglik(reml), solved.n_parameters, tally.n_rows, fit.df if reml else None
        )
        self._stats_ = {"sigma": self.sigma2_**0.5, **structures.stats(), "method": self.method}
        if solved.sensitivity is not None:
            self._stats_["df_method"] = self.df_method
        if errors is not None and errors.time_unit:
            self._stats_["time_unit"] = errors.time_unit
        if errors is not None:
            self._warn_of_structures(errors, optimum.x, may_be_flat=len(optimum.x) > 1)
        warn_unless(self.converged_, type(self).__name__, self.n_iter_, self.max_iter)
        return self

    def _report_estimates(self, solved: Solved, roles: Roles, sd: float, quiet: bool) -> None:
        """The coefficients now. What rests on the structures' derivatives may wait."""
        equation = partial(solved.equation, roles.features, sd, self.df_method)
        covariance = Later(partial(solved.variances_covariance, self.method == "reml"))
        if solved.errors is None:
            self._report([equation()], quiet)
            self._report_variances(covariance, None, solved.optimum.x)
        elif solved.detached:
            self._report([solved.equation(roles.features, sd, "residual")], quiet)
            self._estimates_ = Later(lambda: Estimates([equation()]))
            self._report_variances(covariance, solved.errors, solved.optimum.x)
        else:
            self._report([equation()], quiet)
            self._report_variances(covariance.get(), solved.errors, solved.optimum.x)
