"""Every statistic of the summary, and designs on which the usual formulas mislead."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skls import WeightedLSRegressor

from ..oracles import regression, with_ones

FIT = ["r2", "r2_adjusted", "f_statistic", "f_p_value"]


def fit_statistics(model):
    return [model.summary().stats[name] for name in FIT]


@pytest.mark.parametrize("intercept", [True, False])
def test_every_statistic(intercept):
    X, y, w = regression(15)
    found = WeightedLSRegressor(fit_intercept=intercept).fit(X, y, w).summary().stats
    peer = sm.WLS(y, with_ones(X) if intercept else X, w).fit()
    centred = (X - intercept * np.average(X, 0, w)) * w[:, None] ** 0.5
    want = dict(zip(FIT, [peer.rsquared, peer.rsquared_adj, peer.fvalue, peer.f_pvalue]))
    want |= {"n_obs": 15, "df_resid": peer.df_resid, "rank": 4 + intercept}
    want |= {"sigma": peer.scale**0.5, "loglik": peer.llf, "aic": peer.aic + 2}
    want |= {"bic": peer.bic + np.log(15)}
    want |= {"condition_number": np.linalg.cond(centred / np.linalg.norm(centred, axis=0))}
    assert set(found) - set(want) == {"cov_type", "solver"}
    assert_allclose([found[name] for name in want], list(want.values()))


@pytest.mark.parametrize("cov_type", ["classical", "HC1"])
@pytest.mark.parametrize("solver", ["auto", "cholesky", "svd"])
def test_a_constant_in_x_counts_as_an_intercept(cov_type, solver):
    X, Y, w = regression(n_targets=2)
    dummies, options = np.eye(3)[np.arange(120) % 3], {"cov_type": cov_type, "solver": solver}
    want = WeightedLSRegressor(**options).fit(np.c_[X, dummies[:, 1:]], Y + 50, w)
    found = WeightedLSRegressor(fit_intercept=False, **options).fit(
        np.c_[X, 3 * dummies], Y + 50, w
    )
    assert_allclose(fit_statistics(found), fit_statistics(want), rtol=1e-6)


def test_a_constant_in_a_stream():
    X, y, w = regression()
    A, model = with_ones(X), WeightedLSRegressor(fit_intercept=False)
    model.fit(A[:60], y[:60], w[:60]).partial_fit(A[60:], y[60:], w[60:])
    model.forget(A[:20], y[:20], w[:20])
    want = WeightedLSRegressor().fit(X[20:], y[20:], w[20:])
    assert_allclose(fit_statistics(model), fit_statistics(want), rtol=1e-6)


def test_a_column_far_from_zero_is_no_constant():
    X, y, _ = regression(p=1)
    found = WeightedLSRegressor(fit_intercept=False).fit(X + 1e4, y).summary().stats["r2"]
    assert_allclose(found, sm.OLS(y, X + 1e4).fit().rsquared)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_leverage_one_names_the_terms_that_rest_on_it(cov_type):
    X, y, w = regression(p=2)
    with pytest.warns(UserWarning, match="leverage one.*errors of 'x2' are"):
        WeightedLSRegressor(cov_type=cov_type).fit(np.c_[X, np.arange(120) == 7], y, w)


@pytest.mark.parametrize(
    "n, columns, smallest",
    [
        (40, {"u": "a + b + c + d", "v": "1e6 * c"}, "'c', 'v'"),
        (40, {"u": "a + b + c + d", "v": "a + b + c + d + e"}, "'e', 'u', 'v'"),
        (40, {"u": "1 - a - b"}, "'(intercept)', 'a', 'b', 'u'"),
        (40, {"u": "a + b", "v": "0 * a + 2"}, "'(intercept)', 'v'"),
        (40, {"u": "0 * a"}, "'u'"),
        (5, {"u": "a - b + c * d", "v": "-e"}, "'e', 'v'"),
    ],
)
def test_the_rank_warning_names_the_smallest_dependent_set(n, columns, smallest):
    X, y, _ = regression(n, 5)
    X = pd.DataFrame(X, columns=list("abcde"))
    X = X.assign(**{name: X.eval(text) for name, text in columns.items()})
    with pytest.warns(UserWarning, match=re.escape(f"found is {smallest}: drop")):
        WeightedLSRegressor().fit(X, y)
