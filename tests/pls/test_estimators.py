import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from skls import NIPALSPLS, SIMPLSPLS

from ..oracles import relative_error
from . import textbook
from .textbook import spectra

both = pytest.mark.parametrize("PLS", [NIPALSPLS, SIMPLSPLS])


@pytest.mark.parametrize(
    "PLS, oracle", [(NIPALSPLS, textbook.nipals), (SIMPLSPLS, textbook.simpls)]
)
@pytest.mark.parametrize("shape", [(60, 15), (2000, 80), (20, 90), (40, 2000)])
@pytest.mark.parametrize("kind", ["plain", "ill-conditioned", "far from zero"])
@pytest.mark.parametrize("scale", [True, "x", False])
def test_every_route_follows_the_textbook(PLS, oracle, shape, kind, scale):
    X, Y, w = spectra(*shape, **({"decay": 0.2, "floor": 1e-9} if kind[0] == "i" else {}))
    X += 1e6 * (kind == "far from zero")
    Xs, x_sd, Ys, y_sd = textbook.standardized(X, Y, w, scale)
    want = (oracle(Xs, Ys, 8) * y_sd / x_sd[:, None]).astype(float)
    assert relative_error(PLS(8, scale=scale).fit(X, Y, w).coef_.T, want) < 1e-8


@pytest.mark.parametrize("shape", [(60, 15), (40, 2000)])
def test_attributes_of_plsregression(shape):
    X, Y, _ = spectra(*shape)
    ours, theirs = NIPALSPLS(4).fit(X, Y), PLSRegression(4, tol=1e-26, max_iter=9999).fit(X, Y)
    for part in ["weights", "loadings", "rotations", "scores"]:
        for name in (f"x_{part}_", f"y_{part}_"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7, err_msg=name)
    scores = ours.transform(X)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-7)
    unit_scores = theirs.y_scores_ * np.linalg.norm(theirs.y_weights_, axis=0)
    assert_allclose(ours.inner_coef_, (unit_scores * scores).sum(0) / (scores**2).sum(0))


def test_algorithms_agree_on_one_target_only():
    X, Y, _ = spectra(60, 15)
    assert_allclose(NIPALSPLS(5).fit(X, Y[:, 0]).coef_, SIMPLSPLS(5).fit(X, Y[:, 0]).coef_)
    assert relative_error(NIPALSPLS(5).fit(X, Y).coef_, SIMPLSPLS(5).fit(X, Y).coef_) > 1e-4


@both
def test_stages_and_explained_variance(PLS):
    X, Y, _ = spectra(60, 15)
    model = PLS(5, scale=False).fit(X, Y)
    for count, stage in enumerate(model.staged_predict(X), 1):
        smaller = PLS(count, scale=False).fit(X, Y)
        assert_allclose([stage, model.predict(X, count)], [smaller.predict(X)] * 2, atol=1e-12)
        y_left = ((Y - stage) ** 2).mean(0).sum() / Y.var(0).sum()
        assert_allclose(model.y_explained_variance_ratio_[:count].sum(), 1 - y_left)
        x_left = smaller.q_residuals(X).mean() / X.var(0).sum()
        assert_allclose(model.x_explained_variance_ratio_[:count].sum(), 1 - x_left)
    with pytest.raises(ValueError, match="from 1 to 5"):
        model.predict(X, n_components=6)


@pytest.mark.parametrize(("n", "count"), [(30, 8), (60, 10), (170, 15)])
def test_the_q_limit_for_new_rows_holds_after_few_training_rows(n, count):
    rng, alarms = np.random.default_rng(0), []
    for _ in range(40):
        latent = rng.normal(size=(n + 200, 40)) * 0.85 ** np.arange(40)
        X = latent @ rng.normal(size=(40, 300)) + 0.05 * rng.normal(size=(n + 200, 300))
        model = SIMPLSPLS(count).fit(X[:n], latent[:n] @ rng.normal(size=40))
        alarms.append(np.mean(model.q_residuals(X[n:]) > model.q_residuals_limit(new_rows=True)))
    assert 0.025 < np.mean(alarms) < 0.075
    with pytest.raises(ValueError, match="three rows more"):
        SIMPLSPLS(3).fit(X[:5], X[:5, 0]).q_residuals_limit(new_rows=True)


@both
def test_control_limits_hold_for_new_rows(PLS):
    X, Y, _ = spectra(42_000, 20)
    model = PLS(4).fit(X[:2000], Y[:2000])
    assert_allclose(model.hotelling_t2(X[:2000]).sum(), 4 * 1999)
    assert abs(np.mean(model.hotelling_t2(X[2000:]) < model.hotelling_t2_limit()) - 0.95) < 0.01
    assert abs(np.mean(model.q_residuals(X[2000:]) < model.q_residuals_limit()) - 0.95) < 0.01


@both
@pytest.mark.parametrize("shape", [(60, 15), (30, 200)])
def test_partial_fit_equals_fit(PLS, shape):
    X, Y, w = spectra(*shape)
    model = PLS(4)
    for rows in np.s_[:1, 1:3, 3:20, 20:]:
        model.partial_fit(X[rows], Y[rows], w[rows])
    whole = PLS(4).fit(X, Y, w)
    assert_allclose(model.transform(X), whole.x_scores_, atol=1e-10)
    assert_allclose(model.q_residuals_limit(), whole.q_residuals_limit())


@both
@pytest.mark.parametrize("shape", [(3000, 70), (30, 2000)])
def test_stops_at_the_rank_far_from_zero(PLS, shape):
    X, Y, _ = spectra(*shape, floor=0)
    with pytest.warns(UserWarning, match="only 12 of the 15 components"):
        model = PLS(15).fit(X + 1e5, Y)
    assert_allclose(model.coef_, PLS(12).fit(X, Y).coef_, atol=1e-8)


@both
def test_components_go_on_when_the_covariance_is_used_up(PLS):
    X = np.random.default_rng(0).standard_normal((3000, 25))
    model = PLS(25).fit(X, X.sum(axis=1))
    assert_allclose(model.coef_, 1)
    assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-10)


@both
@pytest.mark.parametrize("shape", [(100_000, 60), (50, 40_000)])
def test_data_are_not_copied(PLS, shape):
    X, Y, _ = spectra(*shape, n_targets=1)
    PLS(2).fit(X, Y)
    with threadpool_limits(2):
        tracemalloc.start()
        PLS(2).fit(X, Y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < (0.25 if shape[0] > shape[1] else 0.8) * X.nbytes


def test_iteration_limit_is_reported():
    X, Y, _ = spectra(60, 15)
    with pytest.warns(ConvergenceWarning):
        assert not NIPALSPLS(max_iter=1).fit(X, Y).converged_


def test_nan_in_a_row_of_weight_zero_runs_the_literal_iteration_to_the_same_model():
    X, Y, w = spectra(60, 15)
    X[0, 3], w[0] = np.nan, 0
    literal, fast = NIPALSPLS(4, missing="use").fit(X, Y, w), NIPALSPLS(4).fit(X[1:], Y[1:], w[1:])
    for name in ["coef_", "x_rotations_", "vip_", "x_explained_variance_ratio_"]:
        assert_allclose(getattr(literal, name), getattr(fast, name), atol=1e-9, err_msg=name)


def test_missing_entries_are_skipped_not_imputed():
    X, Y, _ = spectra(200, 60)
    y, holes = Y[:, 0], np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    model = NIPALSPLS(3, scale=False, missing="use").fit(holes, y)
    centred, seen = holes - np.nanmean(holes, axis=0), ~np.isnan(holes)
    u = y - y.mean()
    w = np.array(
        [np.linalg.lstsq(u[s, None], c[s], rcond=None)[0][0] for c, s in zip(centred.T, seen.T)]
    )
    w *= np.sign(w[np.abs(w).argmax()]) / np.linalg.norm(w)
    assert_allclose(model.x_weights_[:, 0], w)
    assert_allclose(
        model.transform(holes)[:, 0], [r[s] @ w[s] / (w[s] @ w[s]) for r, s in zip(centred, seen)]
    )
    assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_)
    assert model.score(holes, y) > NIPALSPLS(3, scale=False).fit(X, y).score(X, y) - 0.05
    with pytest.raises(ValueError, match="Row 0.*NaN in every column"):
        model.predict(holes[:1] * np.nan)
    with pytest.raises(ValueError, match="partial_fit cannot continue"):
        model.partial_fit(X, y)


@pytest.mark.parametrize("kind", [NIPALSPLS, SIMPLSPLS])
@pytest.mark.parametrize("n, batches", [(6, 1), (30, 10)])
@pytest.mark.filterwarnings("ignore:The data support only")
def test_a_constant_column_adds_no_component_to_small_batches(kind, n, batches):
    for seed in range(10):
        rng, model = np.random.default_rng(seed), kind(5)
        X, y = rng.standard_normal((n, 5)) * [0, 1, 1, 1, 1], rng.standard_normal(n)
        for rows in np.split(np.arange(n), batches):
            model.partial_fit(X[rows], y[rows])
        assert model.n_components_ == 4
        assert_allclose(model.coef_, np.linalg.pinv(X - X.mean(axis=0)) @ y, atol=1e-10)


def test_explained_variance_counts_only_the_observed_entries():
    X, Y, _ = spectra(60, 10)
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    model = NIPALSPLS(4, scale=False, missing="use").fit(X, Y)
    left = np.nansum((X - model.inverse_transform(model.transform(X))) ** 2)
    total = np.nansum((X - np.nanmean(X, axis=0)) ** 2)
    assert_allclose(model.x_explained_variance_ratio_.sum(), 1 - left / total)
