"""Conditional predictions, against the dense formula of universal kriging."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from skls import GLSRegressor
from skls.covariance import (
    AR1,
    ARMA,
    Correlation,
    Exchangeable,
    PowerVariance,
    Spatial,
    Unstructured,
)


class Cauchy(Correlation):
    def starts(self, layout):
        return [np.zeros(1)]

    def at(self, theta, layout):
        return self._with(scale=np.exp(theta[0]))

    def matrix(self, times):
        return 1 / (1 + np.abs(np.subtract.outer(times, times)) / self.scale)


def panel():
    """Fitted rows, and new ones: before, between and after them, at them, and of a new group."""
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(41), 6), np.tile([0, 1, 2, 4, 5, 8], 41)
    errors = signal.lfilter([1], [1, -0.6], rng.normal(size=(41, 30)))[g, 20 + t]
    data = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=246), "v": rng.uniform(1, 3, 246)})
    data["north"], data["w"] = rng.random(246), rng.uniform(0.5, 2, 246)
    data["y"] = 1 + data.x + (errors + 0.4 * rng.normal(size=246)) * np.sqrt(data.v / data.w)
    is_old = (rng.random(246) < 0.8) & (g < 40)
    old = data[is_old].sample(frac=1, random_state=0)
    return old, pd.concat([data[~is_old], old[:5], data[~is_old][:2]]).sample(
        frac=1, random_state=0
    )


def conditional(correlation, formula="y ~ x", **options):
    options = {"group_column": "g", "time_column": "t"} | options
    return GLSRegressor(
        formula=formula, correlation=correlation, prediction="conditional", **options
    )


def dense(model, old, new, weighted):
    """The predictions, the variances of their means, and the variances that remain."""
    both, n = pd.concat([old, new]), len(old)
    places = both[["t", "north"]] if isinstance(model.correlation_, Spatial) else both.t
    sd = both.v.to_numpy() ** (model.variance_.power if model.variance_ else 0)
    sd = sd / np.sqrt(both.w.to_numpy() if weighted else 1)
    V = model.correlation_.matrix(places.to_numpy(float)) * np.outer(sd, sd) * model.sigma2_
    V *= np.equal.outer(both.g.to_numpy(), both.g.to_numpy())
    X, precision = np.c_[np.ones(len(both)), both.x], np.linalg.inv(V[:n, :n])
    covariance = np.linalg.inv(X[:n].T @ precision @ X[:n])
    b, weights = covariance @ X[:n].T @ precision @ old.y, V[n:, :n] @ precision
    rows = X[n:] - weights @ X[:n]
    of_mean = np.einsum("ij,jk,ik->i", rows, covariance, rows)
    remaining = np.diag(V[n:, n:] - weights @ V[:n, n:]).clip(0)
    return X[n:] @ b + weights @ (old.y - X[:n] @ b), of_mean, remaining


STRUCTURES = [AR1(), AR1(-0.5), ARMA(1, 1), ARMA(2, 2, [0.5, -0.3], [0.4, 0.2]), Exchangeable()]
STRUCTURES += [Unstructured(), Cauchy(), Spatial(["t", "north"], nugget=0.2)]
STRUCTURES += [Spatial(["t", "north"], range=2.0)]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("correlation", STRUCTURES, ids=repr)
def test_against_the_dense_formula(correlation, weighted):
    old, new = panel()
    variance = PowerVariance("v") if weighted else None
    model = conditional(correlation, variance=variance, df_method="residual")
    model = pickle.loads(pickle.dumps(model.fit(old, sample_weight=old.w if weighted else None)))
    centre, of_mean, remaining = dense(model, old, new, weighted)
    weights, quantile = new.w if weighted else None, stats.t.ppf(0.95, len(old) - 2)
    assert_allclose(model.predict(new, weights), centre, atol=1e-9)
    for kind, variances in (("mean", of_mean), ("observation", of_mean + remaining)):
        expected = centre[:, None] + np.outer(quantile * np.sqrt(variances), [-1, 1])
        assert_allclose(model.predict_interval(new, 0.9, kind, weights), expected, atol=2e-6)


@pytest.mark.parametrize("options", [{}, {"variance": PowerVariance("v")}, {"cov_type": "CR2"}])
def test_intervals_run_from_nothing_to_the_marginal_ones(options):
    old, _ = panel()
    model = conditional(ARMA(1, 1), **options).fit(old)
    marginal = clone(model).set_params(prediction="marginal").fit(old)
    assert_allclose(model.predict_interval(old), np.c_[old.y, old.y], atol=1e-9)
    for far in (old.assign(t=10**15), old.assign(g=99)):
        assert_allclose(model.predict_interval(far), marginal.predict_interval(far))
    assert_allclose(model.transform(old), marginal.transform(old))


def test_one_step_ahead_is_well_known_near_a_unit_root():
    y = signal.lfilter([1], [1, -0.97], np.random.default_rng(1).normal(size=200))
    model = conditional(AR1(), "y ~ 1", group_column=None)
    model.fit(pd.DataFrame({"t": range(200), "y": y}))
    step = np.sqrt(model.sigma2_ * (1 - model.correlation_.rho**2))
    width = np.diff(model.predict_interval(pd.DataFrame({"t": [200]}))).item()
    assert_allclose(width, 2 * stats.t.ppf(0.975, 198) * step, rtol=0.01)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001-01-31", periods=9, freq="ME"),
        pd.date_range("2001-01-01", periods=9, freq="QS"),
        pd.date_range("2021-03-25", periods=9, freq="D", tz="Europe/Berlin"),
        pd.date_range("2021-03-25", periods=9, freq="h"),
        pd.period_range("2001-01", periods=9, freq="M"),
        2**60 + np.arange(9),
        pd.Categorical(list("zyxwvutsr"), list("zyxwvutsr"), ordered=True),
    ],
)
def test_new_times_are_counted_like_the_fitted_ones(times):
    old, new = panel()
    old, new = old[old.t > 0], new[new.t.isin([0, 4, 8])]
    model = conditional(AR1(0.6))
    expected = model.fit(old).predict(new)
    model.fit(old.assign(t=times[old.t.to_numpy()]))
    assert_allclose(model.predict(new.assign(t=times[new.t.to_numpy()])), expected)


def test_gaps_offsets_and_weights():
    old, new = panel()
    old, new = old.assign(x=old.x.mask(old.v > 2.9)), new.assign(t=new.t.mask(new.v > 2.5))
    model = conditional(AR1(), "y ~ x + offset(v)", missing="drop").fit(old, sample_weight=old.w)
    assert_allclose(model.predict(old), old.y.mask(old.x.isna()))
    with pytest.warns(UserWarning, match="weight one"):
        assert (np.isnan(model.predict(new)) == new.t.isna()).all()
    scaled = clone(model).fit(old, sample_weight=100 * old.w)
    assert_allclose(
        scaled.score(new, sample_weight=100 * new.w), model.score(new, sample_weight=new.w), 1e-5
    )


def test_a_search_prefers_it():
    grid = {"prediction": ["marginal", "conditional"]}
    search = GridSearchCV(conditional(AR1()), grid, cv=KFold(4)).fit(panel()[0])
    assert search.best_params_ == {"prediction": "conditional"}


def test_a_long_series_needs_no_matrix():
    y = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=200_001))
    data = pd.DataFrame({"t": range(len(y)), "y": y})
    model = conditional(ARMA(ar=[0.5]), "y ~ 1", group_column=None).fit(data[::2])
    neighbours = y[:-1:2] + y[2::2] - 2 * model.intercept_
    assert_allclose(model.predict(data[1::2]), model.intercept_ + 0.4 * neighbours, atol=1e-12)


def test_refusals():
    old, new = panel()
    with pytest.raises(ValueError, match="sigma cannot be used with prediction='conditional'"):
        conditional(None).fit(old, sigma=old.v)
    with pytest.raises(ValueError, match="needs a time_column"):
        conditional(AR1(), time_column=None).fit(old)
    with pytest.raises(ValueError, match=r"groups cannot .* group_column"):
        conditional(AR1(), group_column=None).fit(old, groups=old.g)
    for correlation in (AR1(-0.5), ARMA(), Unstructured()):
        with pytest.raises(ValueError, match="times"):
            conditional(correlation).fit(old).predict(new.assign(t=0.5))
    with pytest.raises(ValueError, match="held numbers in fit, and now holds dates"):
        conditional(AR1()).fit(old).predict(new.assign(t=pd.Timestamp("2020")))
    with pytest.raises(ValueError, match="positive definite"):
        conditional(Exchangeable(-0.19)).fit(old).predict(old)
    model = conditional(AR1()).set_params(prediction="marginal").fit(old)
    with pytest.raises(ValueError, match="Fit again"):
        model.set_params(prediction="conditional").predict(new)


def test_a_variance_function_of_the_fitted_values():
    old, new = (rows.assign(y=rows.y + 10) for rows in panel())
    variance = PowerVariance("(fitted)", power=0.8)
    model = conditional(ARMA(1, 1), variance=variance, df_method="residual", tol=1e-16).fit(old)
    old, new = (rows.assign(v=model.intercept_ + model.coef_[0] * rows.x) for rows in (old, new))
    centre, of_mean, remaining = dense(model, old, new, weighted=False)
    widths = stats.t.ppf(0.95, len(old) - 2) * np.sqrt(of_mean + remaining)
    assert_allclose(model.predict(new), centre, atol=1e-6)
    expected = centre[:, None] + np.outer(widths, [-1, 1])
    assert_allclose(model.predict_interval(new, 0.9), expected, atol=1e-5)


def test_dask_rows_are_predicted_like_others():
    dd = pytest.importorskip("dask.dataframe")
    old, new = (rows.reset_index(drop=True) for rows in panel())
    model, lazy = conditional(AR1()).fit(old), dd.from_pandas(new, npartitions=3)
    assert_allclose(np.asarray(model.predict(lazy)), model.predict(new))
    assert_allclose(np.asarray(model.predict_interval(lazy)), model.predict_interval(new))
