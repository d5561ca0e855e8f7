"""ARMA errors, against statsmodels and dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acf

from skls import GLSRegressor, LinearMixedModel
from skls.covariance import AR1, ARMA, Correlation, Exchangeable, ExpVariance, Layout

from .test_slopes import check_against_differences, error_model


class Dense(ARMA):
    """The same model by Cholesky factors and differences."""

    whiten = Correlation.whiten


def series(n, ar=(0.9, -0.3), ma=(0.4,), seed=0):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, n))
    y = 1 + x + signal.lfilter(np.r_[1, ma], np.r_[1, -np.array(ar)], noise)
    return pd.DataFrame({"x": x, "y": y, "t": range(n), "g": np.arange(n) // 10})


def fit(correlation, data, **options):
    options = {"time_column": "t", "method": "ml"} | options
    return GLSRegressor(formula="y ~ x", correlation=correlation, **options).fit(data)


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.999], []), ([], [0.5, -0.3]), ([0.5, -0.6, 0.2], [0.9]), ([-0.7], [0.2] * 3)]
)
def test_matrix_and_whitening(ar, ma):
    structure, times = ARMA(len(ar), len(ma), ar, ma), np.r_[0:60, 62, 63, 70, 200.0]
    lags = np.abs(np.subtract.outer(times, times)).astype(int)
    matrix = arma_acf(np.r_[1, -np.array(ar)], np.r_[1, ma], 201)[lags]
    assert_allclose(structure.matrix(times), matrix, atol=1e-12)
    white, log_det = structure.whiten(np.eye(64), Layout(np.array([64]), times))
    assert_allclose(white @ matrix @ white.T, np.eye(64), atol=1e-9)
    assert_allclose(log_det, np.linalg.slogdet(matrix)[1])


def test_slopes_of_a_series_that_reaches_its_steady_state():
    errors = error_model(ARMA(2, 1), ExpVariance("v"), np.r_[0:50, 53:60], False, groups=7)
    check_against_differences(errors, np.array([0.5, -0.3, -0.3, 0.1]))


@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize(("n", "share"), [(300, 1), (300, 0.8), (5200, 1), (6000, 0.9)])
def test_against_arima(n, share):
    data, seen = series(n), np.random.default_rng(1).random(n) < share
    model = fit(ARMA(2, 1), data[seen].sample(frac=1, random_state=0))
    peer = ARIMA(data.y.where(seen), data.x, (2, 0, 1)).fit()
    assert 0 <= model.loglik_ - peer.llf + 1e-6 < 1e-3
    assert_allclose(
        np.r_[model.correlation_.ar, model.correlation_.ma], peer.params[2:5], atol=2e-3
    )


def test_a_huge_gap_separates_like_groups():
    data = series(200)
    apart = fit(ARMA(1, 1), data.assign(t=data.t + data.g * 10**14))
    assert_allclose(apart.loglik_, fit(ARMA(1, 1), data, group_column="g").loglik_)


def test_inference_is_that_of_dense_matrices():
    data = series(200).sample(170, random_state=0)
    options = {"group_column": "g", "method": "reml", "df_method": "kenward-roger"}
    fast, dense = (fit(kind(2, 1), data, **options) for kind in (ARMA, Dense))
    assert_allclose(fast.contrast("x").iloc[0, :2], dense.contrast("x").iloc[0, :2], rtol=1e-4)
    assert_allclose(fast.summary().df, dense.summary().df, rtol=1e-3)
    assert_allclose(fast.covariance_table(), dense.covariance_table(), atol=1e-3)
    assert list(fast.covariance_table().index[1:]) == ["ARMA: ar[1]", "ARMA: ar[2]", "ARMA: ma[1]"]


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ x + (1 | g) + (1 | h)"])
def test_mixed_models(formula):
    data = series(400, [0.4])
    data = data.assign(y=data.y + 2 * np.sin(data.g) + np.cos(data.g // 4) * 3, h=data.g // 4)
    first, second, larger = (
        LinearMixedModel(formula, correlation=correlation, time_column="t").fit(data)
        for correlation in (AR1(), ARMA(), ARMA(1, 1))
    )
    assert_allclose(first.loglik_, second.loglik_)
    assert larger.likelihood_ratio_test(first).p_value < 0.01


def test_nesting():
    data = series(200)
    for small, large in [
        (None, ARMA(0, 1)),
        (ARMA(0, 0), ARMA(0, 1)),
        (AR1(), ARMA(2)),
        (ARMA(ar=[0.5]), AR1()),
        (ARMA(0, 1), ARMA(1, 1)),
        (AR1(0.5), ARMA(1, 1, ar=[0.5])),
    ]:
        assert fit(large, data).likelihood_ratio_test(fit(small, data)).statistic > 0
    for small, large in [
        (AR1(), ARMA(0, 2)),
        (ARMA(1, 1), ARMA(3)),
    ]:
        with pytest.raises(ValueError, match="lacks the correlation"):
            fit(large, data).likelihood_ratio_test(fit(small, data))
    for small, large in [(AR1(0.4), ARMA(1, 1, ar=[0.5])), (Exchangeable(0.1), ARMA(2))]:
        with pytest.warns(UserWarning, match="not known to contain the correlation"):
            fit(large, data).likelihood_ratio_test(fit(small, data))


def test_a_long_series_warns_of_needless_roots():
    with pytest.warns(UserWarning, match=r"nearly cancel.*ARMA\(1, 0\)"):
        fit(ARMA(2, 1), series(6000, [0.7], []))


def test_a_long_series_ends_where_the_plain_search_does(monkeypatch):
    data = series(6000)
    quick = fit(ARMA(2, 1), data, method="reml")
    monkeypatch.setattr("skls.covariance._serial._arma_search._SURVEYED", 10**6)
    plain = fit(ARMA(2, 1), data, method="reml")
    assert_allclose(quick.loglik_, plain.loglik_, atol=1e-8, rtol=0)
    ours, exact = (model.covariance_table().select_dtypes(float) for model in (quick, plain))
    assert_allclose(ours, exact, rtol=1e-4)


def test_warnings():
    with pytest.warns(UserWarning, match="ma has a unit root"):
        fit(ARMA(0, 1), series(100, [], [-1]))
    with pytest.warns(UserWarning, match="ar has a unit root"):
        fit(ARMA(2), series(200).assign(y=lambda d: np.sin(d.t) + 1e-5 * d.y))
    with pytest.warns(UserWarning, match="multiples of 2"):
        fit(ARMA(2), series(200)[::2])


@pytest.mark.parametrize(
    ("correlation", "step", "message"),
    [
        (ARMA(-1), 1, "p of ARMA must be an integer"),
        (ARMA(ar=[0.5, 0.2]), 1, "Set p=2"),
        (ARMA(2, ar=[0.7, 0.4]), 1, "stationary"),
        (ARMA(ar=[np.nan]), 1, "ar of ARMA"),
        (ARMA(0, 1, ma=[1.5]), 1, "invertible"),
        (ARMA(), 0.5, "whole numbers apart"),
        (ARMA(), 0, "repeated time"),
        (ARMA(0, 1), 2, "closest are 2 apart"),
        (ARMA(6, 6), 1, "only 9 lag"),
    ],
)
def test_refusals(correlation, step, message):
    with pytest.raises(ValueError, match=message):
        fit(correlation, series(50).assign(t=lambda d: d.t * step), group_column="g")
