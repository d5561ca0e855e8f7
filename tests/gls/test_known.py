import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import LinAlgWarning
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skls import GLSRegressor
from skls.covariance import AR1, Covariance

from ..oracles import (
    blue,
    column,
    conditioned,
    exact_gls,
    gaussian_loglik,
    params,
    regression,
    relative_error,
    with_ones,
)

solvers = pytest.mark.parametrize("solver", ["auto", "cholesky", "paige"])


def banded(n):
    root = sparse.diags(
        [np.linspace(1, 2, n), np.full(n - 1, 0.5), np.full(n - 3, -0.3)], [0, -1, -3]
    )
    return root.tocsr()


@solvers
@pytest.mark.parametrize("form", ["dense", "sparse", "factor", "sparse factor", "variances"])
def test_agrees_with_statsmodels(solver, form):
    X, y, w = regression(200)
    B = banded(200)[np.random.default_rng(0).permutation(200)]
    S = (B @ B.T).toarray()
    S = np.diag(S.diagonal()) if form == "variances" else S
    given = {
        "dense": {"sigma": S},
        "sparse": {"sigma": sparse.coo_array(S)},
        "factor": {"sigma_factor": B.toarray()},
        "sparse factor": {"sigma_factor": B},
        "variances": {"sigma": S.diagonal()},
    }[form]
    w[:3] = 0
    V = (S[3:, 3:] / np.sqrt(w[3:])).T / np.sqrt(w[3:])
    peer = sm.GLS(y[3:], with_ones(X[3:]), V).fit()
    model = GLSRegressor(solver=solver).fit(X, y, w, **given)
    assert_allclose(model.summary().table.T[:3], [peer.params, peer.bse, peer.tvalues])
    assert_allclose(model.sigma2_, peer.scale)
    assert_allclose(model.loglik_, gaussian_loglik(with_ones(X[3:]), y[3:], V, reml=True))
    assert_allclose(model.set_params(method="ml").fit(X, y, w, **given).loglik_, peer.llf)


@pytest.mark.filterwarnings("ignore:sigma is singular to working precision")
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12, 1e14, 1e16])
@pytest.mark.parametrize("form", ["sigma", "factor"])
def test_error_against_exact_arithmetic(condition, form):
    rng = np.random.default_rng(0)
    X, B = rng.standard_normal((20, 3)), conditioned(rng, 20, 20, condition**0.5)
    y, matrix = 1 + X.sum(axis=1) + B @ rng.standard_normal(20), B if form == "factor" else B @ B.T
    exact = exact_gls(with_ones(X), y, **{form: matrix})
    given = {"sigma" if form == "sigma" else "sigma_factor": matrix}
    auto, *others = (
        relative_error(params(GLSRegressor(solver=solver).fit(X, y, **given)), exact)
        for solver in ("auto", "cholesky", "paige")
    )
    assert auto <= 10 * max(min(others), 2.2e-16)
    assert max(others) < (1e-14 if form == "factor" else 2.2e-16 * condition**0.5)


@pytest.mark.parametrize("tiny", [1e-12, 1e-40, 1e-200])
@pytest.mark.parametrize("dense", [False, True])
def test_extreme_variances_act_as_constraints_or_as_nothing(tiny, dense):
    X, y, _ = regression(40)
    X[1:9], y[1:9] = X[0], y[0]
    variances = np.r_[np.full(10, tiny), np.ones(20), np.full(10, 1 / tiny)]
    want = blue(with_ones(X[8:30]), y[8:30], np.diag(np.r_[0, 0, np.ones(20)]))[0]
    model = GLSRegressor().fit(X, y, sigma=np.diag(variances) if dense else variances)
    assert_allclose(params(model), want, rtol=1e-9)


def test_sparse_blocks_of_any_size_and_rank():
    rng = np.random.default_rng(1)
    roots = [rng.standard_normal((n, n - (i % 40 == 7))) for i, n in enumerate([2, 3] * 50)]
    B = sparse.block_diag([*roots, banded(150), np.zeros((1, 1))]).tocsr()[rng.permutation(401)]
    X = rng.standard_normal((401, 5))
    y = X.sum(axis=1) + B @ rng.standard_normal(B.shape[1])
    want, covariance = blue(with_ones(X), y, (B @ B.T).toarray())
    model, dense = GLSRegressor().fit(X, y, sigma=B @ B.T), GLSRegressor()
    assert_allclose(params(model), want, atol=1e-8)
    assert_allclose(
        column(model, "std_error") ** 2, model.sigma2_ * covariance.diagonal(), rtol=1e-6
    )
    assert_allclose(model.loglik_, dense.fit(X, y, sigma_factor=B.toarray()).loglik_)


@solvers
def test_long_band_is_never_densified(solver):
    X, y, _ = regression(150_000, 2)
    root = banded(150_000)
    white = sparse.linalg.spsolve_triangular(root, np.c_[with_ones(X), y])
    want = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=None)[0]
    assert_allclose(params(GLSRegressor(solver=solver).fit(X, y, sigma=root @ root.T)), want)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_partial_fit_equals_fit(method):
    X, y, w = regression(30)
    X += 1e4
    blocks = [np.ones((1, 1)), np.ones((2, 2)), banded(17) @ banded(17).T, np.diag(np.arange(10.0))]
    whole = GLSRegressor(method=method).fit(X, y, w, sigma=sparse.block_diag(blocks))
    model = GLSRegressor(method=method)
    for rows, block in zip(np.s_[:1, 1:3, 3:20, 20:], blocks):
        model.partial_fit(X[rows], y[rows], w[rows], sigma=block)
    assert_allclose(model.summary().table, whole.summary().table, rtol=1e-7)
    assert_allclose([model.loglik_, model.aic_], [whole.loglik_, whole.aic_])
    assert_allclose(*(fit.predict_interval(X, sample_weight=1) for fit in (model, whole)))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("form", ["wrapper", "sparse", "frame", "factor"])
def test_nested_search_in_a_pipeline_is_exact(routing, form):
    X, y, _ = regression(60)
    B = banded(60).toarray()
    S, labels = B @ B.T, [f"row {i}" for i in range(60)]
    name = "sigma_factor" if form == "factor" else "sigma"
    value = {
        "wrapper": Covariance(S),
        "sparse": Covariance(sparse.csr_array(S)),
        "frame": pd.DataFrame(S, labels, labels),
        "factor": B,
    }[form]
    cv = KFold(3, shuffle=True, random_state=0)
    with sklearn.config_context(enable_metadata_routing=routing):
        gls = GLSRegressor().set_fit_request(**{name: True}) if routing else GLSRegressor()
        pipeline = Pipeline([("same", FunctionTransformer()), ("gls", gls)])
        search = GridSearchCV(pipeline, {"gls__solver": ["cholesky", "paige"]}, cv=cv)
        given = {name if routing else f"gls__{name}": value}
        folds = cross_validate(search, X, y, cv=cv, params=given, return_estimator=True)
    for fitted, (train, _) in zip(folds["estimator"], cv.split(X)):
        want = blue(with_ones(X[train]), y[train], S[np.ix_(train, train)])[0]
        assert_allclose(params(fitted.best_estimator_["gls"]), want)


def test_observation_interval_uses_the_marginal_variance():
    X, y, w = regression()
    peer = sm.WLS(y, with_ones(X), w).fit().get_prediction(with_ones(X), weights=w)
    model = GLSRegressor().fit(X, y, sigma=5 / w)
    assert_allclose(model.predict_interval(X, sigma=5 / w), peer.conf_int(obs=True))
    assert_allclose(
        model.predict_interval(X), model.predict_interval(X, sigma=0 * w + np.mean(5 / w))
    )


def test_projection_with_rounding_for_zeros():
    X, y, _ = regression(12, 2)
    basis = np.linalg.qr(np.c_[np.ones(12) + np.eye(12)[0], np.ones(12)])[0]
    S = np.eye(12) - basis @ basis.T
    assert_allclose(params(GLSRegressor().fit(X, y, sigma=S)), blue(with_ones(X), y, S)[0])


def test_smooth_kernel_has_no_clear_rank():
    X, y, _ = regression(60)
    S = np.exp(-(np.subtract.outer(*[np.linspace(0, 10, 60)] * 2) ** 2))
    with pytest.warns(LinAlgWarning, match="no clear rank"):
        GLSRegressor().fit(X, y, sigma=S)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "entries, message",
    [
        ({(1, 2): 0.5}, "not symmetric"),
        ({(1, 2): 2, (2, 1): 2}, "not positive semi-definite"),
        ({(1, 1): -1}, "not positive semi-definite"),
        ({(1, 1): 0, (1, 2): 0.1, (2, 1): 0.1}, "not positive semi-definite"),
        ({(1, 2): np.nan, (2, 1): np.nan}, "NaN or infinity"),
        ({(1, 1): np.inf}, "NaN or infinity"),
        ({(i, i): 0 for i in range(9)}, "inconsistent"),
    ],
)
def test_bad_covariance_is_named(wrap, entries, message):
    X, y, _ = regression(200)
    S = np.eye(200)
    for at, value in entries.items():
        S[at] = value
    with pytest.raises(ValueError, match=message):
        GLSRegressor().fit(X, y, sigma=wrap(S))


@pytest.mark.parametrize(
    "options, given, message",
    [
        ({}, {"sigma": np.ones(5)}, r"shape \(5,\)"),
        ({}, {"sigma": np.eye(9), "sigma_factor": np.eye(9)}, "not both"),
        ({"solver": "cholesky"}, {"sigma": np.arange(9)}, "singular.*paige"),
        ({"correlation": AR1()}, {"sigma": np.eye(9)}, "sigma cannot be used with correlation"),
        ({"correlation": AR1(), "solver": "paige"}, {}, "solver='paige' cannot"),
    ],
)
def test_refusals(options, given, message):
    with pytest.raises(ValueError, match=message):
        GLSRegressor(**options).fit(*regression(9)[:2], **given)


def test_matrix_beyond_memory_is_refused_at_once():
    X, y, _ = regression(10**6, 1)
    with pytest.raises(ValueError, match="1000000 x 1000000.*sparse"):
        GLSRegressor().fit(X, y, sigma=np.broadcast_to(1.0, (10**6, 10**6)))
