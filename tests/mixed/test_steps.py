"""Each EM step against its textbook formula, with dense matrices and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import LaplaceMixedModel
from skls.mixed._search import Parameters, _em

from .backends import one_factor
from .dense import Group
from .test_fit import families

ROOT = np.array([[0.9, 0], [0.4, 0.6]])
START = Parameters(ROOT @ ROOT.T, np.zeros(0), 1.2, np.array([0.3, -0.2]))


def problem(family):
    """The derivatives at the start, and the same groups as dense matrices."""
    rng, sizes = np.random.default_rng(0), np.array([3, 5, 4, 6, 3, 4])
    rows, df = rng.standard_t(5, (sizes.sum(), 5)), 4 if family == "t" else None
    likelihood = one_factor(rows, sizes, [2], family, df)
    point = likelihood.at(START)
    sigma2, D = point.sigma**2, point.sigma**2 * point.covariance
    dense = [
        Group(
            family,
            df,
            r[:, 2:4],
            r[:, :2],
            D,
            sigma2 * np.eye(len(r)),
            r[:, 4] - r[:, 2:4] @ point.beta,
        )
        for r in np.split(rows, np.cumsum(sizes)[:-1])
    ]
    return likelihood.derivatives(point), dense


def expected(group):
    """E[uu'/s]; and of (1, u)(1, u)' over the errors' scale."""

    def moments(s):
        gain = s * group.D @ group.Z.T @ np.linalg.inv(group.covariance(s))
        mean = np.r_[1, gain @ group.r]
        second = np.outer(mean, mean)
        second[1:, 1:] += s * (group.D - gain @ group.Z @ group.D)
        return np.array([second / s, second / (1 if group.family == "laplace-effects" else s)])

    of_effects, of_errors = group.mix(moments) / group.mix()
    return of_effects[1:, 1:], of_errors


@families
def test_the_closed_form_steps_of_ecm(family):
    derivatives, groups = problem(family)
    effects, moments = zip(*map(expected, groups))
    errors = [np.c_[g.r, -g.Z] for g in groups]  # e = this @ (1, u)
    step = _em.moment_step(derivatives)
    assert_allclose(step.sigma**2 * step.covariance, np.mean(effects, axis=0), 1e-6)
    squares = sum(np.trace(e @ m @ e.T) for e, m in zip(errors, moments))
    assert_allclose(step.sigma**2, squares / 25, 1e-6)


def test_the_regression_on_standardised_effects():
    derivatives, groups = problem("normal")
    to_standard, gram, side = np.linalg.inv(ROOT), 0, 0
    for group in groups:
        moments = expected(group)[1]
        gram += np.kron(group.Z.T @ group.Z, to_standard @ moments[1:, 1:] @ to_standard.T)
        side += np.kron(group.Z.T @ group.r, to_standard @ moments[0, 1:])
    found = ROOT + _em.regression_step(derivatives)
    assert_allclose(found.ravel(), np.linalg.solve(gram, side))


@pytest.mark.parametrize("family", ["laplace", "t", "laplace-effects"])
def test_the_weighted_gls_step(family):
    derivatives, groups = problem(family)
    weighted = [
        g.A.T @ g.mix(lambda s, g=g: np.linalg.inv(g.covariance(s))) / g.mix() for g in groups
    ]
    gram = sum(w @ g.A for w, g in zip(weighted, groups))
    want = START.beta + np.linalg.solve(gram, sum(w @ g.r for w, g in zip(weighted, groups)))
    assert_allclose(derivatives.weighted_beta(), want, 1e-6)


@families
def test_ecm_is_quick_when_the_effects_dwarf_the_errors(family):
    rng, g = np.random.default_rng(0), np.arange(234) // 9
    t = np.tile(np.linspace(-1, 1, 9), 26) + rng.normal(0, 0.02, 234)
    X = pd.DataFrame({"g": g, "t": t, "t2": t**2, "t3": t**3, "t4": t**4})
    u = (rng.normal(size=(26, 3)) @ [[8, 1, 0.2], [0, 1.3, 0.5], [0, 0, 0.6]])[g]
    y = u[:, 0] + u[:, 1] * t + u[:, 2] * t**2 + rng.normal(0, 0.4, 234)
    model = LaplaceMixedModel(group_column="g", random_slopes=["t", "t2"], family=family)
    best = model.fit(X, y).loglik_
    assert model.set_params(solver="ecm").fit(X, y).n_iter_ < 200
    assert_allclose(model.loglik_, best, rtol=0, atol=1e-6)
