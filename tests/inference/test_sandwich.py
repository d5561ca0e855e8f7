"""The sandwich's corrections, degrees of freedom and warnings, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import SURRegressor
from skls import WeightedLSRegressor as WLS

N, F = 60, "y ~ a + b"
rng = np.random.RandomState(0)
DATA = pd.DataFrame(rng.randn(N, 4), columns=["y", "z", "a", "b"])
DATA = DATA.assign(g=np.arange(N) // 3, h=np.arange(N) % 16, t=np.arange(N), w=rng.rand(N) + 0.5)
DATA["y"] += (rng.randn(20)[DATA.g] + rng.randn(16)[DATA.h]) * (1 + DATA.a)
X = np.c_[np.ones(N), DATA.a, DATA.b]


def dense(kernel, weights=1.0):
    """bread (sum_ij kernel_ij s_i s_j') bread, for y on X."""
    bread = np.linalg.inv(X.T * weights @ X)
    residuals = DATA.y.to_numpy() - X @ bread @ X.T @ (weights * DATA.y.to_numpy())
    scores = X * (weights * residuals)[:, None]
    return bread @ scores.T @ kernel @ scores @ bread


def same(labels):
    return np.equal.outer(labels.to_numpy(), labels.to_numpy())


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_independent_rows(cov_type):
    w = DATA.w.to_numpy()
    leverage = np.diag(X @ np.linalg.solve(X.T * w @ X, X.T * w))
    factor = {"HC0": 1, "HC1": N / (N - 3), "HC2": 1 / (1 - leverage), "HC3": (1 - leverage) ** -2}
    model = WLS(formula=F, cov_type=cov_type).fit(DATA, sample_weight=w)
    assert_allclose(model.cov_params(), dense(np.eye(N) * factor[cov_type], w))
    assert_allclose(model.summary().df, N - 3)


@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_equal_rows_share_their_leverage(cov_type):
    model, counts = WLS(formula=F, cov_type=cov_type, weight_kind="frequency"), DATA.t % 4
    found = model.fit(DATA, sample_weight=counts).cov_params()
    assert_allclose(found, model.fit(DATA.loc[DATA.index.repeat(counts)]).cov_params())


@pytest.mark.parametrize("max_lag", [0, 1, 7, N - 1, None])
def test_bartletts_weights(max_lag):
    lag = 3 if max_lag is None else max_lag  # 4 (60 / 100)^(2 / 9) is 3.57
    kernel = np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / (lag + 1), 0)
    model = WLS(formula=F, cov_type="HAC", max_lag=max_lag).fit(DATA)
    assert_allclose(model.cov_params(), dense(kernel) * N / (N - 3))
    assert_allclose(model.summary().df, N - 3)


def test_a_lag_as_long_as_the_series_is_refused():
    with pytest.raises(ValueError, match="less than the number of observed rows, 59"):
        WLS(formula=F, cov_type="HAC", max_lag=59).fit(DATA, sample_weight=DATA.t > 0)


def test_equal_times_are_told():
    with pytest.warns(UserWarning, match="'g' has equal times"):
        WLS(formula=F, cov_type="HAC", time_column="g").fit(DATA)


@pytest.mark.parametrize("columns", [["g", "h"], ["h", "g"]])
def test_two_ways_have_the_degrees_of_freedom_of_the_fewer_clusters(columns):
    model = WLS(formula=F, cov_type="cluster", cluster_column=columns).fit(DATA)
    kernel = same(DATA.g) * 20 / 19 + same(DATA.h) * 16 / 15 - np.eye(N) * N / (N - 1)
    assert_allclose(model.cov_params(), dense(kernel) * (N - 1) / (N - 3))
    assert_allclose(model.summary().df, 15)


def test_a_negative_variance_in_two_ways_is_told():
    """The errors cancel within each row and column of a chessboard."""
    g, h = np.divmod(np.arange(256), 16)
    board = pd.DataFrame({"g": g, "h": h, "y": (-1.0) ** (g + h)})
    with pytest.warns(UserWarning) as caught:
        model = WLS(formula="y ~ 1", cov_type="cluster", cluster_column=["g", "h"]).fit(board)
    assert "negative eigenvalues" in str(caught[0].message)
    assert_allclose(model.cov_params(), 0)


def test_fifteen_clusters_are_enough_and_one_is_refused():
    model = WLS(formula=F, cov_type="cluster", cluster_column="h")
    assert_allclose(model.fit(DATA[DATA.h < 15]).summary().df, 14)
    with pytest.warns(UserWarning, match="only 14 clusters"):
        model.fit(DATA[DATA.h < 14])
    for cov_type in ("cluster", "CR2"):
        with pytest.raises(ValueError, match="at least two"):
            model.set_params(cov_type=cov_type).fit(DATA.assign(h=0))


@pytest.mark.parametrize(
    ("options", "df"),
    [({"cov_type": "HC0"}, 116), ({"cov_type": "cluster", "cluster_column": "g"}, 19)],
)
def test_the_degrees_of_freedom_of_a_test_across_equations(options, df):
    model = SURRegressor(["y ~ a", "z ~ b"], **options).fit(DATA)
    assert model.wald_test("y.a = z.b").df == (1, df)
