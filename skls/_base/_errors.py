"""What a fit of GLS or of a mixed model finds of its errors' structures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._data import Roles
from .._runtime import Array, Later, holding_warnings, warn
from ..covariance._internal import ErrorModel, Structures
from ..exceptions import InferenceWarning
from ..inference._internal import VarianceEstimates, error_rows


@dataclass(frozen=True)
class FittedErrors:
    """The structures at their estimates, with the errors' scale."""

    roles: Roles
    structures: Structures
    log_sd: float  # for intervals
    sigma2: float
    variances: Later[VarianceEstimates]

    @classmethod
    def of(
        cls,
        roles: Roles,
        errors: ErrorModel | None,
        theta: Array,
        sd: float,
        reported_sd: float,
        covariance: Callable[[], Array],
        entries: Sequence[list[int]] = (),
        *,
        wait: bool,
    ) -> "FittedErrors":
        """From two deviations of the whitened rows: that for intervals, and that for `sigma2_`.

        `covariance` gives that of the parameters of `VarianceEstimates`, and may `wait`.
        """
        structures = Structures(None, None) if errors is None else errors.at(theta)
        with np.errstate(divide="ignore", over="ignore"):
            log_sd = np.log(sd) - structures.log_scale
            sigma2 = float(np.exp(2 * (np.log(reported_sd) - structures.log_scale)))

        def variances() -> VarianceEstimates:
            matrix, sigma = covariance(), sigma2**0.5
            if errors is None or len(matrix) == 1 + len(entries):
                rows = error_rows(sigma, [], np.zeros((0, 0)), np.zeros(0), len(matrix))
            else:
                slopes = errors.reported_slopes(theta), errors.log_scale_slopes(theta)
                rows = error_rows(sigma, errors.reported(theta), *slopes, len(matrix))
            return VarianceEstimates(matrix, rows, list(entries))

        return cls(roles, structures, log_sd, sigma2, Later(variances, wait))

    def check(self, errors: ErrorModel, theta: Array, rank: int, may_be_flat: bool) -> None:
        """Warn of an estimate at a bound, or else of a flat likelihood."""
        estimates = self.variances.get() if may_be_flat and theta.size else None
        with holding_warnings() as held:
            errors.warn_at_bound(theta, rank + (len(estimates.entries) if estimates else 0))
        for message, category in held:
            warn(message, category)
        if estimates is not None and not held and estimates.has_flat_direction:
            both = self.structures.correlation, self.structures.variance
            names = [type(structure).__name__ for structure in both if structure is not None]
            names += ["the random effects"] if estimates.entries else []
            warn(
                f"The parameters of {' and '.join(names)} are not identified, or lie at a bound: "
                "the likelihood is flat in a combination of them. covariance_table shows which "
                "have no limits; predictions that rest on those are arbitrary. Fix a parameter, or "
                "take a simpler structure.",
                InferenceWarning,
            )
