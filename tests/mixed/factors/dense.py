"""The mixed model with every matrix written out."""

import numpy as np
from scipy import stats
from scipy.special import gammaln

from .designs import columns_of


def fixed_design(data):
    return columns_of(data, ["1", "x", "w"])


def effect_design(data, factor, covariance, levels=None):
    """Z of one factor, level by level."""
    levels = np.unique(data[factor]) if levels is None else levels
    names = [name if name in data else "1" for name in covariance.index]
    member = data[factor].to_numpy()[:, None] == levels
    return (member[:, :, None] * columns_of(data, names)[:, None]).reshape(len(data), -1)


def between(left, right, covariances):
    """The covariance of two sets of rows' random parts."""
    total = np.zeros((len(left), len(right)))
    for factor, D in covariances.items():
        names = [name if name in left else "1" for name in D.index]
        same = left[factor].to_numpy()[:, None] == right[factor].to_numpy()
        total += same * (columns_of(left, names) @ D.to_numpy() @ columns_of(right, names).T)
    return total


def gls(V, data):
    """The coefficients, their covariance, and the residuals."""
    X, y = fixed_design(data), data.y.to_numpy()
    covariance = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    beta = covariance @ X.T @ np.linalg.solve(V, y)
    return beta, covariance, y - X @ beta


def normal_loglik(V, data, method):
    _, covariance, r = gls(V, data)
    value = -(np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)) / 2
    return value + (np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 if method == "reml" else 0)


def robust_loglik(V, r, groups, df=None):
    """Multivariate t in each group, or without `df` the Laplace density c exp(-sqrt((n + 1) d))."""
    total = 0.0
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        n, scale = len(own), V[np.ix_(own, own)]
        if df is not None:
            total += stats.multivariate_t(np.zeros(n), scale, df).logpdf(r[own])
            continue
        sphere = np.log(2) + n / 2 * np.log(np.pi) - gammaln(n / 2)
        total += n / 2 * np.log(n + 1) - sphere - gammaln(n) - np.linalg.slogdet(scale)[1] / 2
        total -= np.sqrt((n + 1) * r[own] @ np.linalg.solve(scale, r[own]))
    return total
