import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold

from skls import GLSRegressor, LaplaceMixedModel
from skls.covariance import (
    AR1,
    Correlation,
    Exchangeable,
    ExpVariance,
    PowerVariance,
    StratifiedVariance,
    Unstructured,
)
from skls.datasets import load_orthodont

from ..oracles import blue, column, gaussian_loglik, with_ones

ROLES = {"group_column": "g", "time_column": "t", "features": ["x", "t"]}


def panel(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"g": np.arange(160) // 4, "t": np.tile([0, 1, 3, 4], 40)})
    X = X.assign(x=rng.uniform(1, 4, 160), s=rng.choice(["a", "b", "c"], 160))
    noise = lfilter([1], [1, -0.6], rng.standard_normal((40, 4))).ravel() * np.sqrt(X.x)
    kept = rng.permutation(160)[:140]
    return X.iloc[kept], (X.x + X.t + noise).to_numpy()[kept], rng.uniform(0.5, 2, 140)


def dense(X, correlation, variance, w):
    t, sd, C = X.t.to_numpy(), w**-0.5, np.eye(len(X))
    if isinstance(correlation, AR1):
        C = correlation.rho ** np.abs(t[:, None] - t)
    elif isinstance(correlation, Exchangeable):
        C = np.where(C, 1, correlation.rho)
    elif correlation is not None:
        pairs = np.zeros((4, 4))
        pairs[np.triu_indices(4, 1)] = correlation.rho
        C = (pairs + pairs.T + np.eye(4))[np.ix_(*[np.searchsorted([0, 1, 3, 4], t)] * 2)]
    if isinstance(variance, PowerVariance):
        sd = sd * X.x.to_numpy() ** variance.power
    elif isinstance(variance, ExpVariance):
        sd = sd * np.exp(variance.rate * X.x.to_numpy())
    elif variance is not None:
        sd = sd * X.s.map(variance.ratios).to_numpy()
    return C * np.equal.outer(*[X.g.to_numpy()] * 2) * np.outer(sd, sd)


def nudged(structure):
    """Copies with one parameter a little off."""
    for name, value in ({} if structure is None else structure._stats()).items():
        for step in (-1e-3, 1e-3) if name != "column" else ():
            if isinstance(value, dict):
                changes = [value | {key: value[key] + step} for key in value]
            else:
                changes = value + step * np.eye(len(value)) if np.ndim(value) else [value + step]
            yield from (type(structure)(**structure.get_params() | {name: c}) for c in changes)


@pytest.mark.parametrize("correlation", [None, AR1(), Exchangeable(), Unstructured()], ids=repr)
@pytest.mark.parametrize(
    "variance", [None, PowerVariance("x"), ExpVariance("x"), StratifiedVariance("s")], ids=repr
)
@pytest.mark.parametrize("method, weighted", [("ml", True), ("reml", False)])
def test_maximum_of_the_dense_likelihood(correlation, variance, method, weighted):
    X, y, w = panel()
    model = GLSRegressor(correlation=correlation, variance=variance, method=method, **ROLES)
    model.fit(X, y, w if weighted else None)
    A, w, reml = with_ones(X[["x", "t"]]), w**weighted, method == "reml"
    V = dense(X, model.correlation_, model.variance_, w)
    want, covariance = blue(A, y, V)
    squares = (y - A @ want) @ np.linalg.solve(V, y - A @ want)
    assert_allclose(column(model, "estimate"), want)
    assert_allclose(column(model, "std_error") ** 2, covariance.diagonal() * squares / 137)
    assert_allclose(model.sigma2_, squares / (140 - 3 * reml))
    assert_allclose(model.loglik_, gaussian_loglik(A, y, V, reml))
    nearby = [dense(X, c, model.variance_, w) for c in nudged(model.correlation_)]
    nearby += [dense(X, model.correlation_, v, w) for v in nudged(model.variance_)]
    assert all(gaussian_loglik(A, y, V, reml) < model.loglik_ for V in nearby)
    fixed = GLSRegressor(correlation=model.correlation_, variance=model.variance_, **ROLES)
    assert_allclose(fixed.fit(X, y, w).coef_, model.coef_)


def test_orthodont_as_in_nlme():
    X, y = load_orthodont(return_X_y=True)
    model = GLSRegressor(
        correlation=Unstructured(),
        variance=StratifiedVariance("Sex"),
        group_column="Subject",
        time_column="age",
    ).fit(X, y)
    assert_allclose(column(model, "estimate"), [17.0095968673713, 0.57802697561332], rtol=1e-5)
    assert_allclose(column(model, "std_error"), [0.756718628950876, 0.0583045800209394], rtol=1e-4)
    assert_allclose([model.loglik_, model.aic_], [-214.31072971521, 448.62145943042])


@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.995])
def test_long_series(rho):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200_000, 2))
    y = X @ [1, 2] + lfilter([1], [1, -rho], rng.standard_normal(len(X)))
    fast = GLSRegressor(correlation=AR1()).fit(X, y)
    assert abs(fast.correlation_.rho - rho) < 4 * np.sqrt((1 - rho**2) / len(X))
    row_by_row = GLSRegressor(correlation=AR1()).fit(X, y, np.ones(len(X)))
    assert_allclose(fast.summary().table[1:], row_by_row.summary().table[1:], rtol=1e-5)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t * 1e-9,
        lambda t: t * 1e9 + 1e12,
        lambda t: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(t, "h"),
    ],
)
@pytest.mark.parametrize("even", [True, False])
def test_unit_of_time_changes_nothing(convert, even):
    X, y, _ = panel()
    X = X.assign(t=X.t + (not even) * X.x / 5)
    model = GLSRegressor(correlation=AR1(), **ROLES | {"features": ["x"]})
    want = model.fit(X, y).loglik_
    assert_allclose(
        want, gaussian_loglik(with_ones(X.x), y, dense(X, model.correlation_, None, y**0), True)
    )
    assert_allclose(model.fit(X.assign(t=convert(X.t)), y).loglik_, want)


def test_observation_interval_follows_the_variance_function():
    X, y, _ = panel()
    model = GLSRegressor(
        correlation=AR1(), variance=PowerVariance("x"), df_method="residual", **ROLES
    ).fit(X, y)
    mean, new = (
        np.ptp(model.predict_interval(X, kind=k), axis=1) / 2 for k in ("mean", "observation")
    )
    variances = model.sigma2_ * X.x ** (2 * model.variance_.power)
    assert_allclose(new**2 - mean**2, 1.97743121**2 * variances)


def test_structures_are_searched_like_kernels():
    X, y, _ = panel()
    grid = [{"correlation": [AR1()], "correlation__rho": [-0.9, 0.6]}, {"correlation": [None]}]
    search = GridSearchCV(GLSRegressor(**ROLES), grid, cv=GroupKFold(3)).fit(X, y, groups=X.g)
    assert len(set(search.cv_results_["mean_test_score"])) == 3


class Decaying(Correlation):
    def __init__(self, reach=None):
        self.reach = reach

    def starts(self, layout):
        return [np.zeros(1)]

    def at(self, theta, layout):
        return Decaying(np.exp(theta[0]))

    def matrix(self, times):
        return np.exp(-np.abs(times[:, None] - times) / self.reach)


def test_a_new_structure_is_one_class():
    X, y, _ = panel()
    ours, theirs = (GLSRegressor(correlation=c, **ROLES).fit(X, y) for c in (AR1(), Decaying()))
    assert_allclose(np.exp(-1 / theirs.correlation_.reach), ours.correlation_.rho, rtol=1e-5)


@pytest.mark.parametrize(
    "options, change, message",
    [
        ({"correlation": AR1()}, {"t": 1}, "repeated time in 't'"),
        ({"correlation": AR1()}, {"g": None}, "missing label"),
        ({"correlation": AR1()}, {"t": np.nan}, "missing or infinite time"),
        ({"correlation": AR1()}, {"g": np.arange(140)}, "more than one row"),
        ({"correlation": AR1(1.0)}, {}, "between -1 and 1"),
        ({"correlation": AR1(-0.5)}, {"t": lambda X: X.t / 2}, "whole units"),
        ({"correlation": Exchangeable(-0.5)}, {}, "between -0.33"),
        ({"correlation": Exchangeable()}, {"g": 1}, "several groups"),
        ({"correlation": Unstructured()}, {"t": lambda X: X.t + X.g % 2 / 2}, "no group has both"),
        ({"variance": PowerVariance("t")}, {}, "without zeros"),
        ({"variance": ExpVariance("u")}, {}, "'u'.*not a column"),
        ({"variance": StratifiedVariance("s")}, {"s": ["z"] + ["a"] * 139}, "'z' has only one"),
    ],
)
def test_faults_are_named(options, change, message):
    X, y, _ = panel()
    with pytest.raises(ValueError, match=message):
        GLSRegressor(**options, **ROLES).fit(X.assign(**change), y)


def test_iteration_limit_and_progress(capsys):
    X, y, _ = panel()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = GLSRegressor(correlation=Unstructured(), max_iter=1, verbose=True, **ROLES).fit(
            X, y
        )
    assert not model.converged_ and "loglik" in capsys.readouterr().err


@pytest.mark.parametrize(
    "times, unit",
    [
        (pd.date_range("2000", periods=90, freq="h"), "hour"),
        (pd.date_range("2000-02", periods=90, tz="Europe/London"), "day"),
        (pd.date_range("2000", periods=90).date, "day"),
        (pd.to_timedelta(np.arange(90), "D"), "day"),
        (pd.date_range("2000", periods=90, freq="W"), "week"),
        (pd.date_range("2000", periods=90, freq="MS", tz="Europe/London"), "month"),
        (pd.date_range("2000", periods=90, freq="BME"), "month"),
        (pd.date_range("2000", periods=90, freq="QE"), "quarter"),
        (pd.date_range("1900", periods=90, freq="YS"), "year"),
        (pd.period_range("2000", periods=90, freq="M"), None),
    ],
)
def test_dates_count_calendar_steps_and_are_no_regressor(times, unit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.standard_normal(90), "t": np.arange(90)})
    y = X.x + lfilter([1], [1, 0.6], rng.standard_normal(90))
    kept = rng.permutation(90)[:80]
    model = GLSRegressor(correlation=AR1(), time_column="t")
    found = model.fit(X.assign(t=times).iloc[kept], y[kept]).summary()
    want = model.set_params(features=["x"]).fit(X.iloc[kept], y[kept]).summary()
    assert found.stats.get("time_unit") == unit and found.stats["rho"] < -0.4
    assert_allclose(found.table, want.table)


def test_irregular_dates_keep_their_gaps():
    X, y, _ = panel()
    days = X.assign(t=X.t * 11.3 + X.g)
    dates = days.assign(t=pd.Timestamp("2000") + pd.to_timedelta(days.t, "D"))
    model = GLSRegressor(correlation=AR1(), **ROLES | {"features": ["x"]})
    rho = model.fit(days, y).correlation_.rho
    assert model.fit(dates, y).summary().stats["time_unit"] == "hour"
    assert_allclose(model.correlation_.rho**24, rho)


def test_a_unit_root_is_reported():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="unit root"):
        GLSRegressor(correlation=AR1()).fit(
            rng.random((99, 1)), rng.normal(size=99).cumsum().cumsum()
        )


def test_likelihood_ratio_tests_as_in_nlme():
    X, y = load_orthodont(return_X_y=True)
    options = {"group_column": "Subject", "features": ["age"], "method": "reml"}
    plain, tied = (GLSRegressor(correlation=c, **options).fit(X, y) for c in (None, Exchangeable()))
    mixed = LaplaceMixedModel(family="normal", random_slopes=["age"], **options).fit(X, y)
    assert_allclose(plain.likelihood_ratio_test(tied)[::2], [62.16701, 1], rtol=1e-6)
    assert_allclose(mixed.likelihood_ratio_test(tied), [4.36583, 0.1127125, 2], rtol=1e-5)
    with pytest.raises(ValueError, match="different targets"):
        tied.likelihood_ratio_test(plain.fit(X, y + 1))


def test_strongly_correlated_visits_take_few_steps():
    """Fisher's scoring does that; L-BFGS takes several times as many."""
    rng, rows = np.random.default_rng(0), np.arange(8000)
    errors = rng.normal(size=(1000, 8)).cumsum(axis=1) + 2 * rng.normal(size=(1000, 1))
    X = np.c_[rng.normal(size=8000), rows // 8, rows % 8]
    model = GLSRegressor(
        correlation=Unstructured(),
        variance=StratifiedVariance(2),
        features=[0],
        group_column=1,
        time_column=2,
    ).fit(X, X[:, 0] + errors.ravel())
    assert model.converged_ and model.n_iter_ <= 15
