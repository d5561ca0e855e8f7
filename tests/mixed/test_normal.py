"""The profiled normal likelihood's derivatives against differences, and its maximum against EM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import LinearMixedModel
from skls.datasets import load_orthodont
from skls.mixed._search import Parameters, SearchSettings, maximize

from .backends import differences, one_factor


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("blocks", [[3], [1, 1, 1]])
def test_the_information_near_the_maximum_is_minus_the_hessian(blocks, reml):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 12, 150)
    rows = rng.normal(size=(sizes.sum(), 7))
    rows[:, -1] += (rows[:, :3] * np.repeat(rng.normal(size=(150, 3)), sizes, axis=0)).sum(axis=1)
    likelihood = one_factor(rows, sizes, blocks, "normal", reml=reml)
    best = maximize(likelihood, SearchSettings("auto", 1e-6, 20))[0].point
    point = likelihood.at(Parameters(1.03 * best.covariance, best.theta))
    falls = -differences(likelihood, point, lambda point: likelihood.derivatives(point).score)
    assert_allclose(likelihood.derivatives(point).information(), falls, rtol=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_maximum_is_that_of_em(method):
    newton, em = (
        LinearMixedModel("distance ~ age + (age | Subject)", method=method, solver=solver).fit(
            load_orthodont().frame
        )
        for solver in ("auto", "ecme")
    )
    assert newton.solver_ == "newton" and newton.n_iter_ < 6
    assert_allclose(newton.loglik_, em.loglik_, atol=1e-9)
    assert_allclose(newton.effects_cov_, em.effects_cov_, rtol=1e-4)


def test_reports_that_wait_do_not_see_later_changes():
    data = load_orthodont().frame
    X, y = (
        np.c_[data.age, data.Subject.factorize()[0]].astype(float),
        data.distance.to_numpy().copy(),
    )
    small = LinearMixedModel(group_column=1).fit(X, y)
    read, waiting = (LinearMixedModel(group_column=1, random_slopes=[0]).fit(X, y) for _ in "ab")
    expected = read.summary().df, read.covariance_table(), read.likelihood_ratio_test(small)
    X[:], y[:] = 0, 0
    waiting.set_params(df_method="residual", method="ml")
    assert_allclose(waiting.summary().df, expected[0])
    assert_allclose(waiting.covariance_table(), expected[1])
    assert waiting.likelihood_ratio_test(small) == expected[2]
