"""The safeguards of the loop, on data that need each of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import NIPALSPLS, SIMPLSPLS
from skls.pls._algorithms import ALGORITHMS
from skls.pls._components import orthogonalize

from ..oracles import relative_error
from . import textbook
from .textbook import spectra

both = pytest.mark.parametrize("PLS", [NIPALSPLS, SIMPLSPLS])


@pytest.mark.parametrize("stack", [(), (3,)])
def test_a_vector_that_nearly_lies_in_the_basis_leaves_an_orthogonal_rest(stack):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((*stack, 20, 5)))[0].swapaxes(-1, -2)
    amounts = rng.standard_normal((*stack, 1, 5))
    rest = amounts @ basis + 1e-10 * rng.standard_normal((*stack, 1, 20))
    assert_allclose(orthogonalize(rest, basis), amounts, atol=1e-8)
    assert_allclose(rest @ basis.swapaxes(-1, -2), 0, atol=1e-23)


@pytest.mark.parametrize(
    "PLS, oracle", [(NIPALSPLS, textbook.nipals), (SIMPLSPLS, textbook.simpls)]
)
def test_late_components_keep_their_digits_when_little_of_y_is_left(PLS, oracle):
    X, _, w = spectra(60, 12, 1, decay=0.1, floor=0)
    Y = X @ np.random.default_rng(0).standard_normal((12, 1))
    Xs, x_sd, Ys, y_sd = textbook.standardized(X, Y, w, True)
    want = (oracle(Xs, Ys, 6) * y_sd / x_sd[:, None]).astype(float)
    assert relative_error(PLS(6).fit(X, Y, w).coef_.T, want) < 3e-9


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_covariance_whose_squares_underflow_has_its_dominant_direction(name):
    S = np.random.default_rng(0).standard_normal((6, 3))
    vector, want = ALGORITHMS[name].dominant(S * 1e-200).vector, np.linalg.svd(S)[0][:, 0]
    assert_allclose(vector / vector[0], want / want[0])


@both
def test_without_covariance_the_components_are_the_principal_ones_of_the_rest(PLS):
    rng = np.random.default_rng(0)
    left = rng.standard_normal((30, 4))
    left = np.linalg.qr(left - left.mean(axis=0))[0]
    right = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    X = left * [8, 4, 2, 1] @ right
    model = PLS(4, scale=False).fit(X, left[:, 1])
    assert_allclose(np.abs(model.x_scores_), np.abs(left * [8, 4, 2, 1])[:, [1, 0, 2, 3]])
    assert_allclose(model.predict(X), left[:, 1], atol=1e-13)
