"""The fit by LSMR, for more sparse columns than a summary can hold."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from .._base import Batch, FitFingerprint, Likelihood
from .._data import Rows, Source, require_rows
from .._runtime import Held
from ..exceptions import RankWarning
from ..inference._internal import Estimates, PointEquation, list_terms, profiled_loglik
from ..linalg._internal import IterativeSolution, solve_lsmr
from ._solve import WeightedFit, WeightedOptions

#: Above this many sparse columns, "auto" iterates: the triangle would take 200 MB and seconds.
_MOST_SPARSE_COLUMNS = 5000
_NO_FACTOR = (
    "solver='lsmr', which 'auto' takes for many sparse columns, factors no matrix. Fit with "
    "solver='cholesky' or 'householder'"
)


def needs_summary(options: WeightedOptions) -> dict[str, bool]:
    """For each parameter, whether it asks for something that LSMR cannot give."""
    return {
        "cov_type": options.is_robust,
        "alpha": options.alpha == "gcv",
        "refine": options.must_refine,
        "rcond": options.rcond is not None,
    }


def takes_lsmr(source: Source, columns: list[int] | None, options: WeightedOptions) -> bool:
    """Whether it is asked for, or is the choice of "auto"."""
    if options.solver != "auto" or not isinstance(source, Rows):
        return options.solver == "lsmr"
    is_wide = (source.table.n_columns if columns is None else len(columns)) > _MOST_SPARSE_COLUMNS
    is_possible = is_wide and not any(needs_summary(options).values())
    return is_possible and source.table.sparse(columns) is not None


def solve_iteratively(
    batch: Batch, columns: list[int] | None, options: WeightedOptions
) -> WeightedFit:
    """For rows in memory. What needs the rank or the edf is NaN."""
    rows, schema = batch.source.example, batch.schema
    require_rows(rows.n_observations)
    rows.table.check_finite(columns)
    X, Y = rows.table.sparse(columns), rows.targets.finite()
    if X is None:
        X = sparse.csr_array(rows.table.numeric(columns), dtype=np.float64)
    positions = list(range(X.shape[1])) if columns is None else columns
    weights, alpha = np.ones(len(Y)) if rows.weights is None else rows.weights, float(options.alpha)
    if not weights.all():
        X, Y, weights = X[weights > 0], Y[weights > 0], weights[weights > 0]
    solution = solve_lsmr(X, Y.astype(np.float64), weights, batch.intercept, alpha)
    n_obs = float(weights.sum()) if options.frequencies else len(weights)
    log_det = 0.0 if options.frequencies else -np.log(weights).sum()
    loglik = schema.shaped(profiled_loglik(solution.residual_norm, n_obs, log_det))
    stats: dict[str, Any] = {"alpha": alpha, "n_iter": solution.n_iter}
    if batch.intercept:  # else R2 depends on whether X spans the constant, which is not known
        with np.errstate(divide="ignore", invalid="ignore"):
            stats["r2"] = schema.shaped(1 - (solution.residual_norm / solution.total_norm) ** 2)
    warnings = _warnings(solution, [schema.names[positions[j]] for j in solution.aliased])
    return WeightedFit(
        estimates=Estimates(
            [PointEquation.without_errors(positions, own, _NO_FACTOR) for own in solution.params.T]
        ),
        rank=np.nan,  # type: ignore[arg-type]
        df_resid=np.nan,
        solver="lsmr",
        likelihood=Likelihood(loglik, np.nan, n_obs),
        fingerprint=FitFingerprint.refused(f"There is no likelihood-ratio test: {_NO_FACTOR}."),
        stats=stats,
        notes=[message for message, _ in warnings],
        warnings=warnings,
        noise_sd=np.full(Y.shape[1], np.nan),
        alpha=alpha,
    )


def _warnings(solution: IterativeSolution, aliased: list[str]) -> Held:
    if not solution.converged:
        message = (
            f"solver='lsmr' did not converge in {solution.n_iter} iterations, because the columns "
            "are nearly dependent. Raise alpha, or fit with solver='householder'."
        )
        return [(message, ConvergenceWarning)]
    if aliased:
        message = (
            "The design is rank deficient, or nearly so. coef_ is the minimum-norm solution, and "
            f"the data do not determine these terms: {list_terms(pd.Index(aliased))}. "
            "Drop some, or set alpha."
        )
        return [(message, RankWarning)]
    return []
