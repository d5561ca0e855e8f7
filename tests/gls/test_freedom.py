import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from skls import GLSRegressor, LinearMixedModel
from skls.covariance import AR1, Exchangeable, PowerVariance, StratifiedVariance, Unstructured
from skls.datasets import load_orthodont

from .test_structured import ROLES, dense, panel


def moves(structure):
    """Pairs of copies with one free parameter 1e-6 above and below."""
    if structure is None:
        return
    name, value = next(iter(structure._stats().items()))
    if isinstance(value, dict):
        pairs = [[value | {k: value[k] + h} for h in (1e-6, -1e-6)] for k in list(value)[1:]]
    else:
        steps = 1e-6 * np.eye(np.size(value)) if np.ndim(value) else [1e-6]
        pairs = [[value + step, value - step] for step in steps]
    for pair in pairs:
        yield [structure._with(**{name: moved}) for moved in pair]


@pytest.mark.parametrize("variance", [None, PowerVariance("x"), StratifiedVariance("s")], ids=repr)
@pytest.mark.parametrize("correlation", [None, AR1(), Exchangeable(), Unstructured()], ids=repr)
def test_dense_formulas(correlation, variance):
    X, y, w = panel()
    w = np.ones(len(w)) if variance is None else w
    model = GLSRegressor(correlation=correlation, variance=variance, **ROLES)
    model.fit(X, y, None if variance is None else w)
    own, spread, sigma2 = model.correlation_, model.variance_, model.sigma2_
    V = sigma2 * dense(X, own, spread, w)
    changes = [dense(X, a, spread, w) - dense(X, b, spread, w) for a, b in moves(own)]
    changes += [dense(X, own, a, w) - dense(X, own, b, w) for a, b in moves(spread)]
    slopes = np.array([V] + [sigma2 * change / 2e-6 for change in changes])
    A = np.c_[np.ones(len(X)), X.x, X.t]
    cov = np.linalg.inv(A.T @ np.linalg.solve(V, A))
    B = np.linalg.solve(V, A) @ cov
    P = np.linalg.inv(V) - B @ np.linalg.solve(cov, B.T)
    W = np.linalg.inv(np.einsum("iab,jba->ij", P @ slopes, P @ slopes) / 2)
    gradients = np.einsum("jkk->kj", B.T @ slopes @ B)
    df = 2 * cov.diagonal() ** 2 / np.einsum("ki,ij,kj->k", gradients, W, gradients)
    assert_allclose(model.contrast(["(intercept)", "x", "t"]).df, np.minimum(df, 137), rtol=1e-5)

    table, z = model.covariance_table(), stats.norm.ppf(0.975)
    assert len(table) == len(W)
    assert_allclose(np.log((table.ci_high / table.estimate).iloc[0]), z * W[0, 0] ** 0.5 / 2, 1e-5)
    if own is not None:
        rho, high = table.estimate.iloc[1], table.ci_high.iloc[1]
        assert_allclose(np.arctanh(high) - np.arctanh(rho), z * W[1, 1] ** 0.5 / (1 - rho**2), 1e-5)

    total = A[0] @ cov @ A[0] + V[0, 0] * w[0]
    gradient = A[0] @ B.T @ slopes @ B @ A[0] + slopes[:, 0, 0] * w[0]
    quantile = stats.t.ppf(0.975, min(2 * total**2 / (gradient @ W @ gradient), 137))
    width = np.diff(model.predict_interval(X[:1], sample_weight=[1.0])).item()
    assert_allclose(width, 2 * quantile * total**0.5, rtol=1e-6)

    model.set_params(df_method="kenward-roger").fit(X, y, None if variance is None else w)
    excess = np.einsum("ij,iak,jal->kl", W, slopes @ B, P @ slopes @ B)
    assert_allclose(model.cov_params(), cov + 2 * excess, rtol=1e-5)


@pytest.mark.parametrize("rho", [0.3, -0.6, 0.999])
def test_a_long_series_has_the_degrees_of_freedom_of_the_pass_over_all_rows(rho):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=3000), np.arange(3000)]
    y, model = lfilter([1], [1, -rho], rng.normal(size=3000)), GLSRegressor(correlation=AR1())
    assert_allclose(model.fit(X, y).summary().df, model.fit(X, y, np.ones(3000)).summary().df, 0.01)


def test_strata_along_one_series_keep_their_degrees_of_freedom_when_time_runs_backwards():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=90), "s": rng.integers(3, size=90)})
    y = lfilter([1], [1, -0.7], rng.normal(size=90))
    model = GLSRegressor(correlation=AR1(), variance=StratifiedVariance("s"))
    assert_allclose(model.fit(X, y).summary().df, model.fit(X[::-1], y[::-1]).summary().df, 1e-4)


def test_two_strata_give_welchs_test():
    y = np.random.default_rng(0).normal(size=25) * np.repeat([4, 1], [5, 20])
    X = pd.DataFrame({"b": np.repeat([0, 1], [5, 20])})
    model = GLSRegressor(variance=StratifiedVariance("b"), features=["b"]).fit(X, y)
    want, row = stats.ttest_ind(y[5:], y[:5], equal_var=False), model.contrast("b").iloc[0]
    assert_allclose([row.df, row.p_value], [want.df, want.pvalue], rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "df"), [("between-within", [80, 80, 25]), ("residual", [105, 105, 105])]
)
def test_counting_rules(method, df):
    X, y = load_orthodont(return_X_y=True)
    model = GLSRegressor(correlation=Exchangeable(), group_column="Subject", df_method=method)
    assert_allclose(model.set_params(formula="age + Sex").fit(X, y).summary().df, df)


def test_kenward_roger_needs_reml():
    with pytest.raises(ValueError, match="method='ml' cannot be used with df_method"):
        GLSRegressor(method="ml", df_method="kenward-roger").fit(np.eye(5)[:, :1], np.arange(5))


def test_unstructured_names_its_dates():
    X, y, _ = panel()
    X = X.assign(t=pd.Timestamp("2020-03-01") + pd.to_timedelta(X.t, "D"))
    model = GLSRegressor(correlation=Unstructured(), **ROLES | {"features": ["x"]}).fit(X, y)
    assert model.covariance_table().index[1] == "Unstructured: rho[2020-03-01, 2020-03-02]"


def test_ar1_warns_when_it_stops_at_zero():
    y = lfilter([1], [1, 0.6], np.random.default_rng(0).normal(size=100))
    with pytest.warns(UserWarning, match="stopped at zero"):
        model = GLSRegressor(correlation=AR1(), time_column=0).fit(np.arange(100)[:, None] / 2, y)
    assert model.converged_
    assert np.isfinite(model.summary().table.p_value).all()


@pytest.mark.parametrize("term", ["arm", "relevel(arm, 'r')", "C(arm, Helmert)"])
def test_a_factor_partly_between_groups_lies_within_them_in_any_coding(term):
    rng, g = np.random.default_rng(0), np.arange(48) // 6
    arm = np.where(g < 2, "r", np.tile(["p", "q"], 24))
    data = pd.DataFrame({"g": g, "arm": arm, "y": rng.normal(size=8)[g] + rng.normal(size=48)})
    for model in (
        GLSRegressor(f"y ~ {term}", correlation=Exchangeable(), group_column="g"),
        LinearMixedModel(f"y ~ {term} + (1 | g)"),
    ):
        model.set_params(df_method="between-within").fit(data)
        assert {*model.anova().df_den, *model.pairwise("arm").df} == {48 - 8 - 2}
