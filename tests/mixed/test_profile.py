"""The profiled normal likelihood's derivatives against differences, and its maximum against EM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import LinearMixedModel
from skls.datasets import load_orthodont
from skls.mixed._groups._summaries import Groups
from skls.mixed._one_factor._profile import NormalProfile


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("entries", [np.tri(3, dtype=bool), np.eye(3, dtype=bool)])
def test_derivatives(entries, reml):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 9, 15)
    profile = NormalProfile(Groups.of(rng.normal(size=(sizes.sum(), 7)), sizes, 3), entries, reml)
    root = (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) * entries
    up, down = (
        [profile.at(np.linalg.cholesky(root @ root.T + step * move)) for move in profile.moves]
        for step in (1e-5, -1e-5)
    )
    point = profile.at(root)
    assert_allclose(point.gradient, [(a.loglik - b.loglik) / 2e-5 for a, b in zip(up, down)], 1e-6)
    falls = [(b.gradient - a.gradient) / 2e-5 for a, b in zip(up, down)]
    assert_allclose(point.observed, falls, rtol=1e-6)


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
