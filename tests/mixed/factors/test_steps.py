"""The gradient and the EM step, away from the optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import LaplaceMixedModel
from skls.covariance import AR1, StratifiedVariance
from skls.mixed._search import Parameters
from skls.mixed._search._em import moment_step
from skls.mixed._several_factors import sparse_likelihood

from ..backends import differences, problem_of
from .designs import NESTED, TERMS, formula_of, simulate


def derivatives_of(name, **options):
    """At a random point of the likelihood that a fit builds."""
    formula = formula_of(TERMS[name])
    for inner in ["room", "shift", "desk"]:
        formula = formula.replace(f"| {inner}", f"| a:{inner}")
    data, model = simulate(TERMS[name], 1), LaplaceMixedModel(formula=formula, **options)
    likelihood = sparse_likelihood(problem_of(model, data.assign(odd=data.index % 2)))[0]
    root = (
        np.random.default_rng(0).normal(size=likelihood.layout.mask.shape) * likelihood.layout.mask
    )
    parameters = Parameters(root @ root.T + 0.1 * np.eye(len(root)), likelihood.starts()[0] + 0.2)
    return likelihood.derivatives(likelihood.at(parameters))


STRUCTURES = {"correlation": AR1(), "variance": StratifiedVariance("odd")}
CASES = [
    *((name, {"family": "normal", "method": m}) for name in TERMS for m in ["ml", "reml"]),
    *((name, {"family": family}) for name in NESTED for family in ["laplace", "t"]),
    ("nested slopes", {"family": "normal", "method": "reml", **STRUCTURES}),
    ("nested", {"family": "t", "df": 5, **STRUCTURES}),
]


@pytest.mark.parametrize(("name", "options"), CASES)
def test_gradient_is_that_of_the_likelihood(name, options):
    found = derivatives_of(name, **options)
    slopes = differences(found.likelihood, found.point, lambda point: point.loglik)
    assert_allclose(found.score, slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", TERMS)
def test_em_step_averages_the_conditional_squares(name, method):
    found = derivatives_of(name, family="normal", method=method)
    point, layout = found.point, found.layout
    Z, X, y = layout.pattern.matrix(point.white.z).toarray(), *np.hsplit(point.white.xy, [-1])
    G = np.zeros((Z.shape[1],) * 2)
    for own, span, count in zip(layout.own, layout.spans, layout.counts):
        G[span, span] = np.kron(np.eye(count), point.covariance[own, own])
    inverse = np.linalg.inv(np.eye(len(Z)) + Z @ G @ Z.T)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    e, precision = P @ y[:, 0] / point.sigma, P if method == "reml" else inverse
    u = G @ Z.T @ e
    squares = np.outer(u, u) + G - G @ Z.T @ precision @ Z @ G
    errors = 1 + (e @ e - np.trace(precision) - (found.likelihood.n_rows - len(Z))) / (
        found.likelihood.n_rows
    )
    for own, span, count in zip(layout.own, layout.spans, layout.counts):
        blocks = squares[span, span].reshape(count, -1, count, own.stop - own.start)
        expected = np.einsum("iaib->ab", blocks) / count / errors * layout.mask[own, own]
        assert_allclose(moment_step(found).covariance[own, own], expected, atol=1e-9)
