"""Slow, plain references that share no code with skls."""

import mpmath
import numpy as np


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def params(model):
    return np.r_[model.intercept_, model.coef_]


def column(model, name):
    return model.summary().table[name].to_numpy()


def relative_error(actual, exact):
    return np.linalg.norm(actual - exact) / np.linalg.norm(exact)


def exact_gls(A, y, sigma=None, factor=None, weights=None):
    """Generalized least squares of the float64 input, in 80-digit arithmetic."""
    with mpmath.workdps(80):
        A, y = mpmath.matrix(A.tolist()), mpmath.matrix(y.tolist())
        if sigma is not None:
            weighted = A.T * mpmath.matrix(sigma.tolist()) ** -1
        elif factor is not None:
            B = mpmath.matrix(factor.tolist())
            weighted = A.T * (B * B.T) ** -1
        else:
            weighted = A.T * mpmath.diag([1] * len(y) if weights is None else weights.tolist())
        return np.array([float(v) for v in mpmath.lu_solve(weighted * A, weighted * y)])


def blue(A, y, sigma):
    """Rao's bordered system: the estimate and its unscaled covariance, for any rank of sigma."""
    p = A.shape[1]
    inverse = np.linalg.pinv(np.block([[sigma, A], [A.T, np.zeros((p, p))]]), rcond=1e-13)
    return inverse[-p:, :-p] @ y, -inverse[-p:, -p:]


def conditioned(rng, n, p, condition):
    """A matrix whose singular values fall evenly in the logarithm from 1 to 1 / condition."""
    left = np.linalg.qr(rng.standard_normal((n, p)))[0]
    right = np.linalg.qr(rng.standard_normal((p, p)))[0]
    return left * np.geomspace(1, 1 / condition, p) @ right.T


def regression(n=120, p=4, n_targets=None, seed=0):
    rng = np.random.default_rng(seed)
    X, w = rng.standard_normal((n, p)) + rng.uniform(-3, 3, p), rng.uniform(0.3, 3, n)
    shape = () if n_targets is None else (n_targets,)
    return X, 1 + X @ rng.standard_normal((p, *shape)) + rng.standard_normal((n, *shape)), w


def gaussian_loglik(A, y, V, reml):
    """The profiled log-likelihood, by dense inverses."""
    (n, p), inverse = A.shape, np.linalg.inv(V)
    information = A.T @ inverse @ A
    r = y - A @ np.linalg.solve(information, A.T @ inverse @ y)
    m = n - reml * p
    log_det = np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(information)[1]
    return -0.5 * (m * np.log(2 * np.pi * (r @ inverse @ r) / m) + m + log_det)
