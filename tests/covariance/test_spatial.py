from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics.pairwise import haversine_distances

from skls import GLSRegressor, LinearMixedModel
from skls._data import Roles, Table
from skls.covariance import AR1, ExpVariance, Spatial
from skls.covariance._internal import ErrorModel

PLACE = ["e", "n"]
KINDS = ["exponential", "gaussian", "spherical", "linear", "rational", "matern32", "matern52"]
i = np.arange(120)
DATA = pd.DataFrame(
    {"g": i // 12, "e": i * 37 % 101 / 10, "n": i * i * 13 % 97 / 10, "x": np.cos(i * 1.7)}
)
DATA["y"] = DATA.eval("x + sin(e / 2 + g) + cos(n / 3 * (1 + g % 3)) + sin(3 * g)")
DATA["y"] += 0.6 * np.sin(i * i * 0.77)


def gls(correlation, data=DATA, **options):
    options = {"formula": "y ~ x", "group_column": "g"} | options
    return GLSRegressor(correlation=correlation, **options).fit(data)


def field(n, seed, **parameters):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=[*PLACE, "x"]).assign(g=0)
    lower = np.linalg.cholesky(Spatial(PLACE, **parameters).matrix(data[PLACE]))
    return data.assign(y=data.x + lower @ rng.standard_normal(n))


def dense_reml(V, data):
    X, y, df = np.c_[np.ones(len(data)), data.x], data.y.to_numpy(), len(data) - 2
    lower = np.linalg.cholesky(V)
    pivots = np.abs(np.linalg.qr(np.linalg.solve(lower, np.c_[X, y]), mode="r").diagonal())
    log_dets = np.log(lower.diagonal()).sum() + np.log(pivots[:2]).sum()
    return -df / 2 * (np.log(2 * np.pi * pivots[2] ** 2 / df) + 1) - log_dets


@pytest.mark.parametrize(
    ("kind", "expected"),
    [  # nlme's gls: the log-likelihood, the range, the nugget and the slope's standard error
        ("gaussian", [-162.04162, 4.0235736, 0.0966285, 0.0846123]),
        ("spherical", [-164.233649, 8.3439147, 0.0019011, 0.0970076]),
        ("rational", [-164.216142, 3.9439529, 0.0644458, 0.0913479]),
    ],
)
def test_estimates_are_those_of_nlme(kind, expected):
    model = gls(Spatial(PLACE, kind, nugget=None))
    fitted, error = model.correlation_, model.summary().table["std_error"].iloc[1]
    assert_allclose([model.loglik_, fitted.range, fitted.nugget, error], expected, atol=1e-5)
    assert list(model.covariance_table().index[1:]) == ["Spatial: range", "Spatial: nugget"]


@pytest.mark.parametrize(
    ("structure", "loglik"),
    [
        (Spatial(PLACE), -168.390488),
        (Spatial(PLACE, metric="manhattan"), -165.119272),
        (Spatial(PLACE, metric="maximum"), -172.476284),
        (Spatial(["e"], "linear", nugget=None), -180.049468),
    ],
)
def test_likelihood_is_that_of_nlme(structure, loglik):
    assert_allclose(gls(structure).loglik_, loglik, atol=2e-6, rtol=0)


@pytest.mark.parametrize(("kind", "nu"), [("matern32", 1.5), ("matern52", 2.5)])
def test_matern_is_that_of_scikit_learn(kind, nu):
    assert_allclose(Spatial(PLACE, kind, 3).matrix(DATA[PLACE]), Matern(3, nu=nu)(DATA[PLACE]))


def test_haversine_is_in_kilometres():
    places = np.random.default_rng(0).uniform([-90, -180], [90, 360], (30, 2))
    kilometres = 6371.0088 * haversine_distances(np.radians(places))
    matrix = Spatial(PLACE, range=5000, metric="haversine").matrix(places)
    assert_allclose(matrix, np.exp(-kilometres / 5000))
    with pytest.raises(ValueError, match="latitude and then longitude.*'e'"):
        gls(Spatial(PLACE, metric="haversine"), DATA.assign(e=DATA.e + 85))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("free", [{"nugget": None}, {"nugget": 0.3}, {"range": 2, "nugget": None}])
def test_slopes_are_those_of_the_dense_matrix(kind, free):
    sizes, rng = [1, 3, 3, 4, 4, 50, 50], np.random.default_rng(0)
    codes, values = np.repeat(range(7), sizes), rng.uniform(0, 9, (sum(sizes), 2))
    values[4:7, 0] = values[1:4, 0]  # two groups share their places
    structure, variance, table = Spatial([0], kind, **free), ExpVariance(1), Table(values)
    roles = Roles.of(table, None, None, None, variance).with_coordinates(table, structure, None)
    errors = ErrorModel(structure, variance, roles, table, codes)
    theta, eye = np.array([-0.7, -0.4, 0.3])[-errors.size :], np.eye(len(codes))

    def covariance(point):
        sd = np.exp(errors.log_sd(point))
        matrix = errors.at(point).correlation.matrix(values[:, 0])
        return matrix * np.equal.outer(codes, codes) * np.outer(sd, sd)

    W, steps = errors.whiten(theta, eye)[0], 1e-6 * np.eye(errors.size)
    S = np.array([W @ (covariance(theta + h) - covariance(theta - h)) @ W.T / 2e-6 for h in steps])
    slopes = errors.slopes(theta)
    assert_allclose(W @ covariance(theta) @ W.T, eye, atol=1e-10)
    assert_allclose(slopes.apply(eye), S, atol=1e-6)
    assert_allclose(slopes.traces, np.einsum("mii->m", S), atol=1e-5)
    assert_allclose(slopes.information(), np.einsum("mij,nij->mn", S, S), atol=1e-5)


def test_a_mixed_model_maximises_the_dense_likelihood():
    data = DATA.assign(y=DATA.y + 3 * np.cos(DATA.g * 2.0))
    structure = Spatial(PLACE, "gaussian", nugget=None)
    model = LinearMixedModel(formula="y ~ x + (1 | g)", correlation=structure).fit(data)
    between, same = cdist(data[PLACE], data[PLACE]), np.equal.outer(i // 12, i // 12)

    def deviance(point):
        length, nugget, intercepts = np.exp(point)
        V = np.exp(-((between / length) ** 2)) + nugget * np.eye(120) + intercepts
        return -dense_reml(V * same, data)

    best = minimize(deviance, [1, -2, 0])
    assert_allclose(model.loglik_, -best.fun, atol=1e-6, rtol=0)
    assert_allclose(model.correlation_.range, np.exp(best.x[0]), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "columns"), [("spherical", PLACE), ("linear", ["e"])])
def test_no_fixed_range_beats_the_estimate(kind, columns, seed):
    data = field(70, seed, kind="spherical", range=0.4, nugget=0.2)
    data["y"] += np.sin(12 * data.e)
    with pytest.warns(UserWarning, match="many small peaks") if kind == "linear" else nullcontext():
        model = gls(Spatial(columns, kind, nugget=0.3), data)
    matrices = (
        Spatial(columns, kind, at, 0.3).matrix(data[columns]) for at in np.geomspace(0.02, 3, 200)
    )
    assert model.converged_
    assert model.loglik_ > max(dense_reml(V, data) for V in matrices) - 1e-8


def test_a_large_group_ends_at_a_maximum_of_all_its_rows():
    data = field(720, 0, range=0.1, nugget=0.3)
    model = gls(Spatial(PLACE, nugget=None), data)
    found = np.array([model.correlation_.range, model.correlation_.nugget])

    def loglik(point):
        return dense_reml(Spatial(PLACE, "exponential", *point).matrix(data[PLACE]), data)

    assert_allclose(model.loglik_, loglik(found))
    assert all(loglik(found * (1 + h)) < model.loglik_ for h in 1e-3 * np.r_[np.eye(2), -np.eye(2)])
    assert model.n_iter_ < 10


def test_a_large_group_finds_a_nugget_of_zero_in_few_steps():
    data = field(720, 0, kind="matern32", range=0.05)
    with pytest.warns(UserWarning, match="nugget of Spatial is at a bound: it is zero"):
        model = gls(Spatial(PLACE, nugget=None), data)
    assert_allclose(model.loglik_, gls(Spatial(PLACE), data).loglik_, atol=1e-7, rtol=0)
    assert model.n_iter_ < 12
    assert model.covariance_table().loc["Spatial: nugget", ["ci_low", "ci_high"]].isna().all()


@pytest.mark.parametrize(("unit", "origin"), [(1e-200, 0), (1e200, 0), (1000, 5e6)])
def test_unit_origin_and_row_order_do_not_matter(unit, origin):
    structure = Spatial(PLACE, "rational", nugget=None)
    moved = DATA.assign(e=DATA.e * unit + origin, n=DATA.n * unit).sample(frac=1, random_state=0)
    first, second = gls(structure), gls(structure, moved)
    assert_allclose(second.loglik_, first.loglik_)
    assert_allclose(second.correlation_.range, unit * first.correlation_.range, rtol=1e-6)


def test_coordinates_are_regressors_only_if_listed_and_may_be_missing():
    X, options = DATA.drop(columns="y"), {"correlation": Spatial(PLACE), "group_column": "g"}
    assert list(GLSRegressor(**options).fit(X, DATA.y).coef_ != 0) == [False, False, False, True]
    assert GLSRegressor(features=["e"], **options).fit(X, DATA.y).coef_[1] != 0
    dropped = gls(Spatial(PLACE), DATA.assign(e=DATA.e.where(i > 2)), missing="drop")
    assert_allclose(dropped.loglik_, gls(Spatial(PLACE), DATA[3:]).loglik_)


def test_a_range_at_a_bound_is_reported():
    trend = DATA.assign(y=DATA.e + DATA.n + 0.01 * DATA.y)
    with pytest.warns(UserWarning, match="runs to infinity"):
        gls(Spatial(PLACE), trend, group_column=None)
    line = DATA.assign(e=i, y=(-1.0) ** i + 0.1 * DATA.y + DATA.g)
    with pytest.warns(UserWarning, match="closest places are uncorrelated"):
        model = LinearMixedModel(formula="y ~ x + (1 | g)", correlation=Spatial(["e"])).fit(line)
    assert model.converged_


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (Spatial(["g"]), "all at one place"),
        (Spatial(["g"], range=1), "Rows 0 and 1 have repeated coordinates.*nugget"),
        (Spatial(PLACE, "cubic"), "kind of Spatial"),
        (Spatial(PLACE, metric="road"), "metric of Spatial"),
        (Spatial(PLACE, range=0), "range of Spatial"),
        (Spatial(PLACE, nugget=1), "nugget of Spatial"),
        (Spatial([]), "at least one column"),
        (Spatial(["e", "e"]), "twice"),
        (Spatial(["e", "west"]), "'west'"),
        (Spatial(["e"], metric="haversine"), "latitude and longitude"),
        (Spatial(PLACE, "gaussian", 1e3), "singular.*nugget"),
    ],
)
def test_refusals(structure, message):
    with pytest.raises(ValueError, match=message):
        gls(structure)


def test_a_nugget_does_not_hide_an_indefinite_kind():
    least = np.linalg.eigvalsh(Spatial(PLACE, "linear", 3).matrix(DATA[PLACE]))[0]
    assert least < 0
    for nugget in (0, -1.2 * least):
        with pytest.raises(ValueError, match="not positive definite.*2 dimensions"):
            gls(Spatial(PLACE, "linear", 3, nugget), group_column=None)


def test_a_group_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("skls._runtime._memory.available_bytes", lambda: 1e9)
    X = np.random.default_rng(0).random((50_000, 3))
    with pytest.raises(ValueError, match="120 GB.*50000 rows"):
        GLSRegressor(correlation=Spatial([0, 1])).fit(X, X.sum(axis=1))


@pytest.mark.parametrize("seed", [0, 3, 12])
@pytest.mark.parametrize("df_method", ["satterthwaite", "kenward-roger"])
def test_a_correlation_that_vanishes_gives_the_intervals_of_least_squares(seed, df_method):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 10, (120, 3)), columns=["east", "north", "x"])
    y, structure = 5 + rng.normal(size=120), Spatial(["east", "north"], nugget=None)
    with pytest.warns(UserWarning, match="Leave the correlation out\\."):
        model = GLSRegressor(correlation=structure, df_method=df_method).fit(X, y)
    plain = GLSRegressor(features=["x"]).fit(X, y)
    assert_allclose(model.summary().df, 118)
    assert_allclose(model.predict_interval(X), plain.predict_interval(X), rtol=1e-6)


def test_nesting():
    full = gls(Spatial(PLACE, "gaussian", nugget=None))
    shuffled = DATA.sample(frac=1, random_state=0).eval("e = 2 * e").eval("n = 2 * n")
    assert full.likelihood_ratio_test(gls(None)).df == 2
    assert full.likelihood_ratio_test(gls(Spatial(PLACE, "gaussian"), shuffled)).df == 1
    half = gls(Spatial(PLACE, "gaussian", 3, None))
    assert half.likelihood_ratio_test(gls(Spatial(PLACE, "gaussian", 3, 0.2))).df == 1
    for large, small in [
        (full, gls(Spatial(["e", "x"], "gaussian"))),
        (full, gls(AR1(), time_column="e")),
        (half, gls(Spatial(PLACE, "gaussian", 30, 0.2))),
    ]:
        with pytest.warns(UserWarning, match="not known to contain the correlation"):
            large.likelihood_ratio_test(small)
