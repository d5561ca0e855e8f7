"""Estimate a predator-prey system's parameters and its measurement noise by maximum likelihood.

The iteration alternates two steps (Bhattacharya 1978, section 2.4.3). Given the parameters, the
residuals' own triangle is a factor of the noise covariance. Given that factor, the linearised model
is a generalized least-squares problem with one independent block for each time of observation.
"""

import numpy as np
from scipy.integrate import solve_ivp

from skls.linalg import SequentialGLS

TRUE_PARAMETERS = np.array([1.0, 0.5, 0.8, 0.3])
TRUE_NOISE = np.array([[0.010, 0.006], [0.006, 0.008]])


def trajectory(parameters, times):
    """The two populations at each time, and their derivatives with respect to the parameters."""
    birth, predation, death, growth = parameters

    def slopes(_, state):
        prey, predators = state[:2]
        by_parameter = np.array(
            [[prey, -prey * predators, 0, 0], [0, 0, -predators, prey * predators]]
        )
        by_state = np.array(
            [
                [birth - predation * predators, -predation * prey],
                [growth * predators, growth * prey - death],
            ]
        )
        sensitivity = by_state @ state[2:].reshape(2, 4) + by_parameter
        return np.r_[by_parameter @ parameters, sensitivity.ravel()]

    start = np.r_[4.0, 1.5, np.zeros(8)]
    states = solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-12).y.T
    return states[:, :2], states[:, 2:].reshape(-1, 2, 4)


def estimate(times, observed, parameters):
    """The parameters, their standard errors, and the noise covariance."""
    for _ in range(50):
        states, sensitivities = trajectory(parameters, times)
        residuals = observed - states
        factor = np.linalg.qr(residuals, mode="r").T / np.sqrt(len(times))
        blocks = SequentialGLS()
        for sensitivity, residual in zip(sensitivities, residuals):
            blocks.add(sensitivity, residual, factor)
        step = blocks.solve()
        parameters, errors = parameters + step.coef, np.sqrt(step.covariance.diagonal())
        if (np.abs(step.coef) < 1e-3 * errors).all():
            return parameters, errors, factor @ factor.T
    raise RuntimeError("The iteration did not converge; start nearer the solution.")


times = np.linspace(0.05, 10, 200)
noise = np.random.default_rng(0).multivariate_normal([0, 0], TRUE_NOISE, 200, method="cholesky")
observed = trajectory(TRUE_PARAMETERS, times)[0] + noise
parameters, errors, covariance = estimate(times, observed, np.array([1.1, 0.55, 0.75, 0.27]))

for name, true, value, error in zip(
    ["birth", "predation", "death", "growth"], TRUE_PARAMETERS, parameters, errors
):
    print(f"{name:10} true {true:.2f}   estimated {value:.4f} +- {error:.4f}")
print("Noise covariance, true and estimated:", TRUE_NOISE, covariance.round(4), sep="\n")
