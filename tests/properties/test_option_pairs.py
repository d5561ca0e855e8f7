"""Each pair of options gives what a dense formula gives, or is refused by name."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import skls
from skls.covariance import AR1, Exchangeable, ExpVariance, StratifiedVariance, Unstructured

from ..gls import test_structured as gls
from ..mixed import dense as mixed
from ..oracles import blue, column, gaussian_loglik, regression, with_ones
from ..pls import textbook
from ..sur import test_estimator as sur


def pairs(**options):
    """Parametrize over every two options, with every value of each."""
    settings = [(name, value) for name, values in options.items() for value in values]
    cases = [dict(pair) for pair in combinations(settings, 2) if pair[0][0] != pair[1][0]]
    return pytest.mark.parametrize("options", cases, ids=lambda case: repr(case)[1:90])


def fitted(model, options, X, y, refused=False, **data):
    """The model with these options, or None after checking that it names a refused one."""
    parameters = {name: value for name, value in options.items() if name in model.get_params()}
    data = {name: value for name, value in data.items() if name in options}
    model, call = model.set_params(**parameters), options.get("call", "fit")
    if not refused:
        return getattr(model, call)(X, y, **data)
    with pytest.raises(ValueError, match="|".join(options.keys() - {"call"})):
        getattr(model, call)(X, y, **data)
    return None


def assert_inference(model, coef, covariance):
    assert_allclose(column(model, "estimate"), coef, atol=1e-8)
    assert_allclose(column(model, "std_error") ** 2, covariance.diagonal(), atol=1e-8)


@pairs(
    solver=["cholesky", "gram-schmidt", "gentleman", "householder", "svd"],
    fit_intercept=[False],
    refine=[True, False],
    rcond=[1e-6],
    cov_type=["HC0", "HC1", "HC2", "HC3"],
    weight_kind=["frequency"],
    sample_weight=[True],
    call=["partial_fit"],
)
def test_weighted(options):
    X, y, w = regression()
    w = w if "sample_weight" in options else np.ones(len(y))
    refused = "call" in options and ("cov_type" in options or options.get("refine"))
    if model := fitted(skls.WeightedLSRegressor(), options, X, y, refused, sample_weight=w):
        A, counted = with_ones(X) if model.fit_intercept else X, "weight_kind" in options
        coef, bread = blue(A, y, np.diag(1 / w))
        n, r = w.sum() if counted else len(y), y - A @ coef
        left = 1 - w * ((A @ bread) * A).sum(axis=1)
        factor = {"HC0": 1, "HC1": n / (n - A.shape[1]), "HC2": 1 / left, "HC3": left**-2}
        meat = w * (w @ r**2) / (n - A.shape[1])
        if "cov_type" in options:
            meat = factor[model.cov_type] * (w * r) ** 2
        assert_inference(model, coef, bread @ (A.T * meat) @ A @ bread)


@pairs(
    correlation=[AR1(), AR1(0.3), Exchangeable(), Unstructured()],
    variance=[ExpVariance("x"), StratifiedVariance("s")],
    method=["ml"],
    solver=["cholesky", "paige"],
    fit_intercept=[False],
    sample_weight=[True],
    sigma=[True],
    sigma_factor=[True],
    call=["partial_fit"],
)
def test_generalized(options):
    X, y, w = gls.panel()
    w = w if "sample_weight" in options else np.ones(len(y))
    B = np.random.default_rng(0).standard_normal((len(y), 2 * len(y)))
    known = options.keys() & {"sigma", "sigma_factor"}
    whitened = options.keys() & {"correlation", "variance"}
    refused = len(known) == 2 or (
        whitened and (known or "call" in options or options.get("solver") == "paige")
    )
    data = {"sample_weight": w, "sigma": B @ B.T, "sigma_factor": B}
    if model := fitted(skls.GLSRegressor(**gls.ROLES), options, X, y, refused, **data):
        A, reml = with_ones(X[["x", "t"]])[:, 1 - model.fit_intercept :], model.method == "reml"
        V = gls.dense(X, model.correlation_, model.variance_, w)
        V = B @ B.T / np.sqrt(np.outer(w, w)) if known else V
        coef, bread = blue(A, y, V)
        r = y - A @ coef
        assert_inference(model, coef, bread * (r @ np.linalg.solve(V, r)) / (len(y) - len(coef)))
        assert_allclose(model.loglik_, gaussian_loglik(A, y, V, reml))


REFUSED_IN_SYSTEMS = [
    *({"sigma", other} for other in ("sigma_structure", "shrinkage", "dof_correction", "method")),
    *({"ar_order", other} for other in ("missing", "cov_type", "call")),
    {"call", "cov_type"},
]


@pairs(
    fit_intercept=[False],
    method=["iterated"],
    solver=["cholesky", "qr", "gqr"],
    sigma=[sur.ROOT @ sur.ROOT.T],
    sigma_structure=["diagonal", "cumulative"],
    shrinkage=[0.3],
    dof_correction=["geomean", "max"],
    restrictions=[[({(0, 1): 1, (1, 1): -1}, 0)]],
    missing=["use"],
    ar_order=[1],
    ar_structure=["full"],
    cov_type=["HC0"],
    sample_weight=[True],
    call=["partial_fit"],
)
def test_systems(options):
    X, Y, w = sur.sample(n := 40)
    w, y = w if "sample_weight" in options else np.ones(n), Y.T.ravel()
    Y[: 6 * ("missing" in options), 1] = np.nan
    refused = set(options) in REFUSED_IN_SYSTEMS
    refused |= "ar_structure" in options and "ar_order" not in options
    refused |= options.get("sigma_structure") == "diagonal" and "shrinkage" in options
    if model := fitted(skls.SURRegressor(sur.EQUATIONS), options, X, Y, refused, sample_weight=w):
        terms = slice(None) if model.fit_intercept else [1, 2, 4, 5, 6, 8]
        lags, filters = model.ar_order, [np.eye(3), *-model.ar_coef_]
        seen = ~np.isnan(Y[lags:].T.ravel())
        F = sum(np.kron(a, np.eye(n - lags, n, lags - lag)) for lag, a in enumerate(filters))[seen]
        A, y = F @ sur.stacked(X)[:, terms], F @ y
        V = np.kron(model.sigma_, np.diag(1 / w[lags:]))[np.ix_(seen, seen)]
        L = sur.L[: "restrictions" in options, terms]
        coef, bread = blue(np.vstack([A, L]), np.r_[y, 0 * L[:, 0]], block_diag(V, 0 * L @ L.T))
        if "cov_type" in options:
            scores = np.tile(np.eye(n), 3)[:, seen] @ (A.T * np.linalg.solve(V, y - A @ coef)).T
            bread = bread @ scores.T @ scores @ bread
        assert_inference(model, coef, bread)
        if options.get("sigma_structure") == "diagonal":
            assert not np.triu(model.sigma_, 1).any()
        if "sigma" in options:
            assert_allclose(model.sigma_, model.sigma)


@pairs(
    family=["normal", "t", "laplace-effects"],
    df=[5],
    method=["reml"],
    random_slopes=[["t"]],
    random_intercept=[False],
    effects_structure=["diagonal"],
    correlation=[AR1(), Exchangeable()],
    variance=[ExpVariance("a")],
    solver=["ecm", "ecme"],
    fit_intercept=[False],
    cov_type=["cluster"],
)
@pytest.mark.filterwarnings("ignore:With only 12 clusters")
def test_mixed(options):
    X, y = mixed.panel(12)
    family = options.get("family", "t" if "df" in options else "laplace")
    family = "normal" if "method" in options and "family" not in options else family
    refused = ("df" in options and family != "t") or ("method" in options and family != "normal")
    refused |= options.get("correlation") == Exchangeable() and "random_intercept" not in options
    model = skls.LaplaceMixedModel(group_column="g", time_column="t", family=family)
    if model := fitted(model, options, X, y, refused):
        groups = list(mixed.groups_of(model, X, y))
        loglik = sum(np.log(group.mix()) for group in groups)
        if "method" in options:
            blocks = [(g.A[:, 1 - model.fit_intercept :], g.covariance(1)) for g in groups]
            information = sum(A.T @ np.linalg.solve(V, A) for A, V in blocks)
            loglik -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2
        assert_allclose(model.loglik_, loglik, rtol=1e-8)
        other = model.set_params(solver="auto" if "solver" in options else "ecme").fit(X, y)
        assert_allclose(other.loglik_, loglik, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["nipals", "simpls"])
@pairs(n_components=[5], scale=[False, "x"], sample_weight=[True], call=["partial_fit"], wide=[1])
def test_pls(algorithm, options):
    X, Y, w = textbook.spectra(40, 90 if "wide" in options else 15)
    w = w if "sample_weight" in options else np.ones(len(X))
    kind = skls.NIPALSPLS if algorithm == "nipals" else skls.SIMPLSPLS
    model = fitted(kind(), options, X, Y, sample_weight=w)
    Xs, x_sd, Ys, y_sd = textbook.standardized(X, Y, w, model.scale)
    coef = getattr(textbook, algorithm)(Xs, Ys, model.n_components).T / x_sd * y_sd[:, None]
    assert_allclose(model.coef_, coef.astype(float), atol=1e-8)
