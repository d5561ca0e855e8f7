import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import block_diag, null_space
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skls import SURRegressor, WeightedLSRegressor
from skls.datasets import load_grunfeld

from ..oracles import blue, column, with_ones

solvers = pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "gqr"])
EQUATIONS = [[0, 1], [3, 1, 2], [4]]
ROOT = np.array([[1, 0, 0], [0.8, 0.6, 0], [-1, 0.5, 1.5]])
RESTRICTIONS = [({(0, 1): 1, (1, 1): -1}, 0), ({(2, "(intercept)"): 1, (1, 3): 2}, 3)]
L = np.array([[0, 0, 1, 0, 0, -1, 0, 0, 0], [0, 0, 0, 0, 2, 0, 0, 1, 0]])


def sample(n=30, equations=EQUATIONS, root=ROOT, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 5)) + 2
    errors = rng.standard_normal((n, root.shape[1])) @ root.T
    Y = np.column_stack([1 + X[:, c].sum(axis=1) for c in equations]) + errors
    return X, Y, rng.uniform(0.5, 2, n)


def stacked(X, equations=EQUATIONS):
    return block_diag(*[with_ones(X[:, c]) for c in equations])


def kronecker_fit(A, y, V, restricted=False):
    if restricted:
        A, y, V = np.vstack([A, L]), np.r_[y, 0, 3], block_diag(V, np.zeros((2, 2)))
    return blue(A, y, V)


def assert_fits(model, want):
    assert_allclose(column(model, "estimate"), want[0], atol=1e-8)
    assert_allclose(column(model, "std_error") ** 2, want[1].diagonal(), atol=1e-8)


@solvers
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dof_correction": "geomean"},
        {"dof_correction": "max"},
        {"shrinkage": 0.3},
        {"sigma_structure": "diagonal"},
        {"sigma_structure": "cumulative"},
    ],
    ids=str,
)
def test_two_steps_of_the_kronecker_formula(solver, restricted, options):
    X, Y, w = sample()
    A, y, k = stacked(X), Y.T.ravel(), np.array([3, 4, 2])
    first = kronecker_fit(A, y, np.diag(np.tile(1 / w, 3)), restricted)[0]
    E = (y - A @ first).reshape(3, -1) * np.sqrt(w)
    divisor = {
        None: 30,
        "geomean": np.sqrt(np.outer(30 - k, 30 - k)),
        "max": 30 - np.maximum.outer(k, k),
    }
    S = E @ E.T / divisor[options.get("dof_correction")]
    pull = 1 if options.get("sigma_structure") == "diagonal" else options.get("shrinkage", 0)
    S = (1 - pull) * S + pull * np.diag(S.diagonal())
    if options.get("sigma_structure") == "cumulative":
        variances = np.cumsum((np.diff(E, axis=0, prepend=0) ** 2).mean(axis=1))
        S = np.minimum.outer(variances, variances)
    model = SURRegressor(
        EQUATIONS, solver=solver, restrictions=RESTRICTIONS * 2 * restricted, **options
    )
    assert_allclose(model.fit(X, Y, w).sigma_, S, atol=1e-10)
    assert_fits(model, kronecker_fit(A, y, np.kron(S, np.diag(1 / w)), restricted))


@solvers
@pytest.mark.parametrize("equations", [[[0, 1]] * 3, [[0], [0, 1], [0, 1, 2]], [[], [1], [2]]])
def test_common_nested_and_empty_regressors(solver, equations):
    X, Y, _ = sample(equations=equations)
    model = SURRegressor(equations, solver=solver).fit(X, Y)
    assert_fits(model, blue(stacked(X, equations), Y.T.ravel(), np.kron(model.sigma_, np.eye(30))))
    assert_allclose(
        model.predict(X)[:, 0],
        with_ones(X[:, equations[0]])
        @ np.linalg.lstsq(with_ones(X[:, equations[0]]), Y[:, 0], rcond=None)[0],
    )


@solvers
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("cov_type", ["classical", "HC0"])
def test_missing_values(solver, restricted, cov_type):
    X, Y, w = sample(60)
    A, y = stacked(X), Y.T.ravel()
    Y[:9, 1] = Y[7:15, 2] = X[20:24, 1] = Y[30] = np.nan
    model = SURRegressor(EQUATIONS, solver=solver, missing="use", cov_type=cov_type)
    model.set_params(restrictions=RESTRICTIONS * restricted).fit(X, Y, w)
    seen = ~np.isnan(Y + model.predict(X)).T.ravel()
    assert seen.sum() == 180 - 9 - 8 - 8 - 3
    V = np.kron(model.sigma_, np.diag(1 / w))[np.ix_(seen, seen)]
    coef, bread = kronecker_fit(A[seen], y[seen], V, restricted)
    scores = A[seen] * np.linalg.solve(V, (y - A @ coef)[seen])[:, None]
    by_row = pd.DataFrame(scores).groupby(np.tile(np.arange(60), 3)[seen]).sum().to_numpy()
    assert_fits(model, (coef, bread @ by_row.T @ by_row @ bread if cov_type == "HC0" else bread))


def test_iterating_with_missing_values_maximises_the_likelihood():
    X, Y, _ = sample(60)
    A, y = stacked(X), Y.T.ravel()
    Y[:15, 1] = Y[10:30, 2] = np.nan
    seen = ~np.isnan(Y.T.ravel())
    model = SURRegressor(EQUATIONS, missing="use", method="iterated").fit(X, Y)

    def loglik(x):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = x[9:]
        V = np.kron(root @ root.T, np.eye(60))[np.ix_(seen, seen)]
        return stats.multivariate_normal.logpdf(y[seen], A[seen] @ x[:9], V)

    best = np.r_[column(model, "estimate"), np.linalg.cholesky(model.sigma_)[np.tril_indices(3)]]
    assert_allclose(model.loglik_, loglik(best))
    assert np.abs(optimize.approx_fprime(best, loglik, 1e-7)).max() < 1e-3


@solvers
@pytest.mark.parametrize("structure", ["diagonal", "full"])
@pytest.mark.parametrize("restricted", [False, True])
def test_autoregressive_errors_by_the_kronecker_formula(solver, structure, restricted):
    X, Y, w = sample(40)
    model = SURRegressor(EQUATIONS, solver=solver, ar_order=2, ar_structure=structure)
    model.set_params(restrictions=RESTRICTIONS * restricted).fit(X, Y, w)
    filters = [np.eye(3), *-model.ar_coef_]
    F = sum(np.kron(a, np.eye(38, 40, 2 - lag)) for lag, a in enumerate(filters))
    V = np.kron(model.sigma_, np.diag(1 / w[2:]))
    assert_fits(model, kronecker_fit(F @ stacked(X), F @ Y.T.ravel(), V, restricted))


@pytest.mark.parametrize("method", ["two-step", "iterated"])
@pytest.mark.parametrize("case", ["diagonal", "full", "missing"])
def test_simulation_recovers_the_parameters(method, case):
    X, Y, _ = sample(20_000)
    truth = (stacked(X) @ np.ones(9)).reshape(3, -1).T
    A = np.diag([0.7, -0.4, 0.2]) * (case != "missing") + (case == "full") * 0.3 * np.eye(3, k=1)
    errors = Y - truth
    for t in range(1, len(X)):
        errors[t] += A @ errors[t - 1]
    Y, options = truth + errors, {"ar_order": 1, "ar_structure": case}
    if case == "missing":
        Y[np.random.default_rng(1).random(Y.shape) < 0.3], options = np.nan, {"missing": "use"}
    model = SURRegressor(EQUATIONS, method=method, **options).fit(X, Y)
    assert (np.abs(column(model, "estimate") - 1) < 3.5 * column(model, "std_error")).all()
    assert_allclose(model.sigma_, ROOT @ ROOT.T, rtol=0.03, atol=0.04)
    assert_allclose(model.ar_coef_.sum(axis=0), A, atol=0.03)
    low, high = model.predict_interval(X).transpose(2, 0, 1)
    assert_allclose(
        ((low < truth + errors) & (truth + errors < high)).mean(axis=0), 0.95, atol=0.01
    )


@pytest.mark.parametrize("root", [ROOT[:, :2], ROOT[:, :1], ROOT * [[1], [0], [1]]])
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("holes", [False, True])
def test_singular_sigma(root, restricted, holes):
    X, Y, _ = sample(root=root)
    y, seen = Y.T.ravel(), np.arange(90) >= 5 * holes
    Y[: 5 * holes, 0] = np.nan
    model = SURRegressor(EQUATIONS, sigma=root @ root.T, missing="use")
    model.set_params(restrictions=RESTRICTIONS * restricted).fit(X, Y)
    V = np.kron(root @ root.T, np.eye(30))[np.ix_(seen, seen)]
    assert_fits(model, kronecker_fit(stacked(X)[seen], y[seen], V, restricted))
    with pytest.raises(ValueError, match="inconsistent"):
        model.fit(X, Y := Y + np.cos(np.arange(90)).reshape(30, 3))
    with pytest.raises(ValueError, match="singular.*gqr"):
        model.set_params(solver="qr").fit(X, Y)


@pytest.mark.parametrize("options", [{}, {"ar_order": 1, "ar_structure": "full"}])
def test_shares_need_no_dropped_equation(options):
    X, Y, _ = sample(50, [[0, 1]] * 3, null_space(np.ones((1, 3))))
    Y[:, 2] = 1 - Y[:, 0] - Y[:, 1]
    model = SURRegressor(method="iterated", restrictions=[({(0, 0): 1, (1, 1): -1}, 0)], **options)
    three = model.fit(X, Y).summary().table.iloc[:12, :2]
    assert model.solver_ == "gqr"
    assert_allclose(three, model.fit(X, Y[:, :2]).summary().table.iloc[:, :2], atol=1e-7)


@solvers
def test_units_of_the_equations_do_not_matter(solver):
    X, Y, _ = sample()
    units = np.array([1e-100, 1, 1e100])
    plain, scaled = (SURRegressor(EQUATIONS, solver=solver).fit(X, Y * u) for u in (1, units))
    assert_allclose(scaled.predict_interval(X) / units[:, None], plain.predict_interval(X))
    assert scaled.solver_ == plain.solver_


def test_grunfeld_as_in_systemfit():
    firms = ["General Motors", "Chrysler", "General Electric", "Westinghouse", "US Steel"]
    wide = load_grunfeld().frame.pivot(index="year", columns="firm")
    X = pd.DataFrame({f"{f} {r}": wide[r, f] for f in firms for r in ("value", "capital")})
    Y, equations = wide["invest"][firms], {f: [f"{f} value", f"{f} capital"] for f in firms}
    model = SURRegressor(equations).fit(X, Y)
    motors = model.summary().table.loc["General Motors"]
    assert_allclose(motors.estimate, [-168.11342641101, 0.121906346768435, 0.382166624257421])
    assert_allclose(motors.std_error, [89.5923432831208, 0.0216692123469851, 0.032863138369857])
    assert_allclose([model.mcelroy_r2_, model.loglik_], [0.869441333681719, -458.438339650347])
    separate = [
        Y[f] - WeightedLSRegressor().fit(X[c], Y[f]).predict(X[c]) for f, c in equations.items()
    ]
    statistic = 20 * (np.triu(np.corrcoef(separate), 1) ** 2).sum()
    assert_allclose(model.breusch_pagan_test(), [statistic, stats.chi2.sf(statistic, 10), 10])
    assert_allclose(model.residual_corr_, np.corrcoef((Y - model.predict(X)).T))
    assert_allclose(model.set_params(method="iterated").fit(X, Y).loglik_, -458.0629073747)
    with pytest.warns(ConvergenceWarning):
        assert not model.set_params(max_iter=3).fit(X, Y).converged_


def test_wald_test_across_equations():
    X, Y, _ = sample()
    model = SURRegressor(EQUATIONS).fit(X, Y)
    coef, covariance = blue(stacked(X), Y.T.ravel(), np.kron(model.sigma_, np.eye(30)))
    gap = L @ coef - [0, 3]
    want = gap @ np.linalg.solve(L @ covariance @ L.T, gap) / 2
    assert_allclose(model.wald_test(RESTRICTIONS).statistic, want)
    with pytest.raises(ValueError, match="no variance"):
        model.set_params(restrictions=RESTRICTIONS).fit(X, Y).wald_test(RESTRICTIONS[:1])
    table = model.set_params(restrictions=[({(2, 4): 2}, 3)]).fit(X, Y).summary().table
    assert_allclose(table.iloc[-1], [1.5, 0, np.nan, np.nan, 1.5, 1.5])


def test_partial_fit_equals_fit():
    X, Y, w = sample(60)
    Y[20:30, 1] = np.nan
    model = SURRegressor(EQUATIONS, missing="use")
    with pytest.warns(UserWarning, match="not fitted yet"):
        model.partial_fit(X[:2], Y[:2], w[:2])
    with pytest.raises(NotFittedError):
        model.predict(X)
    for rows in np.s_[2:25, 25:26, 26:]:
        model.partial_fit(X[rows], Y[rows], w[rows])
    assert_allclose(
        model.summary().table, SURRegressor(EQUATIONS, missing="use").fit(X, Y, w).summary().table
    )


def test_more_equations_than_rows():
    equations = [[g % 5] for g in range(14)]
    X, Y, _ = sample(10, equations, np.eye(14))
    with pytest.raises(ValueError, match="14 equations.*shrinkage"):
        SURRegressor(equations).fit(X, Y)
    with pytest.raises(ValueError, match="singular.*shrinkage"):
        SURRegressor(equations[:9], method="iterated").fit(X, Y[:, :9])
    model = SURRegressor(equations, shrinkage=0.5).fit(X, Y)
    assert_fits(model, blue(stacked(X, equations), Y.T.ravel(), np.kron(model.sigma_, np.eye(10))))


@pytest.mark.parametrize(
    "options, n, message",
    [
        ({"equations": {"y0": [0], "y1": [1], "z": [2]}}, 30, "'z'.*not a column of y"),
        ({"equations": {"y0": [0], "y1": [1]}}, 30, "no entry for the target 'y2'"),
        ({"equations": [[0], [1], [7]]}, 30, "'y2' names 7"),
        ({"equations": [[0], [1, 1], [2]]}, 30, "'x1' twice"),
        ({"restrictions": [({(0, 4): 1}, 0)]}, 30, "no term of the equation for 'y0'"),
        ({"restrictions": [({(0, 0): 1}, 0), ({(0, 0): 1}, 1)]}, 30, "contradictory"),
        ({"sigma": np.eye(2)}, 30, "shape"),
        ({"sigma": -np.eye(3)}, 30, "semi-definite"),
        ({}, 4, "'y1' has too few rows"),
    ],
)
def test_faults_are_named(options, n, message):
    with pytest.raises(ValueError, match=message):
        SURRegressor(**{"equations": EQUATIONS} | options).fit(*sample(n))


def test_an_exact_relation_that_the_method_mishandles_is_reported():
    X, Y, _ = sample(50)
    twice = Y[:, [1, 1]]
    assert SURRegressor([[1, 2], [1, 3]]).fit(X, twice).converged_
    with pytest.warns(UserWarning, match="forced.*'x2'.*'x3'"):
        SURRegressor([[1, 2], [1, 3]], method="iterated").fit(X, twice)
    Y[:, 2] = 1 - Y[:, 0] - Y[:, 1]
    assert SURRegressor().fit(X, Y).solver_ == "gqr"
    with pytest.warns(UserWarning, match="shares.*iterated"):
        SURRegressor(restrictions=[({(0, 0): 1, (1, 1): -1}, 0)]).fit(X, Y)
