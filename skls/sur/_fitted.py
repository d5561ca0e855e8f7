"""What a fitted system reports, and what can be asked of it."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.utils.validation import check_is_fitted

from .._base import SandwichRegressor, View
from .._runtime import Array, warn
from ..inference import TestResult
from . import _statistics
from ._autoregression import marginal_variances
from ._fit import SystemFit
from ._instrument_report import InstrumentReport
from ._iteration import SAFE_CONDITION, Step
from ._system import System
from ._view import SystemView

_NOT_ROBUST = (
    "Sargan's tests and the first-stage F statistics assume independent rows of constant variance, "
    "whatever cov_type is."
)


class FittedSystem(SandwichRegressor):
    """Reports a solved system. The subclass holds the parameters and solves it."""

    method: str
    sigma: Any
    sigma_structure: str
    shrinkage: float
    ar_order: int
    ar_structure: str
    _instrumented_: InstrumentReport | None = None

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Predict an interval for each target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation with its marginal variance, or for the regression line.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows; by default one.

        Returns
        -------
        ndarray of shape (n_samples, n_targets, 2) or (n_samples, 2)
            Lower and upper ends.
        """
        return self._interval(self._read_new(X), level, kind, self._noise_sd_, sample_weight)

    def breusch_pagan_test(self) -> TestResult:
        """Test whether the equations' errors are uncorrelated, from the first step's residuals.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test. If it does not reject, separate regressions do about as well.
        """
        check_is_fitted(self)
        self._refuse(
            "breusch_pagan_test",
            "its distribution holds for exogenous regressors only. See residual_corr_",
            instruments=self._instrumented_ is not None,
        )
        if len(self.sigma_) < 2:
            raise ValueError("The Breusch-Pagan test needs at least two equations.")
        return _statistics.breusch_pagan(*self._first_correlations_)

    def sargan_test(self) -> TestResult:
        """Test whether the instruments are uncorrelated with the errors, in all equations jointly.

        It needs more instruments than coefficients, and tests any `restrictions` too. Unless
        `sigma` is given, it takes the full covariance of the 2SLS residuals. The summary also
        has a test for each equation.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test. If it rejects, an instrument is invalid or an equation is wrong.
        """
        check_is_fitted(self)
        if self._instrumented_ is None:
            raise ValueError("sargan_test needs a model that was fitted with instruments.")
        result = TestResult(*self._instrumented_.overall)
        if not result.df:
            raise ValueError(
                "sargan_test has nothing to test: the system is exactly identified. It needs more "
                "instruments than coefficients, in equations with errors of their own."
            )
        if self._stats_["cov_type"] != "classical":
            warn(_NOT_ROBUST)
        return result

    def __skls_view__(self) -> View:
        return SystemView(self)

    def _details(self) -> dict[str, pd.DataFrame]:
        names = self._target_names_
        return {
            "Equations": pd.DataFrame(self._equation_fits_, index=names),
            "Residual correlations": pd.DataFrame(self.residual_corr_, names, names),
            **({} if self._instrumented_ is None else self._instrumented_.tables(names)),
        }

    def _described(self, stats: dict[str, Any]) -> dict[str, Any]:
        if self._instrumented_ is None:
            return stats
        return {key: value for key, value in stats.items() if key not in ("loglik", "aic", "bic")}

    def _notes(self) -> list[str]:
        notes, count = [], len(self.sigma_)
        is_estimated = self.sigma is None and self.sigma_structure != "diagonal"
        if is_estimated and not self.shrinkage and self._n_obs_ / count < 10 * (count - 1):
            notes.append(
                f"With so few rows for {count} equations, the intervals may be "
                "too short, as they treat the errors' covariance as known. "
                "sigma_structure='diagonal' with dof_correction='geomean' holds their level."
            )
        if self._instrumented_ is None:
            return notes
        notes += [*self._instrumented_.doubts, "A fit with instruments has no likelihood."]
        return notes if self._stats_["cov_type"] == "classical" else [*notes, _NOT_ROBUST]

    def _report_errors(self, system: System, step: Step) -> None:
        units, scaled = system.units, step.sigma_root @ step.sigma_root.T
        with np.errstate(over="ignore"):
            self.solver_, self.sigma_ = step.solver, scaled * units * units[:, None]
        self.ar_coef_ = -step.filters[1:] * (units[:, None] / units)
        variances = marginal_variances(step.filters, scaled)
        if variances is None:
            warn("The fitted autoregression is not stationary; consider differencing the data.")
        self._noise_sd_ = units * (
            np.inf if variances is None else np.sqrt(np.maximum(variances, 0))
        )
        if (
            step.solver == "cholesky"
            and max(f.condition for f in step.factors) > 10 * SAFE_CONDITION
        ):
            warn(
                "solver='cholesky' is not safe here: sigma is nearly singular. Use solver='auto'.",
                LinAlgWarning,
            )

    def _report_fit(self, fit: SystemFit) -> None:
        system, theta = fit.system, fit.step.theta
        first, final = fit.innovations(fit.restricted.start), fit.innovations(theta)
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged
        self.rank_, self.df_resid_ = fit.rank, fit.df
        self._first_correlations_ = _statistics.correlations(system, first)
        self.residual_corr_ = _statistics.correlations(system, final)[0]
        self._equation_fits_ = _statistics.equation_fits(system, theta, fit.equation_df)
        loglik, self.mcelroy_r2_ = fit.goodness(final)
        self._stats_ = {
            "mcelroy_r2": self.mcelroy_r2_,
            "method": self.method,
            "cov_type": self.cov_type,
        }
        if fit.instrumented is not None:
            self._instrumented_, loglik = fit.instrumented, np.nan
            self._stats_["estimator"] = "2SLS" if fit.instrumented.is_diagonal else "3SLS"
        self._report_likelihood(loglik, fit.n_parameters, fit.n_obs)
