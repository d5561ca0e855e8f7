import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

from skls import GLSRegressor, LaplaceMixedModel
from skls.covariance import AR1, Exchangeable, ExpVariance, StratifiedVariance, Unstructured
from skls.datasets import load_orthodont
from skls.mixed._search import Parameters

from ..oracles import column, params, with_ones
from .backends import differences, one_factor
from .dense import loglik, panel

FAMILIES = ["normal", "laplace", "t", "laplace-effects"]
families = pytest.mark.parametrize("family", FAMILIES)


def model_of(family="laplace", **options):
    return LaplaceMixedModel(
        **{"group_column": "g", "random_slopes": ["t"], **options}, family=family
    )


@families
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"random_slopes": None},
        {"random_slopes": ["t", "a"]},
        {"random_intercept": False},
        {"effects_structure": "diagonal"},
        {"correlation": AR1(), "time_column": "t", "variance": ExpVariance("a")},
        {"correlation": Exchangeable(), "random_intercept": False},
    ],
    ids=str,
)
def test_likelihood_is_the_integral_of_the_mixture(family, options):
    X, y = panel()
    model = model_of(family, **options).fit(X, y)
    assert_allclose(model.loglik_, loglik(model, X, y), rtol=0, atol=1e-7)


@pytest.mark.parametrize("family, reml", [*((f, False) for f in FAMILIES), ("normal", True)])
@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize("scale, fewest", [(1, 2), (1, 1), (1000, 2)])
def test_gradient_against_finite_differences(family, reml, q, scale, fewest):
    rng = np.random.default_rng(q)
    sizes = rng.integers(fewest, 9, 30)
    rows = rng.standard_t(4, (sizes.sum(), q + 4))
    likelihood, root = one_factor(rows, sizes, [q], family, reml=reml), np.tril(rng.random((q, q)))
    covariance = scale * (root @ root.T + 0.01 * np.eye(q))
    point = likelihood.at(Parameters(covariance, np.zeros(0), 1.2, rng.standard_normal(3) / 5))
    numeric = differences(likelihood, point, lambda point: point.loglik, 1e-6)
    assert_allclose(likelihood.derivatives(point).score, numeric, rtol=1e-6, atol=1e-6)


@families
@pytest.mark.parametrize(
    "data, options",
    [
        ({}, {}),
        ({"sizes": (1, 4), "n_groups": 40}, {}),
        ({"cov": np.zeros((2, 2))}, {}),
        ({"cov": np.diag([2, 0]), "seed": 1}, {"effects_structure": "diagonal"}),
        ({}, {"correlation": AR1(), "time_column": "t", "random_slopes": None}),
    ],
    ids=["plain", "one-row groups", "boundary", "diagonal boundary", "AR1"],
)
def test_solvers_climb_to_one_optimum(family, data, options):
    X, y = panel(**data)
    best = model_of(family, **options).fit(X, y)
    for solver in ["ecm", "ecme"]:
        model = model_of(family, solver=solver, **options).fit(X, y)
        assert model.solver_ == solver
        assert np.diff(model.loglik_path_).min() > -1e-9
        assert_allclose(model.loglik_, best.loglik_, rtol=0, atol=1e-6)
        assert_allclose(params(model), params(best), atol=1e-3)
        assert model.singular_ == best.singular_


def test_orthodont_against_nlme():
    X, y = load_orthodont(return_X_y=True)
    options = {"group_column": "Subject", "random_slopes": ["age"], "features": ["age"]}
    model = LaplaceMixedModel(family="normal", method="reml", **options).fit(X, y)
    assert_allclose([model.loglik_, model.aic_, model.bic_], [-221.3183, 454.6367, 470.6173], 1e-6)
    assert_allclose(column(model, "std_error"), [0.7752460, 0.0712533], rtol=1e-4)
    assert_allclose(model.effects_cov_.diagonal() ** 0.5, [2.3270339, 0.2264276], rtol=1e-4)
    assert model.df_resid_ == 80


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("correlation", [AR1(), Exchangeable(), Unstructured()], ids=repr)
def test_without_effects_the_normal_family_is_gls(method, correlation):
    X, y = load_orthodont(return_X_y=True)
    options = {"group_column": "Subject", "time_column": "age", "method": method}
    options |= {"correlation": correlation, "variance": StratifiedVariance("Sex")}
    model = LaplaceMixedModel(family="normal", random_intercept=False, **options).fit(X, y)
    gls = GLSRegressor(**options).fit(X, y)
    assert_allclose([model.loglik_, model.aic_], [gls.loglik_, gls.aic_], rtol=1e-9)
    assert_allclose([model.sigma2_, *params(model)], [gls.sigma2_, *params(gls)], rtol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "ecm", "ecme"])
@pytest.mark.parametrize("n, ties", [(15, False), (400, False), (200, True)])
def test_without_groups_laplace_is_least_absolute_deviations(solver, n, ties):
    rng = np.random.default_rng(n)
    X = rng.standard_normal((n, 3)) * 2
    y = X @ [1, 2, 3] + rng.standard_cauchy(n)
    X, y = (X.round(), y.round()) if ties else (X, y)
    least = -linprog(-y, A_eq=with_ones(X).T, b_eq=np.zeros(4), bounds=(-1, 1)).fun
    model = LaplaceMixedModel(solver=solver).fit(X, y)
    assert_allclose(np.abs(y - model.predict(X)).sum(), least, rtol=1e-9)
    assert_allclose(model.loglik_, -n * (np.log(2 * least / n) + 1), rtol=1e-9)


@families
def test_a_variance_of_zero_is_a_valid_optimum(family):
    X, y = panel(sizes=(6, 6))
    y = y - pd.Series(y).groupby(X.g).transform("mean").to_numpy()
    model = model_of(family, random_slopes=None, features=[]).fit(X, y)
    assert model.singular_ and model.converged_
    assert model.effects_cov_[0, 0] == 0 and not model.random_effects_.any()


@families
@pytest.mark.parametrize("unit, origin", [(1, 2000), (1e-3, 0), (1e6, 1e9)])
def test_units_of_the_slope_change_nothing(family, unit, origin):
    X, y = panel()
    moved = X.assign(t=X.t * unit + origin)
    first, second = model_of(family).fit(X, y), model_of(family).fit(moved, y)
    assert_allclose(second.loglik_, first.loglik_, rtol=1e-10)
    assert_allclose(second.predict_interval(moved), first.predict_interval(X), atol=1e-4)
    assert not second.singular_


@families
def test_one_long_group_needs_no_square_matrix(family):
    rng = np.random.default_rng(0)
    g = np.r_[np.zeros(100_000, int), np.repeat(np.arange(1, 30), 5)]
    X = pd.DataFrame({"t": rng.standard_normal(len(g)), "g": g})
    u = rng.standard_normal((30, 2))[g]
    y = X.t + u[:, 0] + u[:, 1] * X.t + rng.standard_normal(len(g))
    line = np.polyval(np.polyfit(X.t[g == 0], y[g == 0], 1), X.t[:5])
    assert_allclose(model_of(family).fit(X, y).predict(X[:5]), line, atol=1e-3)


@pytest.mark.parametrize(
    "options, change, message",
    [
        ({}, {"g": lambda X: np.arange(len(X))}, "every group has only one row"),
        ({}, {"g": 1}, "only one group"),
        ({}, {"g": lambda X: X.g.where(X.index != 3)}, "'g' has a missing label.*row 3"),
        ({"correlation": Exchangeable()}, {}, "random intercept and Exchangeable"),
        ({}, {"t": 1.0}, "random slopes.*constant"),
        ({"random_slopes": ["g"]}, {}, "lists the group column"),
        ({"random_slopes": ["age"]}, {}, "random_slopes names 'age'"),
        ({"group_column": None}, {}, "random_slopes.*without groups"),
        ({"method": "reml"}, {}, "method='reml'.*family='laplace'"),
        ({"df": 4}, {}, "df=4.*family='laplace'"),
    ],
)
def test_faults_are_named(options, change, message):
    X, y = panel()
    with pytest.raises(ValueError, match=message):
        model_of(**options).fit(X.assign(**change), y)


def test_two_equal_times_cannot_identify_a_slope():
    with pytest.raises(ValueError, match="not identified.*too few rows"):
        model_of().fit(*panel(sizes=(2, 2)))


def test_unfinished_fit_warns(capsys):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = model_of(max_iter=2, verbose=True).fit(*panel())
    assert not model.converged_ and model.n_iter_ == 2
    assert "loglik" in capsys.readouterr().err


def test_a_negative_serial_correlation_is_found():
    """Mostly even gaps make a second maximum at a positive rho."""
    for seed in range(30):
        rng, g = np.random.default_rng(seed), np.arange(80) // 4
        t = rng.choice([1, 2, 2, 2, 3], (20, 4)).cumsum(axis=1)
        noise = [rng.multivariate_normal([0] * 4, (-0.8) ** abs(s - s[:, None])) for s in t]
        X, y = np.column_stack([t.ravel(), g]), np.ravel(noise) + rng.standard_normal(20)[g]
        model = LaplaceMixedModel(group_column=1, time_column=0, family="normal")
        at_truth = model.set_params(correlation=AR1(-0.8)).fit(X, y).loglik_
        assert model.set_params(correlation=AR1()).fit(X, y).loglik_ >= at_truth
