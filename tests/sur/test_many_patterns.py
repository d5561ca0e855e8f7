"""Missing values where nearly each row has a pattern of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skls import SURRegressor


@pytest.mark.parametrize("own_share", [1.0, 0.01], ids=["regular", "ill-conditioned"])
def test_the_fit_is_gls_at_a_stationary_sigma(own_share):
    rng, n, size = np.random.default_rng(0), 90, 8
    X = rng.normal(size=(n, size))
    Y = X + rng.normal(size=(n, 1)) + rng.normal(size=(n, size)) * own_share
    Y[20:][rng.random((n - 20, size)) < 0.25] = np.nan
    model = SURRegressor([[g] for g in range(size)], missing="use", method="iterated").fit(X, Y)
    seen = ~np.isnan(Y)
    precisions = [np.linalg.inv(model.sigma_[np.ix_(own, own)]) for own in seen]
    design = np.vstack([block_diag(*[[1, x] for x in row]) for row in X])[seen.ravel()]
    weighted = design.T @ block_diag(*precisions)
    cov = np.linalg.inv(weighted @ design)
    assert_allclose(model.summary().table.estimate, cov @ weighted @ Y[seen], rtol=1e-6)
    assert_allclose(model.cov_params(), cov, rtol=1e-6, atol=1e-12)
    gradient = np.zeros((size, size))  # of the log-likelihood in sigma
    for errors, own, precision in zip(Y - model.predict(X), seen, precisions):
        score = precision @ errors[own]
        gradient[np.ix_(own, own)] += np.outer(score, score) - precision
    assert np.abs(model.sigma_ @ gradient @ model.sigma_).max() < 1e-6 * n
