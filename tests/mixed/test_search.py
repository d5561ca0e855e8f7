"""The search's parts against independent optimisers, and refits from a start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from skls import LaplaceMixedModel, LinearMixedModel
from skls.covariance import AR1
from skls.mixed._search._boundary import constrained_step
from skls.mixed._solve import solve

from .backends import layout_of, problem_of
from .factors.designs import TERMS, numbered, simulate


@pytest.mark.parametrize("blocks", [[1], [1, 1, 1], [2], [3, 1]], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_the_constrained_step_is_the_best_over_all_roots(blocks, seed):
    rng, layout = np.random.default_rng(seed), layout_of(blocks)
    size, q = layout.n_entries + 2, layout.width
    rows = rng.normal(size=(size + 1, size)) * np.exp(rng.normal(size=size))
    information, score = rows.T @ rows, 3 * rng.normal(size=size) - 1
    root = 0.3 * rng.normal(size=(q, q)) * layout.mask

    def gain(step):
        return score @ step - step @ information @ step / 2

    def loss(x):
        other = x[2:].reshape(q, q) * layout.mask
        return -gain(np.r_[(other @ other.T - root @ root.T)[layout.lower], x[:2]])

    step = constrained_step(layout, root @ root.T, score, information)
    best = minimize(loss, rng.normal(size=2 + q * q), tol=1e-12)
    assert np.linalg.eigvalsh(root @ root.T + layout.matrix(step[:-2]))[0] > -1e-12
    assert_allclose(gain(step), -best.fun, rtol=1e-7)


def test_a_singular_covariance_turns_to_its_maximum_in_few_steps():
    """There the boundary's curvature all but cancels the likelihood's."""
    formula, data, _, _ = numbered(5)
    model = LinearMixedModel(formula).fit(data)
    assert model.singular_ and model.n_iter_ < 40


@pytest.mark.parametrize("family", ["normal", "laplace"])
def test_huge_effects_along_no_axis_converge(family):
    data = simulate([("a", ["1", "x"])], 0, deviations=[1.0])
    data["y"] += 3000 * np.random.default_rng(0).normal(size=60)[data.a] * (data.x + 1)
    models = [
        LaplaceMixedModel(formula="y ~ x + (x | a)", family=family).fit(data.assign(x=data.x * s))
        for s in (1, -3)
    ]
    assert models[0].n_iter_ < 60
    assert_allclose(models[0].loglik_, models[1].loglik_, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "bars, options",
    [
        ("(x | a)", {"family": "normal", "method": "reml"}),
        ("(x | a)", {"family": "t", "df": 4}),
        ("(1 | a)", {"family": "laplace", "solver": "ecm"}),
        ("(1 | a)", {"family": "normal", "correlation": AR1()}),
        ("(1 | a) + (1 | b)", {"family": "normal"}),
        ("(1 | a) + (1 | b)", {"family": "laplace"}),
    ],
)
def test_another_response_from_a_start_is_a_fresh_fit(bars, options):
    data = simulate(TERMS["crossed slopes"], 1, deviations=[3.0])
    y = 5 * (data.y + np.random.default_rng(0).standard_t(4, len(data)))
    model = LaplaceMixedModel(formula=f"y ~ x + w + {bars}", **options)
    problem, fresh = problem_of(model, data), solve(problem_of(model, data.assign(y=y)))
    again = solve(problem.with_response(y.to_numpy()), start=solve(problem))
    assert again.search.path[0] != fresh.search.path[0]
    assert_allclose(again.search.path[-1], fresh.search.path[-1], rtol=0, atol=1e-7)
    assert_allclose(again.beta, fresh.beta, atol=1e-4)


def test_a_start_at_the_maximum_takes_no_step():
    formula, data, _, _ = numbered(2)
    problem = problem_of(LinearMixedModel(formula), data)
    assert len(solve(problem, start=solve(problem)).search.path) == 1


def test_warnings_are_returned_and_not_shown():
    problem = problem_of(LinearMixedModel("y ~ C(a) + (1 | a)"), numbered(0)[1])
    ((message, _),) = solve(problem).warnings
    assert "is not identified" in message


def test_a_response_without_residuals_is_refused():
    data = numbered(0)[1]
    problem = problem_of(LinearMixedModel("y ~ x + (1 | a)"), data)
    with pytest.raises(ValueError, match="fit y exactly"):
        solve(problem.with_response(2 * data.x.to_numpy()))
