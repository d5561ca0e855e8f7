"""Every number that a PLS model reports, against its definition on the full data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import NIPALSPLS, SIMPLSPLS, PLSClassifier

from .textbook import spectra

every_solver = pytest.mark.parametrize(
    "model", [NIPALSPLS(3), NIPALSPLS(3, solver="nipals"), SIMPLSPLS(3)], ids=repr
)


def components(X, Y, w, simpls):
    """W, T, P and Q of standardised data, each direction from a singular value decomposition."""
    found, rest = [], X
    for _ in range(3):
        S = rest.T * w @ Y
        if simpls and found:
            loadings = np.column_stack([part[2] for part in found])
            S = S - loadings @ np.linalg.pinv(loadings) @ S
        weight = np.linalg.svd(S, full_matrices=False)[0][:, 0]
        weight = weight * np.sign(weight[np.abs(weight).argmax()])
        t = rest @ weight
        p, q = (w * t) @ X / (w @ t**2), (w * t) @ Y / (w @ t**2)
        rest = X if simpls else rest - np.outer(t, p)
        found.append((weight, t, p, q))
    return map(np.column_stack, zip(*found))


@every_solver
@pytest.mark.parametrize("shape", [(40, 8), (15, 30), (30, 1700)])
@pytest.mark.parametrize("mean_weight", [2.5, 0.6, 0.01])
def test_every_reported_number(model, shape, mean_weight):
    X, Y, w = spectra(*shape)
    w *= mean_weight / w.mean()
    model.fit(X, Y, w)
    n = w.sum() / min(1, mean_weight)
    divisor = w.sum() * (n - 1) / n
    x_mean, y_mean = (np.average(block, axis=0, weights=w) for block in (X, Y))
    x_sd, y_sd = (np.sqrt(w @ centred**2 / divisor) for centred in (X - x_mean, Y - y_mean))
    Xs, Ys = (X - x_mean) / x_sd, (Y - y_mean) / y_sd
    W, T, P, Q = components(Xs, Ys, w, isinstance(model, SIMPLSPLS))
    R, squares = W @ np.linalg.inv(P.T @ W), w @ T**2
    coef = (R @ Q.T * y_sd).T / x_sd
    y_shares = squares * (Q**2).sum(axis=0) / (w @ Ys**2).sum()
    U = [(Ys - T[:, :a] @ Q[:, :a].T) @ q / (q @ q) for a, q in enumerate(Q.T)]
    E = Xs - T @ P.T
    variances = np.linalg.svd(E * np.sqrt(w)[:, None], compute_uv=False) ** 2 / divisor
    box_scale = (variances**2).sum() / variances.sum()
    t2_limit = 3 * (n**2 - 1) / (n * (n - 3)) * stats.f.ppf(0.9, 3, n - 3)
    q_limit = box_scale * stats.chi2.ppf(0.9, variances.sum() / box_scale)

    attributes = {
        "coef_": coef,
        "intercept_": y_mean - coef @ x_mean,
        "x_weights_": W,
        "x_rotations_": R,
        "x_loadings_": P,
        "y_loadings_": Q,
        "x_scores_": T,
        "y_scores_": np.column_stack(U),
        "x_explained_variance_ratio_": squares * (P**2).sum(axis=0) / (w @ Xs**2).sum(),
        "y_explained_variance_ratio_": y_shares,
        "vip_": np.sqrt(shape[1] * W**2 @ y_shares / y_shares.sum()),
    }
    for name, want in attributes.items():
        assert_allclose(getattr(model, name), want, atol=1e-9, err_msg=name)
    assert_allclose(model.predict(X), T @ Q.T * y_sd + y_mean, atol=1e-9)
    assert_allclose(model.inverse_transform(T), T @ P.T * x_sd + x_mean, atol=1e-9)
    assert_allclose(model.hotelling_t2(X), (T**2 / (squares / divisor)).sum(axis=1))
    assert_allclose(model.q_residuals(X), (E**2).sum(axis=1))
    assert_allclose(model.hotelling_t2_limit(0.9), t2_limit)
    assert_allclose(model.q_residuals_limit(0.9), q_limit)


@pytest.mark.parametrize("total", [1e-6, 1 - 1e-7, 1, 1 + 1e-7, 1.01, 4.001, 29])
@pytest.mark.parametrize("gaps", [False, True])
def test_equal_weights_below_one_change_no_outlier_statistic(total, gaps):
    X, Y, _ = spectra(33, 6)
    if gaps:
        X[::4, 2] = np.nan

    def statistics(weights):
        model = NIPALSPLS(3, missing="use").fit(X, Y[:, 0], weights)
        limits = model.hotelling_t2_limit(), model.q_residuals_limit()
        return np.r_[model.hotelling_t2(X + 20), model.q_residuals(X + 20), limits]

    counted = np.r_[np.zeros(3), np.ones(30)]
    assert_allclose(statistics(counted * total / 30), statistics(counted))


@pytest.mark.parametrize("shape", [(40, 8), (30, 1700)])
def test_one_model_has_one_vip(shape):
    X, Y, w = spectra(*shape)
    y = Y[:, 0]
    assert_allclose(SIMPLSPLS(4).fit(X, y, w).vip_, NIPALSPLS(4, solver="nipals").fit(X, y, w).vip_)
    fits = [PLSClassifier(4, algorithm=a).fit(X, y > y.mean()) for a in ("simpls", "nipals")]
    assert_allclose(fits[0].vip_, fits[1].vip_)
