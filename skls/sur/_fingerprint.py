"""What a system keeps to tell whether another is nested in it."""

from typing import Any

import numpy as np

from .._base import FitFingerprint, Likelihood, Moments
from ..inference._internal import INTERCEPT, Terms
from ..linalg._internal import shifted_triangle
from ._summaries import EquationColumns, Summaries


def system_fingerprint(
    summaries: Summaries,
    layout: EquationColumns,
    terms: Terms,
    likelihood: Likelihood,
    **fields: Any,
) -> FitFingerprint:
    """It reads the summaries alone. `fields` are those that the solve knows."""
    triangles = {seen: shifted_triangle(summary) for seen, summary in summaries.items()}
    sums = np.sum([(s.n_rows, s.sum_weights, s.sum_log_weights) for s in summaries.values()], 0)
    first = int(next(iter(summaries.values())).intercept)
    equations = []
    for g, intercept in enumerate(terms.intercepts):
        own = np.r_[: int(intercept), first + layout.positions[g], first + len(layout.used) + g]
        rows = np.vstack([triangle[:, own] for seen, triangle in triangles.items() if g in seen])
        names = [INTERCEPT] * intercept + [terms.names[j] for j in terms.columns[g]]
        equations.append(Moments.of_triangle(rows, names, *sums))
    loglik, n_parameters, n_obs = likelihood.value, likelihood.n_parameters, likelihood.n_obs
    return FitFingerprint(loglik, n_parameters, n_obs, equations=equations, **fields)


def refusal(has_instruments: bool, has_sigma: bool, shrinkage: float) -> str:
    """Why no likelihood-ratio test may use such a fit, or an empty string."""
    given = {"instruments": has_instruments, "sigma": has_sigma, "shrinkage": shrinkage > 0}
    for name, is_given in given.items():
        if is_given:
            return (
                f"A fit with {name} cannot be used in a likelihood-ratio test: it does not "
                "maximise the likelihood. Use wald_test."
            )
    return ""
