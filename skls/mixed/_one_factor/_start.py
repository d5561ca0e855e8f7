"""Starting values."""

import numpy as np

from ..._runtime import Array, natural_axes
from ...linalg._internal import upper_triangle
from .._families import Normal, Parameters
from .._groups import Groups
from ._likelihood import Likelihood, information, unit_moves


def best_guess(likelihood: Likelihood, thetas: list[Array]) -> Parameters:
    """Under normality, the most likely of the guesses for these values of the structures.

    A serial correlation and the random effects can mimic each other, which makes local maxima.
    """
    guesses = (_first_guess(likelihood.data(theta)[0], theta) for theta in thetas)
    if len(thetas) == 1:
        return next(guesses)
    if likelihood.entries.size:
        guesses = (improve_by_scoring(likelihood, guess) for guess in guesses)
    return max(guesses, key=lambda guess: _under_normality(likelihood).at(guess).loglik)


def guessed_loglik(likelihood: Likelihood, theta: Array) -> float:
    """Under normality, at a guess of the other parameters for these values of the structures."""
    try:
        guess = _first_guess(likelihood.data(theta)[0], theta)
    except np.linalg.LinAlgError:
        return -np.inf
    if likelihood.entries.size:
        guess = improve_by_scoring(likelihood, guess)
    return _under_normality(likelihood).at(guess).loglik


def _under_normality(likelihood: Likelihood) -> Likelihood:
    normal = Likelihood(
        likelihood.data, Normal(), likelihood.entries, likelihood.reml, likelihood.by_theta
    )
    normal.profiled = True
    return normal


def _first_guess(groups: Groups, theta: Array) -> Parameters:
    """Least squares, with its residual variance split into a part within and between groups."""
    q, p, n = len(groups.effects), len(groups.heads) - 1, groups.sizes.sum()
    tails = groups.pooled.tails.T
    total = (np.sum(groups.heads[-1] ** 2) + np.sum(tails[:, -1] ** 2)) / n
    left, values, _ = np.linalg.svd(tails[:, :-1], full_matrices=False)
    span = left[:, values > 1e-10 * n**0.5]
    df = np.maximum(groups.sizes - q, 0).sum() - span.shape[1]
    within = (
        np.sum((tails[:, -1] - span @ (tails[:, -1] @ span)) ** 2) / df if df > 0 else total / 2
    )
    if q and within < 1e-20 * total:
        raise ValueError(
            "The model fits every group exactly: y has no variation within groups that the "
            "regressors and random effects leave. Aggregate the groups, or drop random slopes."
        )
    ratio = max(total / within - 1, 0.1) / max(q, 1)
    return Parameters(np.zeros(p), np.eye(q) * ratio**0.5, np.log(within) / 2, theta)


def improve_by_scoring(likelihood: Likelihood, start: Parameters) -> Parameters:
    """Steps of Fisher scoring under normality, which are cheap since they need no tails.

    V is linear in D and sigma^2, so in them one step from anywhere gives a consistent estimate.
    The variances are kept off zero, where their gradient would vanish.
    """
    entries, moves = likelihood.entries, unit_moves(likelihood.entries)
    normal = _under_normality(likelihood)
    for _ in range(2 if likelihood.is_normal else 1):
        point = normal.at(start)
        beta, factor, log_sigma, theta = point.parameters
        axes = natural_axes(information(point.groups, point.geometry, moves))
        gradient = np.append(np.tensordot(moves, point.by_covariance), point.by_log_sigma)
        step = axes @ (gradient @ axes)
        growth = 1 + 2 * step[-1]
        if not growth > 0.1:
            return point.parameters
        covariance = factor @ factor.T + np.tensordot(step[:-1], moves, 1) / growth
        values, vectors = np.linalg.eigh(covariance)
        floor = 0.01 / point.groups.sizes.mean() + 1e-3 * np.abs(values).max() * (values <= 0)
        factor = lower_root(vectors * np.sqrt(np.maximum(values, floor))) * entries
        start = Parameters(beta, factor, log_sigma + np.log(growth) / 2, theta)
    return start


def lower_root(root: Array) -> Array:
    """A square lower triangle with the same product with its own transpose."""
    return upper_triangle(root.T).T
