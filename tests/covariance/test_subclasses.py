"""A subclass that overrides the public methods gets no route that would ignore them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from skls import GLSRegressor, covariance
from skls.covariance import AR1, ARMA, Correlation, Exchangeable, Spatial, Unstructured


def panel(n_groups=30, size=4):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(n_groups, size)).cumsum(axis=1).ravel()
    g, t = np.divmod(np.arange(n_groups * size), size)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": x + noise})


DATA = panel()


def fit(correlation, data=DATA, **options):
    options |= {"formula": "y ~ x", "group_column": "g", "time_column": "t", "method": "ml"}
    return GLSRegressor(correlation=correlation, **options).fit(data)


class WithNoise:
    """Independent noise on top of the parent's correlation, more of it at later times."""

    whiten = Correlation.whiten

    def matrix(self, times):
        kept = 1 / np.sqrt(1.2 + np.asarray(times) / 10)
        return super().matrix(times) * np.outer(kept, kept) + np.diag(1 - kept**2)


def with_noise(parent, *arguments):
    return type(f"Noisy{parent.__name__}", (WithNoise, parent), {})(*arguments)


NOISY = [with_noise(AR1), with_noise(ARMA, 1, 0), with_noise(Exchangeable)]


@pytest.mark.parametrize("correlation", [*NOISY, with_noise(Unstructured)], ids=repr)
def test_the_likelihood_is_that_of_the_overridden_matrix(correlation):
    data = DATA.assign(y=DATA.x + (DATA.y - DATA.x) / 3 + np.sin(np.arange(len(DATA)) ** 2))
    model = fit(correlation, data)
    matrix = model.sigma2_ * block_diag(*[model.correlation_.matrix(np.arange(4.0))] * 30)
    assert_allclose(model.loglik_, multivariate_normal(model.predict(data), matrix).logpdf(data.y))


@pytest.mark.parametrize("correlation", NOISY, ids=repr)
@pytest.mark.filterwarnings("ignore:.*at a bound")
def test_conditional_predictions_use_the_overridden_matrix(correlation):
    model, new = fit(correlation, prediction="conditional"), DATA.head(1).assign(t=5)
    matrix, group = model.correlation_.matrix(np.array([0.0, 1, 2, 3, 5])), DATA.head(4)
    slope = model.coef_[0]
    residuals = group.y - model.intercept_ - slope * group.x
    shift = matrix[4, :4] @ np.linalg.solve(matrix[:4, :4], residuals)
    assert_allclose(model.predict(new), model.intercept_ + slope * new.x + shift)


@pytest.mark.parametrize("parent", [AR1, ARMA])
def test_the_search_begins_at_overridden_starts(parent):
    tried = []

    class Started(parent):
        def starts(self, layout):
            return [np.array([0.123]), np.array([0.456])]

        def at(self, theta, layout):
            tried.extend(theta)
            return super().at(theta, layout)

    assert_allclose(fit(Started()).loglik_, fit(parent()).loglik_)
    assert tried[:2] == [0.123, 0.456]


def test_repeated_coordinates_are_numbered_as_the_user_gave_them():
    data = DATA.head(8).assign(place=[0, 1, 2, 3, 4, 5, 6, 3], y=DATA.y.where(DATA.index != 1))
    with pytest.raises(ValueError, match="Rows 3 and 7 have repeated coordinates"):
        GLSRegressor(formula="y ~ x", correlation=Spatial(["place"]), missing="drop").fit(data)


@pytest.mark.parametrize("name", covariance.__all__)
def test_classes_pickle_under_their_public_names(name):
    stored = pickle.dumps(getattr(covariance, name), protocol=0)
    assert stored.startswith(f"cskls.covariance\n{name}\n".encode())
