"""A ridge solution as a fit, for weighted and generalized least squares alike."""

from typing import Any

from numpy.typing import ArrayLike

from .._runtime import Array
from ..inference._internal import Estimates, PointEquation, profiled_loglik, residual_sd
from ..linalg._internal import RidgeSolution
from ._compat import between, one_of
from ._fingerprint import FitFingerprint
from ._parameters import Constraints
from ._result import Likelihood
from ._schema import Schema

PENALTY: Constraints = {"alpha": [between(0, None), one_of("gcv")]}
_SHRUNK = "the penalty biases the estimates toward zero. Fit with alpha=0"


def ridge_fields(
    solution: RidgeSolution, schema: Schema, columns: ArrayLike, n_obs: float, log_det: float
) -> dict[str, Any]:
    """The fields of a `LinearFit` that the penalty decides. The edf stands in for the rank."""
    df, posterior = max(n_obs - solution.edf, 0.0), solution.posterior
    sds: Array = residual_sd(solution.residual_norm, df)
    equations = [
        PointEquation.without_errors(columns, values, _SHRUNK, posterior, sd, df)
        for values, sd in zip(solution.params.T, sds)
    ]
    loglik = schema.shaped(profiled_loglik(solution.residual_norm, n_obs, log_det))
    return {
        "estimates": Estimates(list(equations)),
        "rank": len(solution.params),
        "df_resid": df,
        "likelihood": Likelihood(loglik, solution.edf + 1, n_obs),
        "fingerprint": FitFingerprint.refused(f"There is no likelihood-ratio test: {_SHRUNK}."),
    }
