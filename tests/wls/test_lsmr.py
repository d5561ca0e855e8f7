"""LSMR against the factorizations, and against scikit-learn's dense ridge."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from skls import WeightedLSRegressor
from skls.datasets import load_grunfeld
from skls.exceptions import RankWarning
from skls.linalg import _lsmr

pytestmark = pytest.mark.filterwarnings("error")


def data(n=200, p=10):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.3)
    return X, X @ rng.normal(size=(p, 2)) + rng.normal(size=(n, 2)), np.arange(n) % 4


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("alpha", [0, 2.0])
def test_it_equals_the_factorization_in_any_units(alpha, intercept, kind):
    X, Y, w = data()
    X *= 10.0 ** np.arange(-4, 6)
    X[:, 4] += 1.7e9
    options = {"alpha": alpha, "fit_intercept": intercept, "weight_kind": "frequency"}
    want = WeightedLSRegressor(**options).fit(X, Y, w)
    model = WeightedLSRegressor(solver="lsmr", **options).fit(kind(X), Y, w)
    for name in "coef_", "intercept_", "loglik_":
        assert_allclose(getattr(model, name), getattr(want, name), rtol=1e-8)
    if intercept:
        assert_allclose(model.summary().stats["r2"], want.summary().stats["r2"], rtol=1e-8)


def test_dependent_columns_get_the_shortest_solution_and_a_warning():
    X, Y, _ = data()
    levels = np.sqrt(np.arange(200)).astype(int) // 3
    X = np.column_stack([X[:, :2] * [1e-3, 1e3], np.eye(5)[levels], np.zeros(200)])
    with pytest.warns(RankWarning, match="terms: 'x2', 'x3', 'x4', 'x5', 'x6', 'x7'\\."):
        model = WeightedLSRegressor(solver="lsmr").fit(sparse.csr_array(X), Y)
    want = np.linalg.lstsq(X - X.mean(axis=0), Y - Y.mean(axis=0), rcond=1e-12)[0]
    assert_allclose(model.coef_.T, want, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("alpha", [1e-12, 1e-9, 1e-6, 1e-4, 1e-2])
def test_a_faint_penalty_chooses_among_full_sets_of_dummies(alpha):
    rng = np.random.default_rng(0)
    codes = [(m * rng.random(3000) ** 2).astype(int) for m in (30, 8)]
    X = np.column_stack([np.eye(30)[codes[0]], np.eye(8)[codes[1]], rng.normal(0, 100, 3000)])
    y = X @ rng.normal(size=39) + rng.normal(size=3000)
    left, values, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    want = (values / (values**2 + alpha) * (y @ left))[:-2] @ right[:-2]
    model = WeightedLSRegressor(solver="lsmr", alpha=alpha).fit(sparse.csr_array(X), y)
    assert_allclose(model.coef_, want, rtol=0, atol=1e-7)


def test_auto_takes_it_for_many_sparse_columns_and_says_what_it_lacks():
    rng = np.random.default_rng(1)
    X = sparse.csr_array(rng.random((30, 5001)) * (rng.random((30, 5001)) < 0.01))
    y = rng.normal(size=30)
    model = pickle.loads(pickle.dumps(WeightedLSRegressor(alpha=0.5).fit(X, y)))
    assert model.solver_ == "lsmr"
    assert_allclose(model.coef_, Ridge(0.5).fit(X.toarray(), y).coef_, atol=1e-10)
    assert model.summary().table["std_error"].isna().all()
    for refused in [
        model.anova,
        lambda: model.predict_interval(X),
        lambda: model.predict(X, return_std=True),
        lambda: model.partial_fit(X, y),
        lambda: model.forget(X[:1], y[:1]),
    ]:
        with pytest.raises(ValueError, match="lsmr"):
            refused()
    assert model.set_params(alpha="gcv").fit(X, y).solver_ != "lsmr"


def test_it_takes_a_formula():
    frame, formula = load_grunfeld().frame, "invest ~ value + firm + offset(capital)"
    want = WeightedLSRegressor(formula).fit(frame).predict(frame)
    assert_allclose(WeightedLSRegressor(formula, solver="lsmr").fit(frame).predict(frame), want)


def test_it_warns_if_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(_lsmr, "MAX_STEPS", 3)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        WeightedLSRegressor(solver="lsmr", alpha=1).fit(*data())


@pytest.mark.parametrize(
    "option", [{"cov_type": "HC0"}, {"alpha": "gcv"}, {"refine": True}, {"rcond": 1e-3}]
)
def test_what_needs_a_factorization_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* used with solver='lsmr'"):
        WeightedLSRegressor(solver="lsmr", **option).fit(*data())
