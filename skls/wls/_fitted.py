"""From a least-squares solution to the estimator's attributes."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.special import fdtrc

from .._base import SandwichRegressor, list_terms
from .._runtime import Array, Later, column_norms, norm, warn
from ..inference._internal import Equation, profiled_loglik, residual_sd
from ..linalg import LeastSquaresSolution, RowSummary
from ..linalg._internal import solved_design
from ._accuracy import cholesky_doubt
from ._baseline import baseline
from ._robust import Sandwich, robust_f


class FittedLeastSquares(SandwichRegressor):
    """Reports a solution. The subclass holds the parameters and finds it."""

    solver: str
    weight_kind: str
    _features_: list[int] | None = None  # None if all columns, or a formula's, are the regressors
    _summary_: RowSummary | None = None
    _sums_: Array | None = None  # X'w, if there is no intercept

    def _positions(self, summary: RowSummary) -> Array:
        """Of the regressors."""
        if self._features_ is None:
            return np.arange(summary.n_features)
        return np.array(self._features_, dtype=np.intp)

    def _has_frequencies(self) -> bool:
        return self.weight_kind == "frequency"

    def _count(self, summary: RowSummary) -> float:
        return summary.sum_weights if self._has_frequencies() else summary.n_rows

    def _finish(
        self,
        summary: RowSummary,
        solution: LeastSquaresSolution,
        robust: Sandwich | None = None,
        refined: bool = False,
        quiet: bool = False,
    ) -> Self:
        n_obs, norms = self._count(summary), solution.residual_norm
        self._summary_ = summary
        self.solver_ = summary.method if self.solver == "auto" else self.solver
        self.rank_, self.condition_number_ = solution.rank, solution.condition_number
        self.df_resid_ = max(n_obs - self.rank_, 0)
        self._noise_sd_ = residual_sd(norms, self.df_resid_)
        with np.errstate(over="ignore"):
            self.sigma2_ = self._shaped(self._noise_sd_**2)
        self._report(_equations(solution, self._positions(summary), self.df_resid_, robust), quiet)
        self._fingerprint_, self._in_parts_ = None, True
        self._y_norm_ = np.nan if self._weighted_ else _y_norm(summary)
        log_det = 0.0 if self._has_frequencies() else -summary.sum_log_weights
        loglik = self._shaped(profiled_loglik(norms, n_obs, log_det))
        self._report_likelihood(loglik, self.rank_ + 1, n_obs)
        self._stats_ = self._fit_statistics(summary, solution)
        checked = self.solver == "cholesky" and not quiet
        if checked and (doubt := cholesky_doubt(summary, solution, refined)):
            warn(doubt, LinAlgWarning)
        return self

    def _check_sandwich(self, robust: Sandwich, solution: LeastSquaresSolution) -> None:
        """Warn of robust errors that the residuals cannot support."""
        if self.cluster_column is not None:
            unscaled = column_norms(solution.cov_root.T)
            self._warn_of_vanishing_errors([unscaled * sd for sd in self._noise_sd_])
        if robust.unsupported.any():
            terms = self._terms().index()[np.tile(robust.unsupported, len(robust.roots))]
            warn(
                f"A row has leverage one, so it has no residual from which {self.cov_type} could "
                f"learn its variance. The standard errors of {list_terms(terms)} are too small. "
                "Drop the row and the column that singles it out, or use cov_type='classical'."
            )

    def _fit_statistics(self, summary: RowSummary, solution: LeastSquaresSolution) -> Later[Any]:
        """They rest on the summary alone, so they can wait until they are read."""
        sums, sigma, estimates = self._sums_, self._noise_sd_, self._estimates_
        df, cov_type, single = np.float64(self.df_resid_), self.cov_type, self._single_target_

        def statistics() -> dict[str, Any]:
            null = baseline(summary, solution, sums)
            df_model = np.float64(solution.rank - null.rank)
            with np.errstate(divide="ignore", invalid="ignore"):
                left = (solution.residual_norm / null.residual_norm) ** 2
                stats = {"sigma": sigma, "r2": 1 - left}
                stats["r2_adjusted"] = 1 - left * (df + df_model) / df
                if df_model > 0 and cov_type == "classical":
                    stats["f_statistic"] = np.maximum(1 / left - 1, 0) * df / df_model
                    stats["f_p_value"] = fdtrc(df_model, df, stats["f_statistic"])
                elif df_model > 0:
                    stats["f_statistic"], stats["f_p_value"] = robust_f(estimates, null.slopes)
            shaped = {name: value[0] if single else value for name, value in stats.items()}
            return shaped | {"condition_number": solution.condition_number, "cov_type": cov_type}

        return Later(statistics, wait=cov_type == "classical")


def _equations(
    solution: LeastSquaresSolution, columns: Array, df: float, robust: Sandwich | None
) -> list[Equation]:
    design, n_targets = solved_design(solution), solution.params.shape[1]
    if robust is None:
        roots = [solution.cov_root] * n_targets
        loadings = (
            solution.residual_root.T if solution.residual_root.size else np.zeros((n_targets, 1))
        )
        loadings = residual_sd(loadings, df)
    else:
        roots, loadings = robust.roots, np.ones((n_targets, 1))
        df = df if robust.df is None else robust.df
    equations = [
        Equation.of(design, columns, values, root, loading, df)
        for values, root, loading in zip(solution.params.T, roots, loadings)
    ]
    if robust is None or robust.freedom is None:
        return equations
    first = equations[0].with_freedom(robust.freedom)
    return [replace(equation, freedom=first.freedom, df=first.df) for equation in equations]


def _y_norm(summary: RowSummary) -> float:
    """Of an unweighted target."""
    p = summary.n_features
    about_mean = norm(summary.centred[:, p])
    return float(np.hypot(about_mean, summary.means[p] * summary.n_rows**0.5))
