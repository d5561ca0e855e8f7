"""Common regressors, for which generalized least squares is least squares."""

import numpy as np

from .._runtime import norm
from ..linalg._internal import Estimate
from ._problem import Problem


def solve_multivariate(problem: Problem) -> Estimate:
    """What each solver comes to when the regressors are `I kron Q`, with orthonormal Q.

    The system's factor is then `C kron I` for sigma's factor C, which is at hand. It cancels from
    the step, so that is zero; and as the root of the step's covariance it is left unformed. With a
    singular sigma, the residuals must satisfy its exact relations.
    """
    size = len(problem.system.owner)
    violation = norm(problem.factors[0].constraints(problem.innovations[0].T))
    return Estimate(np.zeros(size), np.zeros((size, 0)), np.nan, float(violation))
